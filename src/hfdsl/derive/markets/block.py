"""Linearizes a market block: finds what responds to one firm's choice, and differentiates the equations.

Positive variables are differentiated in logs, so that the coefficients are elasticities and shares. CES demand
`y[g] = (p[g] / P)^-gamma * Y`, with `Y` declared outside the block, becomes

    d log y[g] + gamma * d log p[g] - gamma * d log P = 0,

and a positive sum `Z = sum(x[g])` becomes `d log Z = sum(x[g] / Z * d log x[g])`.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from hfdsl.derive.symbolic.calculus import Differential, FormKey, LinearForm, add_forms, scale_form
from hfdsl.errors import ModelError
from hfdsl.model.analysis.separability import find_references
from hfdsl.model.ir.exclusions import Exclusion
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, TRUE, Expr, Index, IndexLetter, Key, Leaf, Reduce, Ref, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves, letters_in, letters_in_index, names_in, substitute_in_index
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Conduct, Equation, Market
from hfdsl.syntax.keywords import PRICE_CONDUCTS
from .bounds import is_assumed_positive
from .partials import open_sum, share_of_mass

# The indices that identify a firm, one for each letter of its `maximize`.
Firm = tuple[Index, ...]

MONOPOLISTIC = Conduct("monopolistic", None, TRUE)


def reindex(indices: tuple[Index, ...], old: tuple[Index, ...], new: tuple[Index, ...]) -> tuple[Index, ...]:
    """Returns `indices` with each index in `old` replaced by the one at the same position in `new`.

    For example, `reindex((f,), (f, j), (g, j))` is `(g,)`: if `p[f, j]` belongs to firm `f`, `p[g, j]` belongs to `g`.
    """
    mapping = dict(zip(old, new, strict=True))
    return tuple(substitute_in_index(index, mapping) for index in indices)


def _is_identified_by(firm: Firm, letters: Collection[IndexLetter]) -> bool:
    """Returns whether the indices of `firm` use only the given `letters`.

    If they use another letter, then `firm` is not one fixed firm, but ranges over the firms of some sum.
    """
    return all(letters_in_index(index).issubset(letters) for index in firm)


@dataclass(frozen=True, eq=False)
class LinearizedBlock:
    """A market block as one firm sees it under one conduct: what responds to its choice, and by which equations.

    Attributes:
        firm: Who decides for a row, in the letters of the market's rows. It is `()` if one agent decides for all.
        controls: The variables that the firm sets. The quantity comes first.
        chooses: The condition that some `maximize` chooses for a row. Under Bertrand conduct, another row of the
            deviator's owner holds its quantity if it meets this, and otherwise its price.
        holds_price: Under Bertrand conduct, a rival holds its price where this is 1, and its quantity where it is 0.
    """

    model: CheckedModel
    market: Market
    conduct: Conduct
    firm: Firm
    controls: tuple[Ref, ...]
    chooses: Expr
    holds_price: Expr

    @cached_property
    def _firm_by_variable(self) -> dict[str, Firm]:
        """Maps each variable that belongs to single firms to its firm, in the letters that it is declared with.

        The price and the controls belong to firms. So does a variable that has the firm's indices in an equation that
        holds for each firm. One pass over the equations for each variable is enough to follow any chain of these.
        """

        def as_declared(firm: Firm, ref: Ref) -> Firm:
            return reindex(firm, ref.indices, self.model.domain_of(ref.target).letters)

        firm_by_variable = {ref.target: as_declared(self.firm, ref) for ref in (self.market.price, *self.controls)}
        for equation in self.market.equations * len(self.market.variables):
            firm = self._find_equation_firm(equation, firm_by_variable)
            if firm is None:
                continue
            for ref, _ in find_references(equation.residual, self.market.variables, {}):
                known = [ancestor for index in ref.indices for ancestor in ancestry(index, self.model.sets)]
                if all(index in known for index in firm):
                    firm_by_variable.setdefault(ref.target, as_declared(firm, ref))
        return firm_by_variable

    def _firms_read(self, expr: Expr, firm_by_variable: dict[str, Firm]) -> list[Firm]:
        """Returns the firm of each reference in `expr` to a variable that is a key of `firm_by_variable`.

        For `p[f, j] / sum(p[g, j] for g)`, these are the firm `f` and the summed firm `g`.
        """
        firms = []
        for ref, ties in find_references(expr, firm_by_variable, {}):
            firm = reindex(firm_by_variable[ref.target], self.model.domain_of(ref.target).letters, ref.indices)
            firms.append(tuple(substitute_in_index(index, ties) for index in firm))
        return firms

    def _find_equation_firm(self, equation: Equation, firm_by_variable: dict[str, Firm]) -> Firm | None:
        """Returns the firm that a row of `equation` is about, or None if there is no such firm.

        Among the firms whose variables the equation reads, this is the first that the equation's own letters identify.
        A firm that a sum runs over does not count. Only the variables in `firm_by_variable` are considered.
        """
        firms = self._firms_read(equation.residual, firm_by_variable)
        return next((firm for firm in firms if _is_identified_by(firm, equation.domain.letters)), None)

    def firm_of(self, ref: Ref) -> Firm | None:
        """Returns the firm whose variable the reference reads, or None for an aggregate."""
        return next(iter(self._firms_read(ref, self._firm_by_variable)), None)

    def firm_of_equation(self, equation: Equation) -> Firm | None:
        """Returns the firm that a row of the equation is about, or None if the equation defines an aggregate."""
        return self._find_equation_firm(equation, self._firm_by_variable)

    @property
    def _holds_aggregates(self) -> bool:
        """Whether only the firm's own variables respond, as under monopolistic competition."""
        return self.conduct.word == "monopolistic" and bool(self.firm)

    @cached_property
    def variables(self) -> list[str]:
        """The names of the variables that respond, the controls included."""
        return [name for name in self.market.variables if not self._holds_aggregates or name in self._firm_by_variable]

    @cached_property
    def equations(self) -> list[Equation]:
        """The equations that the firm expects to go on holding."""
        return [x for x in self.market.equations if not self._holds_aggregates or self.firm_of_equation(x) is not None]

    def responds(self, leaf: Leaf) -> bool:
        """Returns whether the leaf is a variable or a sum that responds to the firm's choice.

        Where aggregates are held, a sum responds only if it stays within one firm, as one over its products does.
        """
        if isinstance(leaf, Reduce) and self._holds_aggregates:
            firms = self._firms_read(leaf, self._firm_by_variable)
            return bool(firms) and all(_is_identified_by(firm, letters_in(leaf)) for firm in firms)
        if isinstance(leaf, Ref):
            return not leaf.version and leaf.target in self.variables
        return isinstance(leaf, Reduce) and not names_in(leaf).isdisjoint(self.variables)

    def own_share(self, exclusion: Exclusion) -> Expr | None:
        """Returns how much of a row's own term to subtract from the whole sum, for the change in the sum over others.

        It is 1 without masses. In a row with a mass only one firm deviates, and the sum leaves out its twins too. That
        is its share of the mass, if the block's sums read only what rivals hold. Otherwise the result is None.
        """
        model, body = self.model, exclusion.leaf.body
        ties = [x.operands[0] for x in body.conditions if is_op(x, "==")]
        summed = (x for letter in body.bound_letters for x in ancestry(letter, model.sets))
        with_mass = [x for x in summed if x.set in model.masses and Key(x) not in ties]
        if not with_mass:
            return ONE
        own = [x for letter, x in exclusion.own_letters.items() if with_mass == [letter]]
        is_one_firm = bool(own) and self.conduct.owner is None and len(self.firm) == len(self.market.rows.letters) == 1
        return share_of_mass(model.mass(own[0])) if is_one_firm and self._sums_read_only_held_variables else None

    @property
    def _sums_read_only_held_variables(self) -> bool:
        """Whether no sum of the block reads a variable in which rivals respond, so that no response feeds back."""
        holds_prices = self.conduct.word in PRICE_CONDUCTS
        held = {x.target for x in ((self.market.price, *self.controls[1:]) if holds_prices else self.controls)}
        sums = (x for equation in self.equations for x in all_leaves(equation.residual))
        read = {name for x in sums if isinstance(x, Reduce) for name in names_in(x)}.intersection(self.variables)
        return read <= held and (not holds_prices or self.holds_price == ONE)

    def is_positive(self, expr: Expr) -> bool:
        """Returns whether the expression is differentiated in logs."""
        return is_assumed_positive(self.model, expr)

    def unit(self, leaf: Leaf) -> Expr:
        """Returns what a change in the leaf is measured in: the leaf itself if it is taken in logs, and otherwise 1."""
        return leaf if self.is_positive(leaf) else ONE

    def linearize_equation(self, equation: Equation, differential: Differential[FormKey]) -> LinearForm[FormKey]:
        """Returns the equation's differential, as a linear form that must equal zero.

        The form is `d log left - d log right` if both sides are assumed positive, or if one side is certainly positive.
        Otherwise it is `d left - d right`. `differential` says which leaves vary.
        """
        sides = equation.left, equation.right
        divisors = [side for side in sides if is_assumed_positive(self.model, side, strict=True)]
        if not divisors and not all(map(self.is_positive, sides)):
            left, right = map(differential.of, sides)
        else:
            # The sides are equal at a solution, so either may divide the other's differential.
            left, right = (
                differential.of_log(x) if self.is_positive(x) else scale_form(differential.of(x), 1 / divisors[0])
                for x in sides
            )
        return add_forms([left, scale_form(right, -ONE)])

    def linearize_sum(
        self, total: Reduce, differential: Differential[FormKey]
    ) -> tuple[tuple[IndexLetter, ...], tuple[Expr, ...], LinearForm[FormKey]]:
        """Differentiates the sum `total` term by term.

        Returns the fresh letters that the sum runs over, the sum's conditions, and a linear form for one term. Summing
        that form gives `d log total` if the sum is positive, and `d total` otherwise.
        """
        opened = open_sum(total, differential, self.model.continua)
        if self.is_positive(total):
            interior = scale_form(differential.of_log(opened.summand), opaque(opened.summand / total))
        else:
            interior = differential.of(opened.summand)
        return opened.bound, opened.conditions, opened.add_boundary_term(interior, 1 / self.unit(total))

    def undetermined_error(self) -> ModelError:
        """Returns the error to raise if the equations do not determine the responses."""
        quantity = self.market.quantity.target
        held = {"cournot": "rivals' quantities", "bertrand": "rivals' prices", "monopolistic": "its aggregates"}
        message = f"the market `{self.market.name}` does not determine prices under `{self.conduct.word}` conduct"
        hint = f"With {held[self.conduct.word]} held, its equations must fix each of its variables but `{quantity}`. "
        hint += "Move what a firm takes as given out of the block, or add the missing equation."
        return ModelError(message, self.market.origin.span, hint)
