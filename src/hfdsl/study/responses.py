"""Evaluates what reports ask of estimates: standard errors, confidence intervals, tests and a block's statistics."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hfdsl.data.arrays.values import format_value
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError, quote_names
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.estimate.inference.delta_method import delta_standard_error, depends_on_unidentified, find_direct_estimate
from hfdsl.estimate.inference.ks_test import kolmogorov_smirnov
from hfdsl.estimate.inference.statistics import evaluate_statistic, find_block
from hfdsl.model.ir.nodes import Expr, Op, Reduce, Text
from hfdsl.model.ir.statements import Domain
from hfdsl.model.resolve.inference_calls import TWO_SAMPLE_TESTS
from hfdsl.support.array_types import FloatArray
from .bootstrap import BootstrapDraws


class ResumableStudy(Protocol):
    """What inference needs of a study: its estimates, and a way to run it on from other values of them."""

    estimates: list[Estimates]
    bootstrap: BootstrapDraws | None
    notes: list[str]

    def scenario_of(self, economy: Economy) -> str | None:
        """Returns the scenario whose solution this economy is, if any."""

    def resume_after(self, block: Estimates, economy: Economy) -> ResumableStudy:
        """Returns a copy of the study that goes on after the block, from that economy."""

    def economy_for(self, result: Expr, scenario: str) -> Economy:
        """Returns an economy of the scenario in which the result can be evaluated."""


class InferenceEvaluator:
    """Evaluates the operator `se`, which stands for every question that a report can ask of a study's estimates."""

    def __init__(self, study: ResumableStudy) -> None:
        self._study = study
        # Holds a study for each perturbation of a block, so that all results share the solutions of the delta method.
        self._perturbed_studies: dict[tuple[Estimates, bytes], ResumableStudy] = {}

    def evaluate(self, op: Op, evaluator: Evaluator[Economy]) -> FloatArray:
        """Returns the answer in each of the evaluator's rows.

        The operands are a result, the name of what is asked, and then the level of an interval, the second sample of a
        test, or the names of a block and its statistic followed by the keys of a group.
        """
        result, _, *arguments = op.operands
        kind, *names = (operand.value for operand in op.operands[1:] if isinstance(operand, Text))
        if kind == "statistic":
            return evaluate_statistic(find_block(self._study.estimates, names[0]), names[1], arguments[2:], evaluator)
        if kind in TWO_SAMPLE_TESTS and isinstance(result, Reduce) and isinstance(arguments[0], Reduce):
            return kolmogorov_smirnov(evaluator, result, arguments[0], p_value=kind == "ks_p_value")
        if (scenario := self._study.scenario_of(evaluator.economy)) is None:
            raise ModelError(f"`{kind}` can stand only in a report, and not inside `after`")
        level = evaluator.economy.evaluator(Domain()).numbers(arguments[0])[0]
        if not 0 < level < 1:
            message = f"the level of an interval lies between 0 and 1, but is {format_value(level)}"
            raise ModelError(message, hint="Write 0.9 for 90%.")
        probability = {"ci_lower": (1 - level) / 2, "ci_upper": (1 + level) / 2}.get(kind)
        return self._error_or_quantile(result, evaluator, scenario, probability)

    def _error_or_quantile(
        self, result: Expr, evaluator: Evaluator[Economy], scenario: str, probability: float | None
    ) -> FloatArray:
        """Returns the result's standard error, or with a `probability` that quantile of its sampling distribution.

        Both come from the bootstrap if there is one, and else from the delta method and the normal distribution.
        """
        study = self._study

        def reevaluate(block: Estimates, key: bytes, build_economy: Callable[[], Economy]) -> FloatArray:
            if (block, key) not in self._perturbed_studies:
                self._perturbed_studies[block, key] = study.resume_after(block, build_economy())
            economy = self._perturbed_studies[block, key].economy_for(result, scenario)
            return Evaluator(economy, evaluator.frame, evaluator.need).numbers(result)

        direct = find_direct_estimate(result, evaluator, study.estimates)
        if study.bootstrap is None:
            errors, known_blocks = delta_standard_error(result, evaluator, study.estimates, reevaluate)
            self._note_taken_as_known(known_blocks)
        elif direct and not direct.block.is_bootstrapped:
            errors = direct.errors
        else:
            summary = study.bootstrap.summarize(result, evaluator, scenario, probability)
            undefined = np.isnan(direct.errors) if direct else depends_on_unidentified(study.estimates, reevaluate)
            return np.where(undefined, np.nan, summary)
        if probability is None:
            return errors
        from scipy.special import ndtri

        return evaluator.numbers(result) + ndtri(probability) * errors

    def _note_taken_as_known(self, blocks: list[Estimates]) -> None:
        """Tells the user, once, that an error leaves out the uncertainty of these blocks, if there are any."""
        if blocks:
            names = quote_names(block.estimation.name for block in blocks)
            note = f"a reported error or interval takes {names} as known. Add a `bootstrap` line to count every stage."
            if note not in self._study.notes:
                self._study.notes.append(note)
