"""Loading and solving a model from Python."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from .bundle import find_model
from .errors import ModelError, Source, check_names
from .model.assemble import Nodes, read_declarations, replaced
from .model.scenarios import BASELINE, check_scenarios
from .results.replications import replicate
from .results.run import run
from .results.values import Results
from .solve.equilibrium import SOLVERS
from .study.study import Study
from .syntax import tree as t
from .syntax.parser import parse


def load(model: str | Path, data: Mapping[str, Any] | None = None) -> Model:
    """Reads and checks a model file, or the bundled model of that name.

    `data` replaces tables that the model declares, each by a pandas DataFrame or the path of a file.
    """
    started = time.perf_counter()
    loaded = Model(read_declarations(find_model(model)), dict(data or {}))
    loaded._seconds_to_load = time.perf_counter() - started
    return loaded


class Model:
    """A checked model. Make one with `hfdsl.load`."""

    def __init__(self, nodes: Nodes, data: Mapping[str, Any]) -> None:
        self._nodes, self._data, self._seconds_to_load = nodes, data, 0.0
        self._scenarios = check_scenarios(nodes)
        check_names(data, self._scenarios[BASELINE].model.tables, "data table")

    def solve(
        self,
        *,
        set: Mapping[str, Any] | None = None,
        conduct: Mapping[str, str] | None = None,
        scenarios: str | Iterable[str] | None = None,
        seed: int = 0,
        solver: str = "auto",
    ) -> Results:
        """Runs the fitting blocks, and solves the baseline and every scenario, or only those named.

        `set` gives parameters new values and `conduct` gives markets new conducts, both before fitting.
        Raises ModelError for a fault in the model or its data, and SolveError if no solution is found.
        """
        outcome = run(prepare(self, set, conduct, seed, solver), scenarios)
        for failure in outcome.failures.values():
            raise failure
        for note in outcome.results.notes:
            warnings.warn(note, stacklevel=2)
        return outcome.results

    def replicate(
        self,
        replications: int,
        *,
        set: Mapping[str, Any] | None = None,
        conduct: Mapping[str, str] | None = None,
        scenarios: str | Iterable[str] | None = None,
        seed: int = 0,
        solver: str = "auto",
    ) -> pd.DataFrame:
        """Solves as `solve` does, once for each seed from `seed` on.

        Gives a row for each scenario and single value, with its `mean` and the Monte Carlo `error` of that mean.
        """
        wanted = scenarios if scenarios is None or isinstance(scenarios, str) else list(scenarios)
        found = replicate(
            lambda own: run(prepare(self, set, conduct, own, solver), wanted), range(seed, seed + replications)
        )
        for note in found.notes:
            warnings.warn(note, stacklevel=2)
        return found.table

    def __repr__(self) -> str:
        return f"<hfdsl.Model {self._scenarios[BASELINE].model.title!r}>"


def prepare(
    model: Model, settings: Mapping[str, Any] | None, conduct: Mapping[str, str] | None, seed: int, solver: str
) -> Study:
    check_names([solver], SOLVERS, "solver")
    if not isinstance(seed, Integral) or seed < 0:
        raise ModelError(f"the seed must be a whole number from 0 up, not `{seed}`")
    changes: list[t.Node] = []
    for market, text in (conduct or {}).items():
        check_names([market], [x.name for x in model._scenarios[BASELINE].model.markets], "market")
        changes += parse(Source("conduct", f"{market}.conduct = {text}"))
        if len(changes) > len(conduct or {}) or not isinstance(changes[-1], t.ConductChange):
            raise ModelError(f"`{text}` is not a conduct")
    scenarios = check_scenarios(replaced(model._nodes, changes, adding=False)) if changes else model._scenarios
    study = Study(scenarios, model._data, settings or {}, solver, seed)
    study.watch.seconds["compile"] += model._seconds_to_load
    return study
