"""Evaluates the operators that solve the model again: `after`, `derivative`, `elasticity`, and those of inference."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import format_value
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError, error_context, quote_names
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.estimate.inference.delta_method import delta_standard_error, depends_on_unidentified, find_direct_estimate
from hfdsl.estimate.inference.ks_test import kolmogorov_smirnov
from hfdsl.estimate.inference.statistics import evaluate_statistic, find_block
from hfdsl.model.ir.nodes import Expr, Op, Reduce, Text
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.statements import Domain
from hfdsl.model.resolve.inference_calls import TWO_SAMPLE_TESTS
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.solve.equilibrium.sensitivity import evaluate_sensitivity
from hfdsl.support.array_types import Array, FloatArray
from .bootstrap import BootstrapDraws, RestartableStudy
from .preparation.checks import prepare_changed_economy
from .warnings.result_warnings import optimality_notes


class ResumableStudy(RestartableStudy, Protocol):
    """What the operators need of a study: ways to solve a changed economy, and to go on from other estimates."""

    bootstrap: BootstrapDraws | None

    def solve_at_best_choices(self, economy: Economy, subject: str, parent: Economy | None = None) -> Solution:
        """Solves the economy with everyone at their best choice. `parent` is a solved economy nearby."""

    def scenario_of(self, economy: Economy) -> str | None:
        """Returns the scenario whose solution this economy is, if any."""

    def resume_after(self, block: Estimates, economy: Economy) -> ResumableStudy:
        """Returns a copy of the study that treats `economy` as the result of `block`, and runs what follows."""


class ResponseEvaluator:
    """Evaluates the operators for one study, and keeps the solutions that several results can share."""

    def __init__(self, study: ResumableStudy) -> None:
        self._study = study
        # Maps an economy, and then the description of a change, to the solved economy after that change.
        self._changed_economies: WeakKeyDictionary[Economy, dict[str, Economy]] = WeakKeyDictionary()
        # Holds a study for each perturbation of a block, so that all results share the solutions of the delta method.
        self._perturbed_studies: dict[tuple[Estimates, bytes], ResumableStudy] = {}

    def evaluate(self, op: Op, evaluator: Evaluator[Economy]) -> Array:
        """Returns the value of `after`, `se`, `derivative` or `elasticity` in each of the evaluator's rows."""
        if op.operator == "after":
            return self._evaluate_after(op, evaluator)
        return self._evaluate_inference(op, evaluator) if op.operator == "se" else evaluate_sensitivity(op, evaluator)

    def _evaluate_after(self, op: Op, evaluator: Evaluator[Economy]) -> Array:
        """Evaluates `after`: the value of an expression once the model is solved again with some parameters changed.

        The first operand of `op` is the expression. The others alternate between a parameter's name and its new value.
        Raises ModelError if the change alters a set that the expression is indexed by.
        """
        economy, result = evaluator.economy, op.operands[0]
        names = (name.value for name in op.operands[1::2] if isinstance(name, Text))
        values = (economy.evaluator(Domain()).values(value)[:1].reshape(()) for value in op.operands[2::2])
        changes = dict(zip(names, values, strict=True))
        assignments = (f"`{name} = {format_value(value[()])}`" for name, value in changes.items())
        subject = f"the change to {', '.join(assignments)}"
        by_change = self._changed_economies.setdefault(economy, {})
        if subject not in by_change:
            with error_context(subject):
                start = prepare_changed_economy(economy.with_changes(changes))
                solution = self._study.solve_at_best_choices(start, subject, economy)
            by_change[subject] = solution.economy
            self._study.notes += [*solution.notes, *optimality_notes(solution, subject)]
        changed, columns = by_change[subject], {letter: evaluator.positions(letter) for letter in letters_in(result)}
        if any(changed.elements(letter.set) is not economy.elements(letter.set) for letter in columns):
            message = f"{subject} alters a set that the result is indexed by"
            raise ModelError(message, hint="Sum over it inside `after`.")
        return Evaluator(changed, Frame.of(columns, evaluator.frame.size), evaluator.need).values(result)

    def _evaluate_inference(self, op: Op, evaluator: Evaluator[Economy]) -> FloatArray:
        """Evaluates a standard error, a confidence limit, a test or a statistic of a fit. All use the operator `se`.

        The first operand of `op` is the expression in question, and the second is a text that names what is asked. The
        further operands depend on that text:

        - For "statistic", they are the names of a block and of its statistic, and then the keys of a group.
        - For a two-sample test, the next is the second sample.
        - For a standard error or a confidence limit, the next is the confidence level.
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
        """Returns the standard error of `result` in `scenario`, or a quantile of its sampling distribution.

        It is the quantile at `probability`, or the standard error if `probability` is None. Both come from the
        bootstrap if there is one, and else from the delta method and the normal distribution. An estimate that the
        bootstrap does not move keeps the standard error of its own block.
        """
        study = self._study

        def reevaluate(block: Estimates, key: bytes, build_economy: Callable[[], Economy]) -> FloatArray:
            """Returns `result` after a perturbation of the estimates of `block`.

            `build_economy` builds the perturbed economy, and `key` identifies the perturbation in the cache.
            """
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
