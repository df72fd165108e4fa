"""One generated economy, and what becomes of it."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import hfdsl

TOLERANCE = 1e-6


@dataclass
class Case:
    """`gaps` takes the results, and yields a name and the log of left over right for each condition of equilibrium.

    With no `base` to extend, the `changes` are the whole model.
    """

    base: str
    changes: str
    tables: dict
    settings: dict
    gaps: Callable
    scenarios: list = field(default_factory=list)
    conduct: dict = field(default_factory=dict)

    def write(self, folder: Path) -> str:
        """Saves the economy, and gives the command that solves it."""
        folder.mkdir(parents=True, exist_ok=True)
        lines = ['model "A generated economy"' + f' extends "{self.base}"' * bool(self.base), self.changes]
        for name, table in self.tables.items():
            table.to_csv(folder / f"{name}.csv", index=False)
            lines.append(f'data {name} = "{name}.csv"')
        (folder / "model.hfm").write_text("\n".join(lines) + "\n", "utf-8")
        (folder / "params.yaml").write_text("".join(f"{x}: {json.dumps(y)}\n" for x, y in self.settings.items()))
        options = [f"--scenario {x}" for x in self.scenarios or ["baseline"]]
        options += [f"--conduct {market}={conduct}" for market, conduct in self.conduct.items()]
        return f"hfdsl solve {folder}/model.hfm --params {folder}/params.yaml {' '.join(options)}"

    def outcome(self, folder: Path, time_limit: float) -> tuple[str, str]:
        """One of `solved`, `failed` and `wrong`, and the reason."""
        self.write(folder)
        try:
            with warnings.catch_warnings(action="ignore"):
                results = hfdsl.load(folder / "model.hfm").solve(
                    set=self.settings, conduct=self.conduct, scenarios=self.scenarios, time_limit=time_limit
                )
        except hfdsl.HfdslError as error:
            return "failed", error.message
        with np.errstate(all="ignore"):
            gaps = [(np.nan_to_num(np.abs(x), nan=np.inf).max(initial=0), name) for name, x in self.gaps(results)]
        gap, name = max(gaps)
        return ("solved", "; ".join(results.notes)) if gap <= TOLERANCE else ("wrong", f"{name} is off by {gap:.2g}")


def logs(result, *names):
    return [np.log(np.asarray(result[name], float)) for name in names]
