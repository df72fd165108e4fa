"""Evaluates `after`, which reads a result in the equilibrium that follows a change in some parameters."""

from __future__ import annotations

from typing import Protocol
from weakref import WeakKeyDictionary

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import format_value
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError, error_context
from hfdsl.model.ir.nodes import Op, Text
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.statements import Domain
from hfdsl.solve.equilibrium.search import Solution
from hfdsl.support.array_types import Array
from .preparation.changes import prepare_changed_economy
from .warnings.solution_warnings import optimality_notes


class SolvingStudy(Protocol):
    """What `after` needs of a study: a way to solve an economy, and a place for the notes on the solution."""

    notes: list[str]

    def solve_at_best_choices(self, economy: Economy, what: str, parent: Economy | None = None) -> Solution:
        """Solves the economy with everyone at their best choice. `parent` is a solved economy nearby."""


class AfterEvaluator:
    """Evaluates the operator `after`, and solves each change to an economy only once."""

    def __init__(self, study: SolvingStudy) -> None:
        self._study = study
        # Maps an economy, and then the description of a change, to the solution after that change.
        self._solutions: WeakKeyDictionary[Economy, dict[str, Economy]] = WeakKeyDictionary()

    def evaluate(self, op: Op, evaluator: Evaluator[Economy]) -> Array:
        """Returns the first operand in each row, after the change. The others alternate names and new values."""
        economy, result = evaluator.economy, op.operands[0]
        names = (name.value for name in op.operands[1::2] if isinstance(name, Text))
        values = (economy.evaluator(Domain()).values(value)[:1].reshape(()) for value in op.operands[2::2])
        changes = dict(zip(names, values, strict=True))
        what = "the change to " + ", ".join(f"`{name} = {format_value(value[()])}`" for name, value in changes.items())
        solutions = self._solutions.setdefault(economy, {})
        if what not in solutions:
            with error_context(what):
                start = prepare_changed_economy(economy.with_changes(changes))
                solution = self._study.solve_at_best_choices(start, what, economy)
            solutions[what] = solution.economy
            self._study.notes += [*solution.notes, *optimality_notes(solution, what)]
        changed, columns = solutions[what], {letter: evaluator.positions(letter) for letter in letters_in(result)}
        if any(changed.elements(letter.set) is not economy.elements(letter.set) for letter in columns):
            raise ModelError(f"{what} alters a set that the result is indexed by", hint="Sum over it inside `after`.")
        return Evaluator(changed, Frame.of(columns, evaluator.frame.size), evaluator.need).values(result)
