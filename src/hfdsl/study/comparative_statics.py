"""`after`, `derivative`, `elasticity` and `se`: the operations that solve the model again."""

from __future__ import annotations

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from hfdsl.data.arrays.cells import show
from hfdsl.data.arrays.frame import Frame
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError, within
from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import Op
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.solve.equilibrium.sensitivity import derivative
from hfdsl.support.array_types import Array
from .preparation.changes import checked
from .report_inference import Inferences
from .warnings.solution_warnings import objections

if TYPE_CHECKING:
    from .study import Study


class Responses:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._changes: WeakKeyDictionary[Economy, dict[str, Economy]] = WeakKeyDictionary()
        self._inferences = Inferences(study)

    def value(self, op: Op, evaluator: Evaluator) -> Array:
        return {"after": self._after, "se": self._inferences.value}.get(op.operator, derivative)(op, evaluator)

    def _after(self, op: Op, evaluator: Evaluator) -> Array:
        economy, result = evaluator.economy, op.operands[0]
        changes = zip(op.operands[1::2], op.operands[2::2], strict=True)
        given = {name.value: economy.evaluator(Domain()).values(value)[:1].reshape(()) for name, value in changes}
        what = "the change to " + ", ".join(f"`{name} = {show(value[()])}`" for name, value in given.items())
        solved = self._changes.setdefault(economy, {})
        if what not in solved:
            with within(what):
                solution = self._study.best_equilibrium(checked(economy.with_changes(given)), what, economy)
            solved[what] = solution.economy
            self._study.notes += [*solution.notes, *objections(solution, what)]
        other, columns = solved[what], {letter: evaluator.positions(letter) for letter in letters_in(result)}
        if any(other.elements(letter.set) is not economy.elements(letter.set) for letter in columns):
            raise ModelError(f"{what} alters a set that the result is indexed by", hint="Sum over it inside `after`.")
        return Evaluator(other, Frame.of(columns, evaluator.frame.size), evaluator.need).values(result)
