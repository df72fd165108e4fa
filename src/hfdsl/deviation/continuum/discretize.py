"""Gives a model with a continuum, and its solved economy, a finite set of firms that the check can move.

The firms' variables have the values of the solution, which are formulas in their draws. A problem of each firm of the
continuum gets a few firms at set quantiles. Any other gets a fine grid, over which the integrals that it moves are summed.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
import sympy

from hfdsl.data.economy.economy import Economy
from hfdsl.model.analysis.decisions import movable_names, problem_templates, with_problems_rewritten
from hfdsl.model.analysis.kinks import kinks_of
from hfdsl.model.ir.model import ACTIVE, Bounds, Domain, FromCount, Maximization, Model, Quantity
from hfdsl.model.ir.nodes import (
    STORED,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Lookup,
    Op,
    Reduce,
    Ref,
    Uniform,
    all_of,
    choice,
    is_op,
)
from hfdsl.model.ir.rewrite import all_leaves, inline, letters_in, map_leaves, names_in
from hfdsl.support.array_types import Array
from .cutoffs import smoothed
from .nodes import Nodes, at_quantiles, on_grid, upper_tail

# Ends the name of a copy of a firm's quantity that has a value whether or not the firm has entered.
_REGARDLESS = "#regardless"


def with_finite_firms(model: Model, economy: Economy, problem: Maximization) -> tuple[Model, Economy]:
    """The model and the economy in which to check the problem. They are the given ones if it reads no continuum."""
    templates, is_firms = problem_templates(problem, model), not model.continua.isdisjoint(problem.domain.sets)
    if not model.continua or not (
        is_firms or _read_draws(templates, economy, model) or _has_integral(templates, model)
    ):
        return model, economy
    if is_firms:
        templates += [*problem.domain.conditions, *(model.quantities[x].ref for x in movable_names(problem, model))]
    draws = _read_draws(templates, economy, model)
    placed = partial(at_quantiles, has_kinks=bool(kinks_of(problem, model))) if is_firms else on_grid
    nodes = {name: placed(sorted(draws.get(name, ()))) for name in model.continua}
    moving = frozenset() if is_firms else movable_names(problem, model)
    versions = {x.version for e in _with_formulas(templates, economy) for x in all_leaves(e) if isinstance(x, Ref)}
    others = {x: _Discretization(model, economy.version(x), nodes).economy({}) for x in versions - {"", STORED}}
    own = _Discretization(model, economy, nodes, moving)
    return with_problems_rewritten(model, own.summed), own.economy(others)


def _has_integral(templates: Iterable[Expr], model: Model) -> bool:
    return any(isinstance(x, Reduce) and _firms_of(x, model) for e in templates for x in all_leaves(e))


def _firms_of(leaf: Reduce, model: Model) -> list[IndexLetter]:
    return [x for x in leaf.rule.bound if x.set in model.continua]


def _with_formulas(templates: Iterable[Expr], economy: Economy) -> list[Expr]:
    """The templates, and the formulas of the firms' quantities that they read, directly or not."""
    found, seen = [(x, "") for x in templates], set()
    for template, version in found:
        for ref in (x for x in all_leaves(template) if isinstance(x, Ref)):
            if (key := (ref.target, ref.version or version)) not in seen:
                seen.add(key)
                quantity = economy.version(key[1]).model.formulas.get(ref.target)
                parts = (quantity.value, *quantity.domain.conditions) if quantity else ()
                found += [(x, key[1]) for x in parts if x is not None]
    return [template for template, _ in found]


def _read_draws(templates: Iterable[Expr], economy: Economy, model: Model) -> dict[str, set[str]]:
    """For each continuum, the draws that the templates depend on."""
    draws: dict[str, set[str]] = {}
    for leaf in (x for e in _with_formulas(templates, economy) for x in all_leaves(e) if isinstance(x, Uniform)):
        for name in model.continua.intersection(x.set for x in leaf.indices):
            draws.setdefault(name, set()).add(leaf.stream)
    return draws


class _Discretization:
    """`moving` names the variables that the decision maker moves. Cutoffs are smoothed in the integrals that read them."""

    def __init__(
        self, model: Model, economy: Economy, nodes: Mapping[str, Nodes], moving: frozenset[str] = frozenset()
    ) -> None:
        self._model, self._economy, self._nodes, self._moving = model, economy, nodes, moving
        self._formulas = {name: x for name, x in economy.model.formulas.items() if x.value is not None}
        self._sum, self._draw = cache(self._summed_leaf), cache(self._leaf_at_nodes)

    def economy(self, versions: Mapping[str, Economy]) -> Economy:
        solved, sets = self._economy.model, {name: self._model.sets[name] for name in self._nodes}
        quantities, given = dict(solved.quantities), {}
        for name, own in sets.items():
            parents = len(self._economy.elements(own.parent)) if own.parent else 1
            for label, values in _node_values(name, self._nodes[name], parents).items():
                quantities[label], given[label] = Quantity(label, "param", Domain((own.letter,)), own.origin), values
        for name, quantity in self._formulas.items():
            conditions = [x for x in quantity.domain.conditions if not any(y.endswith(ACTIVE) for y in names_in(x))]
            domain = Domain(quantity.domain.letters, tuple(map(self._regardless, conditions)))
            value = self._regardless(map_leaves(self.summed(quantity.value), self._draw))
            copy = quantities[name + _REGARDLESS] = Quantity(
                name + _REGARDLESS, "param", domain, quantity.origin, value
            )
            quantities[name] = replace(quantity, role="param", value=copy.ref, bounds=Bounds())
        members = {name: FromCount(sympy.Integer(len(x.weights))) for name, x in self._nodes.items()}
        model = replace(
            solved, sets={**solved.sets, **sets}, members={**solved.members, **members}, quantities=quantities
        )
        return self._economy.with_changes(given, model=model, versions=versions)

    def _regardless(self, e: Expr) -> Expr:
        return inline(e, self._formulas, lambda ref: Ref(ref.target + _REGARDLESS, ref.indices))

    def _leaf_at_nodes(self, leaf: Leaf) -> Expr:
        """Writes a draw in its node's score, in the form that keeps its precision in the upper tail."""
        inner = leaf.operands[0] if is_op(leaf, "ndtri", "exponential level") else leaf
        if isinstance(inner, Uniform) and (firms := [x for x in inner.indices if x.set in self._nodes]):
            if inner.stream not in self._nodes[firms[0].set].scores:
                return ZERO if is_op(leaf, "ndtri") else sympy.S.Half
            score, tail = (Ref(f"#{kind} {inner.stream}", (firms[0],)) for kind in ("score", "tail"))
            return score if is_op(leaf, "ndtri") else 1 - tail
        if is_op(leaf, "given"):
            return map_leaves(leaf.operands[-1], self._draw)
        return Op(leaf.operator, *(map_leaves(x, self._draw) for x in leaf.operands)) if isinstance(leaf, Op) else leaf

    def summed(self, e: Expr) -> Expr:
        """The template with each integral as a weighted sum over nodes, or as its solved value if nothing in it moves."""
        return map_leaves(e, self._sum)

    def _summed_leaf(self, leaf: Leaf) -> Expr:
        if isinstance(leaf, Op):
            return leaf.map_operands(self.summed)
        if not isinstance(leaf, Reduce) or not _has_integral([leaf], self._model):
            return leaf
        rule, firms = leaf.rule, _firms_of(leaf, self._model)
        if rule in self._economy.model.integrals and names_in(leaf).isdisjoint(self._moving):
            return Ref(self._economy.model.integrals[rule], leaf.indices)
        conditions, operands = (tuple(map(self.summed, part)) for part in (rule.conditions, rule.operands))
        if not firms:
            return Reduce(replace(rule, conditions=conditions, operands=operands), leaf.indices)
        firm, is_product = firms[0], rule.kind == "prod"
        cutoffs = [x for x in conditions if firm in letters_in(x) and _reads_firm(x, self._formulas)]
        body = choice(all_of(*cutoffs), sympy.log(operands[0]) if is_product else operands[0], ZERO)
        neighbors = [
            (
                Lookup(Ref(f"#below {at} {firm.set}", (firm,)), firm.set),
                Lookup(Ref(f"#above {at} {firm.set}", (firm,)), firm.set),
            )
            for at in range(len(self._nodes[firm.set].neighbors) if self._moving else 0)
        ]
        term = Ref(f"#weight {firm.set}", (firm,)) * smoothed(self._opened(body), firm, neighbors)
        kept = tuple(x for x in conditions if x not in cutoffs)
        total = Reduce(replace(rule, kind="sum", conditions=kept, operands=(term,)), leaf.indices)
        return sympy.exp(total) if is_product else total

    def _opened(self, e: Expr) -> Expr:
        """Writes out the firms' parameters, which may hide cutoffs. What they read stays given, whoever chooses it."""

        def opened(ref: Ref) -> Expr:
            quantity = self._formulas[ref.target]
            if quantity.role != "param":
                return Ref(ref.target + _REGARDLESS, ref.indices)
            value = self._opened(map_leaves(self.summed(quantity.value), self._draw))
            return quantity.domain.at(
                inline(value, self._moving, lambda x: Ref(x.target, x.indices, STORED)), ref.indices
            )

        return inline(e, self._formulas.keys() - self._moving, opened)


def _reads_firm(e: Expr, formulas: Mapping[str, Quantity]) -> bool:
    return any(isinstance(x, Ref) and x.target in formulas for x in all_leaves(e))


def _node_values(name: str, nodes: Nodes, parents: int) -> dict[str, Array]:
    """The hidden parameters of a continuum's nodes, which each of its parents has a copy of."""
    values = {f"#weight {name}": nodes.weights}
    for draw, scores in nodes.scores.items():
        values.update({f"#score {draw}": scores, f"#tail {draw}": upper_tail(scores)})
    values = {label: np.tile(own, parents) for label, own in values.items()}
    first_keys = 1.0 + len(nodes.weights) * np.arange(parents)[:, None]
    for at, (below, above) in enumerate(nodes.neighbors):
        values.update(
            {f"#below {at} {name}": (first_keys + below).ravel(), f"#above {at} {name}": (first_keys + above).ravel()}
        )
    return values
