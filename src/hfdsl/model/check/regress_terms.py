"""Checks the controls and instruments of a regression."""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from hfdsl.errors import ModelError, listing
from hfdsl.model.ir.estimation import Lags, Series, Term  # noqa: F401  # MOVED
from hfdsl.model.ir.existence import presence
from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import ZERO, Expr, IndexLetter, conjuncts
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.resolve.scope import Scope, free_letters
from hfdsl.model.resolve.symbols import Symbols
from hfdsl.syntax import ast as t

_EXAMPLES = {"polynomial": "polynomial(k[f, t], m[f, t], degree = 2)", "lags": "lags(y[f, t], 2, inf)"}


class TermReader:
    """Reads lines in the scope of the observations. Any further letter gives a column for each of its values."""

    def __init__(self, symbols: Symbols, scope: Scope) -> None:
        self._symbols, self._scope = symbols, scope

    def terms(self, lines: Sequence[t.Clause], with_lags: bool) -> tuple[Term | Lags, ...]:
        for line in lines:
            if not line.arguments or line.value or line.by:
                word = line.word.name
                raise ModelError(f"`{word}` is not written so", line.span, f"Write `{word} x[f, t], z[f, t]`.")
        return tuple(self._term(node, line.quantifier, with_lags) for line in lines for node in line.arguments)

    def _term(self, node: t.Node, quantifier: t.Quantifier, with_lags: bool) -> Term | Lags:
        if not isinstance(node, t.Call) or node.function.name not in _EXAMPLES.keys() - self._symbols.space.functions:
            return Term((self.series(node, quantifier),))
        name, options = node.function.name, {keyword.name: keyword.value for keyword in node.keywords}
        if name == "lags" and not with_lags:
            raise ModelError("`lags` gives instruments", node.span, "Write a lagged control as `x[f, t - 1]`.")
        fits = {
            "polynomial": bool(node.arguments) and options.keys() == {"degree"},
            "lags": len(node.arguments) in (2, 3) and options.keys() <= {"collapsed"},
        }
        if not fits[name] or node.quantifier.binders:
            raise ModelError(f"`{name}` is not written so", node.span, f"Write `{_EXAMPLES[name]}`.")
        if name == "polynomial":
            return Term(tuple(self.series(x, quantifier) for x in node.arguments), self._single(options["degree"]))
        first, last, *_ = *map(self._single, node.arguments[1:]), sympy.oo
        collapsed = self._single(options["collapsed"]) if options else ZERO
        return Lags(self.series(node.arguments[0], quantifier), first, last, collapsed)

    def _single(self, node: t.Node) -> Expr:
        return self._symbols.fixed(node, Scope(), "a degree or a lag")

    def series(self, node: t.Node, quantifier: t.Quantifier) -> Series:
        symbols, scope, space = self._symbols, self._scope, self._symbols.space
        tests = list(quantifier.conditions)
        if isinstance(node, t.Conditional) and node.otherwise is None:
            tests, node = [*tests, node.condition], node.value
        conditions = []
        for binder in quantifier.binders:
            if binder.letter.name not in scope.meanings:
                scope, _, inside = symbols.bind(binder, scope, in_sum=False)
                conditions.append(inside)
        for name in free_letters([node, *tests], space.sets):
            if name not in scope.meanings:
                scope = scope.binding(name, space.letters[name], space.sets)
        value, observed = symbols.fixed(node, scope, "a regression"), set(self._scope.axes)
        conditions += [symbols.fixed(test, scope, "a condition") for test in tests]
        if wrong := observed & set().union(*map(letters_in, conditions)):
            message = f"a condition here picks columns, so it cannot depend on {listing(x.name for x in wrong)}"
            hint = "To pick rows, put it on the `regress` line. For a value, write `a if condition else 0`."
            raise ModelError(message, (tests or [node])[-1].span, hint)
        own: tuple[IndexLetter, ...] = tuple(x for x in scope.axes if x in letters_in(value) - observed)
        parts = conjuncts(*conditions, *presence(value, symbols.domain_of))
        return Series(value, Domain(own, tuple(part for part in parts if letters_in(part) <= set(own))))
