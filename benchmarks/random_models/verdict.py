"""Solves a random model with hfdsl, and compares what hfdsl says of the result with what the oracle finds."""

import tempfile
import time
import traceback
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hfdsl
from .model import RandomModel, Standard

SOLVED, REFUSED, FAILED, FLAGGED = "solved", "refused", "failed to solve", "flagged"
FALSE_ALARM, WRONG, CRASHED = "false alarm", "wrong in silence", "crashed"
OUTCOMES = (SOLVED, REFUSED, FAILED, FLAGGED, FALSE_ALARM, WRONG, CRASHED)

# hfdsl may have searched further than the oracle does at first, and may measure a gain against smaller terms.
_BEFORE_CALLING_AN_ALARM_FALSE = Standard(least_gain=1e-8, reach=1000)


@dataclass(frozen=True)
class Verdict:
    """One of the `OUTCOMES`, its reasons with the main one first, and the CPU seconds that it took."""

    outcome: str
    reasons: tuple[str, ...] = ()
    seconds: float = 0.0


def verdict_on(model: RandomModel, time_limit: float | None = None) -> Verdict:
    started = time.process_time()
    outcome, reasons = _outcome(model, time_limit)
    return Verdict(outcome, tuple(reasons), time.process_time() - started)


def _outcome(model: RandomModel, time_limit: float | None) -> tuple[str, Sequence[str]]:
    try:
        results = _solved(model, time_limit)
    except hfdsl.HfdslError as error:
        # The scenarios that were solved before another failed are results too.
        if error.results and (judged := judge(model, error.results, error.results.notes))[0] in (WRONG, FALSE_ALARM):
            return judged
        return REFUSED if isinstance(error, hfdsl.ModelError) else FAILED, [error.message]
    except Exception as error:
        return CRASHED, [f"{type(error).__name__}: {error}", traceback.format_exc()]
    return judge(model, results, results.notes)


def _solved(model: RandomModel, time_limit: float | None) -> hfdsl.Results:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, text in {"model.hfm": model.text, **model.files}.items():
            (Path(folder) / name).write_text(text, "utf-8")
        return hfdsl.load(Path(folder) / "model.hfm").solve(verify="all", time_limit=time_limit)


def judge(model: RandomModel, results: Mapping[str, Mapping], notes: Sequence[str]) -> tuple[str, list[str]]:
    """Gives the worst outcome of any scenario, and its reasons. A note about one scenario excuses no other."""
    judged = []
    for name, solution in results.items():
        own = [x for x in notes if _names(x, name) or not any(_names(x, other) for other in model.oracles)]
        alarms = [note for note in own if _is_alarm(note)]
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            faults = list(model.oracles[name](solution, _BEFORE_CALLING_AN_ALARM_FALSE if alarms else Standard()))
            if alarms and not faults:
                faults = list(model.oracles[name](solution, Standard(_BEFORE_CALLING_AN_ALARM_FALSE.least_gain)))
        faults = [f"in {name}, {fault}" for fault in faults]
        if faults:
            judged.append((FLAGGED, own + faults) if own else (WRONG, faults))
        else:
            judged.append((FALSE_ALARM, alarms) if alarms else (FLAGGED if own else SOLVED, own))
    return max(judged, key=lambda x: OUTCOMES.index(x[0]))


def _names(note: str, scenario: str) -> bool:
    return ("the baseline" if scenario == "baseline" else f"`{scenario}`") in note


def _is_alarm(note: str) -> bool:
    """Tells whether a note says that someone could do better."""
    return any(words in note for words in ("a deviation pays", "second-order condition"))
