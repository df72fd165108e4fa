"""Builds the templates of sums and other statistics over sets. Most are made of sums, and so have derivatives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import sympy

from .ces import ces, weight_indicator
from .nodes import ONE, ZERO, Expr, Index, IndexLetter, all_of, conjuncts, fresh_letter, if_else, same_element
from .rewrite import build_reduction, substitute_in_index, substitute_indices
from .statements import Domain


@dataclass(frozen=True)
class ReductionElements:
    """The elements that a reduction runs over. Each method returns the template of one statistic of them.

    Attributes:
        bound_letters: The letters after `for`.
        conditions: What an element must meet to be included.
        mass: How many identical firms an element stands for.
        weight: The element's weight, from the option `weight`.
        order: What `top_share` ranks the elements by, from the option `by`, or None for the value itself.
    """

    bound_letters: tuple[IndexLetter, ...]
    conditions: tuple[Expr, ...]
    mass: Expr
    weight: Expr = ONE
    order: Expr | None = None

    def reduce(self, kind: str, *operands: Expr) -> Expr:
        """Returns a `Reduce` leaf of this `kind` over the elements. `operands` are not scaled by mass or weight."""
        return build_reduction(kind, self.bound_letters, self.conditions, *operands)

    def sum(self, value: Expr) -> Expr:
        """Returns the sum of mass * weight * value."""
        return self.reduce("sum", self.mass * self.weight * value)

    def mean(self, value: Expr) -> Expr:
        """Returns the mean, weighted by mass * weight."""
        return self.sum(value) / self.reduce("count", self.mass * self.weight)

    def cov(self, x: Expr, y: Expr) -> Expr:
        """Returns the population covariance, which makes no correction for degrees of freedom."""
        return self.mean((x - self.mean(x)) * (y - self.mean(y)))

    def std(self, value: Expr) -> Expr:
        """Returns the population standard deviation."""
        return sympy.sqrt(self.cov(value, value))

    def corr(self, x: Expr, y: Expr) -> Expr:
        """Returns Pearson's correlation."""
        return self.cov(x, y) / (self.std(x) * self.std(y))

    def slope(self, outcome: Expr, regressor: Expr) -> Expr:
        """Returns the least-squares slope of the outcome on the regressor and a constant."""
        return self.cov(outcome, regressor) / self.cov(regressor, regressor)

    def herfindahl(self, value: Expr) -> Expr:
        """Returns the Herfindahl index: the sum of the squares of each firm's share in the total of `value`."""
        return self.sum(value**2) / self.sum(value) ** 2

    def ces(self, rho: Expr, weight: Expr, value: Expr, is_fixed: bool) -> Expr:
        """Returns the CES mean `mean(value^rho)^(1/rho)`, in which the mean is weighted by mass * `weight`.

        `is_fixed` says whether `weight` is known before solving.
        """
        weighted = replace(self, weight=weight)
        return ces(rho, lambda term: weighted.mean(term(value, weight_indicator(weight, is_fixed))))

    def top_share(self, value: Expr, fraction: Expr) -> Expr:
        """Returns the share of the total of `value` that the top `fraction` of firms hold, when ranked by `order`."""
        return self.reduce("top_share", value, fraction, self.mass, value if self.order is None else self.order)

    def quantile(self, value: Expr, level: Expr) -> Expr:
        """Returns the quantile at a level between 0 and 1."""
        # The last operand tells the evaluator which it is given: masses, whose scale matters since they count firms, or
        # weights, which are only relative.
        is_weighted = int(self.weight != ONE)
        return self.reduce("quantile", value, level, self.mass * self.weight, sympy.Integer(is_weighted))


# For each reduction of the language: its number of arguments, and the function that builds its template from the
# elements and those arguments.
REDUCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    "sum": (1, ReductionElements.sum),
    "mean": (1, ReductionElements.mean),
    "std": (1, ReductionElements.std),
    "cov": (2, ReductionElements.cov),
    "corr": (2, ReductionElements.corr),
    "slope": (2, ReductionElements.slope),
    "quantile": (2, ReductionElements.quantile),
    "ces": (3, ReductionElements.ces),
    "herfindahl": (1, ReductionElements.herfindahl),
    "top_share": (2, ReductionElements.top_share),
    "tail_index": (1, lambda elements, value: elements.reduce("tail_index", value, elements.mass)),
    "em_test": (1, lambda elements, value: elements.reduce("em_test", value, elements.mass)),
    "median": (1, lambda elements, value: elements.quantile(value, sympy.S.Half)),
    "prod": (1, lambda elements, value: elements.reduce("prod", value ** (elements.mass * elements.weight))),
    "min": (1, lambda elements, value: elements.reduce("min", value)),
    "max": (1, lambda elements, value: elements.reduce("max", value)),
    "rank": (1, lambda elements, value: elements.reduce("rank", value)),
}
# The keyword options of each reduction. One that is not listed takes `weight` alone.
REDUCTION_OPTIONS: dict[str, tuple[str, ...]] = {
    "top_share": ("by",),
    **dict.fromkeys(("min", "max", "rank", "herfindahl", "tail_index", "em_test", "ces"), ()),
}


def sum_for_decision_maker(
    term: Expr, domain: Domain, decision_makers: Domain, maker_indices: Mapping[IndexLetter, Index]
) -> Expr:
    """Sums `term` over those rows of a constraint that belong to one decision maker, for its Lagrangian.

    Args:
        term: A template in the letters of `domain`, such as a multiplier times the constraint's slack.
        domain: The constraint's rows.
        decision_makers: The rows of the `maximize`. The result is a template in their letters.
        maker_indices: For each letter of `decision_makers`, the index that says whom a row of the constraint belongs
            to. If sectors decide and the constraint holds for each firm `f`, it maps `s` to the sector of `f`.
    """
    summed = {letter: fresh_letter(letter.set) for letter in domain.letters if letter not in decision_makers.letters}
    belongs = [same_element(substitute_in_index(index, summed), letter) for letter, index in maker_indices.items()]
    applies = [substitute_indices(test, summed) for test in domain.conditions if test not in decision_makers.conditions]
    conditions = conjuncts(*belongs, *applies)
    if not summed:
        return if_else(all_of(*conditions), term, ZERO)
    return build_reduction("sum", summed.values(), conditions, substitute_indices(term, summed))
