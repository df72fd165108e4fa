"""Sums and statistics over sets, as templates. Those that can be are built from sums, and so have derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import sympy

from .ces import ces, counts
from .nodes import ONE, Expr, IndexLetter, Op
from .rewrite import fold


@dataclass(frozen=True)
class Sample:
    """The elements that a reduction runs over, each counted `mass` times and weighted by `weight`."""

    bound: tuple[IndexLetter, ...]
    conditions: tuple[Expr, ...]
    mass: Expr
    weight: Expr = ONE
    order: Expr = None

    def reduce(self, kind: str, *operands: Expr) -> Expr:
        return fold(kind, self.bound, self.conditions, *operands)

    def sum(self, value: Expr) -> Expr:
        return self.reduce("sum", self.mass * self.weight * value)

    def mean(self, value: Expr) -> Expr:
        return self.sum(value) / self.reduce("count", self.mass * self.weight)

    def cov(self, one: Expr, other: Expr) -> Expr:
        return self.mean((one - self.mean(one)) * (other - self.mean(other)))

    def std(self, value: Expr) -> Expr:
        return sympy.sqrt(self.cov(value, value))

    def corr(self, one: Expr, other: Expr) -> Expr:
        return self.cov(one, other) / (self.std(one) * self.std(other))

    def slope(self, outcome: Expr, regressor: Expr) -> Expr:
        return self.cov(outcome, regressor) / self.cov(regressor, regressor)

    def herfindahl(self, value: Expr) -> Expr:
        return self.sum(value**2) / self.sum(value) ** 2

    def ces(self, rho: Expr, weight: Expr, value: Expr, is_fixed: bool) -> Expr:
        """`is_fixed` says whether the weight is known before solving."""
        return ces(rho, lambda term: replace(self, weight=weight).mean(term(value, counts(weight, is_fixed))))

    def top_share(self, value: Expr, fraction: Expr) -> Expr:
        return self.reduce("top_share", value, fraction, self.mass, value if self.order is None else self.order)

    def quantile(self, value: Expr, level: Expr) -> Expr:
        # Masses count firms, so their scale matters. Weights are relative.
        return self.reduce("quantile", value, level, self.mass * self.weight, Op("not", int(self.weight == ONE)))


# Each reduction's number of arguments, and its template.
REDUCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    "sum": (1, Sample.sum),
    "mean": (1, Sample.mean),
    "std": (1, Sample.std),
    "cov": (2, Sample.cov),
    "corr": (2, Sample.corr),
    "slope": (2, Sample.slope),
    "quantile": (2, Sample.quantile),
    "ces": (3, Sample.ces),
    "herfindahl": (1, Sample.herfindahl),
    "top_share": (2, Sample.top_share),
    "tail_index": (1, lambda sample, value: sample.reduce("tail_index", value, sample.mass)),
    "em_test": (1, lambda sample, value: sample.reduce("em_test", value, sample.mass)),
    "median": (1, lambda sample, value: sample.quantile(value, sympy.S.Half)),
    "prod": (1, lambda sample, value: sample.reduce("prod", value ** (sample.mass * sample.weight))),
    "min": (1, lambda sample, value: sample.reduce("min", value)),
    "max": (1, lambda sample, value: sample.reduce("max", value)),
    "rank": (1, lambda sample, value: sample.reduce("rank", value)),
}
# The option that a reduction takes, if it is not `weight`.
OPTIONS = {
    "top_share": ("by",),
    **dict.fromkeys(("min", "max", "rank", "herfindahl", "tail_index", "em_test", "ces"), ()),
}
