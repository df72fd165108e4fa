"""Inlines the formulas of parameters that depend on freed values, so that a template reads those values directly.

A value is *freed* if a `calibrate` or `estimate` block treats it as an unknown.
"""

from collections.abc import Mapping

from .algebra import shared
from .model import CheckedModel
from .nodes import Expr, Ref, if_else
from .rewrite import inline_references
from .statements import Quantity


class CircularFormulaError(Exception):
    """The formula of `quantity` reads that same quantity, as in a recursion over lags, so it cannot be inlined."""

    def __init__(self, quantity: Quantity) -> None:
        super().__init__(quantity.name)
        self.quantity = quantity


class FormulaInliner:
    """Replaces references by their quantities' formulas, recursively. Each formula is expanded once and remembered.

    Args:
        model: Declares the quantities.
        formulas: The formula of each quantity that is to be inlined, in that quantity's own letters.
        not_inlined_if: For some of those quantities, the condition under which a cell stays a reference. A freed cell
            does, for example. The condition is written in the quantity's own letters.
    """

    def __init__(self, model: CheckedModel, formulas: Mapping[str, Expr], not_inlined_if: Mapping[str, Expr]) -> None:
        self._model, self._formulas, self._not_inlined_if = model, formulas, not_inlined_if
        self._expanded: dict[str, Expr] = {}

    def expand(self, expression: Expr, enclosing: frozenset[str] = frozenset()) -> Expr:
        """Returns `expression` with the formulas inlined. Raises `CircularFormulaError` if a formula reads itself.

        `enclosing` is for the recursion: it names the quantities whose formulas are being expanded at present.
        """

        def formula_at(ref: Ref) -> Expr:
            name, quantity = ref.target, self._model.quantities[ref.target]
            if name in enclosing:
                raise CircularFormulaError(quantity)
            if name not in self._expanded:
                formula = shared(self.expand(self._formulas[name], enclosing | {name}))
                if name in self._not_inlined_if:
                    formula = if_else(self._not_inlined_if[name], quantity.ref, formula)
                self._expanded[name] = formula
            return quantity.domain.instantiate(self._expanded[name], ref.indices)

        return inline_references(expression, self._formulas, formula_at)
