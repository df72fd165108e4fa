"""Gives a model with a continuum, and its solved economy, a finite set of firms that the check can move.

The firms' variables have the values of the solution, which are formulas in their draws. A problem of each firm of the
continuum gets a few firms at set quantiles. Any other problem gets a fine grid, over which the integrals that it moves
are summed. A *node* is one such firm, with a standard normal *score* for each draw.
"""

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import sympy

from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.numerics.system import CannotCheck
from hfdsl.model.analysis.decisions import movable_names, problem_templates, with_problems_rewritten
from hfdsl.model.analysis.kinks import find_kinks
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import (
    STORED_VERSION,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Lookup,
    Op,
    Reduce,
    ReductionBody,
    Ref,
    Uniform,
    all_of,
    if_else,
    is_op,
)
from hfdsl.model.ir.rewrite import all_leaves, inline_references, letters_in, map_leaves, names_in
from hfdsl.model.ir.sets import FromCount
from hfdsl.model.ir.statements import ACTIVE_SUFFIX, Bounds, Domain, Maximization, Quantity
from hfdsl.support.array_types import FloatArray, IntArray
from .cutoffs import smooth_cutoffs

# Firms that are checked one by one range from the lowest 0.1% to the highest 0.003%, since large firms matter most.
_CHECKED_SCORES = (-3, 4)
# This many lie half a standard deviation apart, which is enough where choices vary smoothly with the draws.
_CHECKED_FIRMS = 15
# Only a narrow range of firms may gain by bunching at a kink, so a problem with kinks gets far more.
_CHECKED_FIRMS_WITH_KINKS = 500
# The range of an integral. Below it the probability is under 1e-16. The upper end is far further out, since a power of
# a Pareto draw has its mass there.
_GRID_SCORES = (-8.5, 18.0)
# The nodes along each draw, by the number of draws. Every trial sums over the whole grid, so two draws get a coarser
# one, and three would be either too coarse or too slow.
_NODES_PER_DRAW = {0: 1, 1: 1300, 2: 260}
# Ends the name of a copy of a firm's quantity that has a value whether or not the firm has entered.
_UNCONDITIONAL = "#regardless"


@dataclass(frozen=True)
class _FirmNodes:
    """A finite set of firms that stands for a continuum. Every array has shape (nodes,).

    Attributes:
        scores: The standard normal scores, by the name of the draw.
        weights: The nodes' probabilities, which add up to 1.
        neighbors: On a grid, for each draw, the node below and the node above. One on the edge is its own neighbor.
    """

    scores: dict[str, FloatArray]
    weights: FloatArray
    neighbors: tuple[tuple[IntArray, IntArray], ...] = ()


def _place_checked_firms(draws: Sequence[str], has_kinks: bool) -> _FirmNodes:
    """Returns the firms to check one by one. A problem that `has_kinks` gets many more.

    They form a Latin hypercube: each of the named `draws` has evenly spaced scores, in a reproducible order.
    """
    random = np.random.default_rng(0)
    ascending = np.linspace(*_CHECKED_SCORES, _CHECKED_FIRMS_WITH_KINKS if has_kinks else _CHECKED_FIRMS)
    scores = {draw: random.permutation(ascending) if number else ascending for number, draw in enumerate(draws)}
    return _FirmNodes(scores, _normal_weights([ascending]))


def _place_quadrature_grid(draws: Sequence[str]) -> _FirmNodes:
    """Returns a product grid for the trapezoidal rule in the scores. Raises `CannotCheck` for more than two draws."""
    if len(draws) not in _NODES_PER_DRAW:
        raise CannotCheck(f"an integral that the decision maker moves has {len(draws)} draws")
    count = _NODES_PER_DRAW[len(draws)]
    nodes, scores, neighbors = np.arange(count ** len(draws)), {}, []
    for axis, draw in enumerate(draws):
        stride = count**axis
        coordinates = nodes // stride % count
        scores[draw] = np.linspace(*_GRID_SCORES, count)[coordinates]
        neighbors.append((nodes - stride * (coordinates > 0), nodes + stride * (coordinates < count - 1)))
    return _FirmNodes(scores, _normal_weights(list(scores.values()) or [np.zeros(1)]), tuple(neighbors))


def _normal_upper_tail(scores: FloatArray) -> FloatArray:
    """Returns the standard normal probability above each score. It is accurate in the far tail, and needs no SciPy."""
    distinct, positions = np.unique(scores, return_inverse=True)
    return np.array([math.erfc(score / math.sqrt(2)) / 2 for score in distinct])[positions]


def _normal_weights(scores: list[FloatArray]) -> FloatArray:
    """Returns the joint normal density at each node, given an array of scores for each draw, scaled to add up to 1."""
    density = np.exp(-np.square(scores).sum(axis=0) / 2)
    return density / density.sum()


def discretize_continua(model: CheckedModel, economy: Economy, problem: Maximization) -> tuple[CheckedModel, Economy]:
    """Returns versions of `model` and `economy` with finite sets of firms, in which `problem` can be checked.

    Both are returned unchanged if the problem reads no continuum.
    """
    if not model.continua:
        return model, economy
    templates, is_firm_problem = problem_templates(problem, model), not model.continua.isdisjoint(problem.domain.sets)
    if is_firm_problem:
        templates += [*problem.domain.conditions, *(model.quantities[x].ref for x in movable_names(problem, model))]
    leaves = [leaf for template in _with_formulas(templates, economy) for leaf in all_leaves(template)]
    draws = {name: _find_draws(leaves, name) for name in model.continua}
    if is_firm_problem:
        has_kinks = bool(find_kinks(problem, model))
        nodes = {name: _place_checked_firms(streams, has_kinks) for name, streams in draws.items()}
    elif any(draws.values()) or _has_integral(templates, model):
        nodes = {name: _place_quadrature_grid(streams) for name, streams in draws.items()}
    else:
        return model, economy
    scenarios = {leaf.version for leaf in leaves if isinstance(leaf, Ref)} - {"", STORED_VERSION}
    versions = {x: _Discretization(model, economy.version(x), nodes, set()).build_economy({}) for x in scenarios}
    current = _Discretization(model, economy, nodes, set() if is_firm_problem else movable_names(problem, model))
    return with_problems_rewritten(model, current.replace_integrals), current.build_economy(versions)


def _has_integral(templates: Iterable[Expr], model: CheckedModel) -> bool:
    leaves = (leaf for template in templates for leaf in all_leaves(template))
    return any(isinstance(leaf, Reduce) and _integrated_letters(leaf, model) for leaf in leaves)


def _integrated_letters(leaf: Reduce, model: CheckedModel) -> list[IndexLetter]:
    """Returns the letters of continua that the reduction runs over."""
    return [letter for letter in leaf.body.bound_letters if letter.set in model.continua]


def _reads_entry_status(condition: Expr) -> bool:
    return any(name.endswith(ACTIVE_SUFFIX) for name in names_in(condition))


def _with_formulas(templates: Iterable[Expr], economy: Economy) -> list[Expr]:
    """Returns the expressions `templates`, followed by the definitions that they depend on, however indirectly.

    The definitions are the formulas and domain conditions of the quantities of a continuum's firms.
    """
    queue, seen = [(template, "") for template in templates], set()
    for template, outer_version in queue:
        for ref in (leaf for leaf in all_leaves(template) if isinstance(leaf, Ref)):
            version = ref.version or outer_version
            if (ref.target, version) not in seen:
                seen.add((ref.target, version))
                if quantity := economy.version(version).model.firm_formulas.get(ref.target):
                    queue += [(x, version) for x in (quantity.value, *quantity.domain.conditions) if x is not None]
    return [template for template, _ in queue]


def _find_draws(leaves: Iterable[Leaf], continuum: str) -> list[str]:
    """Returns the sorted stream names of the random draws in `leaves` that are indexed by `continuum`."""
    return sorted({x.stream for x in leaves if isinstance(x, Uniform) and any(i.set == continuum for i in x.indices)})


class _Discretization:
    """Rewrites the templates and the solution of one scenario on the nodes of each continuum.

    Args:
        model: The model as written.
        economy: The solved economy, whose model has a formula for each quantity of a continuum's firms.
        nodes: The nodes, by the name of the continuum.
        moving: The variables that the decision maker moves. If there are any, cutoffs in integrals are smoothed.
    """

    def __init__(self, model: CheckedModel, economy: Economy, nodes: dict[str, _FirmNodes], moving: Set[str]) -> None:
        self._model, self._economy, self._nodes, self._moving = model, economy, nodes, moving
        self._formulas = {name: x for name, x in economy.model.firm_formulas.items() if x.value is not None}
        self._cached_replace_integral = cache(self._replace_integral)
        self._cached_replace_draw = cache(self._replace_draw)

    def build_economy(self, versions: Mapping[str, Economy]) -> Economy:
        """Returns the economy with one firm for each node.

        Each quantity of the firms becomes a parameter that is defined by its solved formula. `versions` maps the other
        scenarios that the problem reads to their economies, discretized on the same nodes.
        """
        solved, sets = self._economy.model, {name: self._model.sets[name] for name in self._nodes}
        quantities, node_values = dict(solved.quantities), {}
        for name, continuum in sets.items():
            parent_count = len(self._economy.elements(continuum.parent)) if continuum.parent else 1
            for label, values in _tabulate_nodes(name, self._nodes[name], parent_count).items():
                quantities[label] = Quantity(label, "param", Domain((continuum.letter,)), continuum.origin)
                node_values[label] = values
        for name, quantity in self._formulas.items():
            conditions = [x for x in quantity.domain.conditions if not _reads_entry_status(x)]
            domain = Domain(quantity.domain.letters, tuple(map(self._read_unconditional, conditions)))
            value = self._read_unconditional(self._rewrite_on_nodes(quantity.formula))
            copy = Quantity(name + _UNCONDITIONAL, "param", domain, quantity.origin, value)
            quantities[copy.name] = copy
            quantities[name] = replace(quantity, role="param", value=copy.ref, bounds=Bounds())
        members = {name: FromCount(sympy.Integer(len(nodes.weights))) for name, nodes in self._nodes.items()}
        model = replace(solved, sets={**solved.sets, **sets}, members={**solved.members, **members})
        return self._economy.with_changes(node_values, model=replace(model, quantities=quantities), versions=versions)

    def _read_unconditional(self, expression: Expr) -> Expr:
        """Redirects each firm quantity in `expression` to its copy that has a value even if the firm stays out."""
        return inline_references(expression, self._formulas, lambda ref: Ref(ref.target + _UNCONDITIONAL, ref.indices))

    def _rewrite_on_nodes(self, formula: Expr) -> Expr:
        """Returns `formula` with integrals replaced as in `replace_integrals`, and draws by the nodes' values."""
        return self._replace_draws(self.replace_integrals(formula))

    def _replace_draws(self, expression: Expr) -> Expr:
        return map_leaves(expression, self._cached_replace_draw)

    def _replace_draw(self, leaf: Leaf) -> Expr:
        """Returns `leaf` with each random draw of a continuum replaced by its value at the firm's node.

        The normal quantile `ndtri(u)` becomes the node's score itself, which avoids rounding in the tail. A draw that
        the problem does not depend on has no scores, and is put at its median.
        """
        draw = leaf.operands[0] if is_op(leaf, "ndtri", "exponential level") else leaf
        if isinstance(draw, Uniform) and (firms := [index for index in draw.indices if index.set in self._nodes]):
            if draw.stream not in self._nodes[firms[0].set].scores:
                return ZERO if is_op(leaf, "ndtri") else sympy.S.Half
            score, tail = Ref(f"#score {draw.stream}", (firms[0],)), Ref(f"#tail {draw.stream}", (firms[0],))
            return score if is_op(leaf, "ndtri") else 1 - tail
        if is_op(leaf, "given"):
            return self._replace_draws(leaf.operands[-1])
        return leaf.map_operands(self._replace_draws) if isinstance(leaf, Op) else leaf

    def replace_integrals(self, expression: Expr) -> Expr:
        """Returns `expression` with each integral over a continuum replaced by a sum over nodes.

        An integral that the solver has computed, and that reads no moving variable, is replaced by its solved value.
        """
        return map_leaves(expression, self._cached_replace_integral)

    def _replace_integral(self, leaf: Leaf) -> Expr:
        """Replaces the integrals in one `leaf`, inner ones first, by sums over nodes or by their solved values."""
        if isinstance(leaf, Op):
            return leaf.map_operands(self.replace_integrals)
        if not isinstance(leaf, Reduce) or not _has_integral([leaf], self._model):
            return leaf
        if leaf.body in self._economy.model.integrals and names_in(leaf).isdisjoint(self._moving):
            return Ref(self._economy.model.integrals[leaf.body], leaf.indices)
        conditions = tuple(map(self.replace_integrals, leaf.body.conditions))
        operands = tuple(map(self.replace_integrals, leaf.body.operands))
        body = replace(leaf.body, conditions=conditions, operands=operands)
        firms = _integrated_letters(leaf, self._model)
        if not firms:
            return Reduce(body, leaf.indices)
        total = Reduce(self._build_quadrature(body, firms[0]), leaf.indices)
        return sympy.exp(total) if body.kind == "prod" else total

    def _build_quadrature(self, integral: ReductionBody, firm: IndexLetter) -> ReductionBody:
        """Returns the weighted sum over nodes for an integral over `firm`. For a product it is the sum of the logs.

        Conditions on a firm's quantities move into the integrand, where they can be smoothed.
        """
        cutoffs = [x for x in integral.conditions if firm in letters_in(x) and self._reads_firm_quantity(x)]
        operand = sympy.log(integral.operands[0]) if integral.kind == "prod" else integral.operands[0]
        integrand = self._inline_firm_parameters(if_else(all_of(*cutoffs), operand, ZERO))

        def neighbor(side: str, axis: int) -> Lookup:
            return Lookup(Ref(f"#{side} {axis} {firm.set}", (firm,)), firm.set)

        smoothed_axes = range(len(self._nodes[firm.set].neighbors) if self._moving else 0)
        neighbors = [(neighbor("below", axis), neighbor("above", axis)) for axis in smoothed_axes]
        term = Ref(f"#weight {firm.set}", (firm,)) * smooth_cutoffs(integrand, firm, neighbors)
        conditions = tuple(x for x in integral.conditions if x not in cutoffs)
        return replace(integral, kind="sum", conditions=conditions, operands=(term,))

    def _reads_firm_quantity(self, expression: Expr) -> bool:
        return any(isinstance(leaf, Ref) and leaf.target in self._formulas for leaf in all_leaves(expression))

    def _inline_firm_parameters(self, expression: Expr) -> Expr:
        """Returns `expression` with the firms' parameters replaced by their formulas, which may contain cutoffs.

        A parameter does not respond to a deviation, so any moving variable in its formula is frozen at its solved
        value. Every other firm quantity that does not move is read from its copy that ignores entry.
        """

        def define(ref: Ref) -> Expr:
            quantity = self._formulas[ref.target]
            if quantity.role != "param":
                return Ref(ref.target + _UNCONDITIONAL, ref.indices)
            value = self._inline_firm_parameters(self._rewrite_on_nodes(quantity.formula))
            frozen = inline_references(value, self._moving, lambda x: Ref(x.target, x.indices, STORED_VERSION))
            return quantity.domain.instantiate(frozen, ref.indices)

        return inline_references(expression, self._formulas.keys() - self._moving, define)


def _tabulate_nodes(continuum: str, nodes: _FirmNodes, parent_count: int) -> dict[str, FloatArray]:
    """Returns the values of the hidden parameters that describe the `nodes` of `continuum`, by parameter name.

    The parameters are the weights, each draw's scores and upper tails, and the keys of the neighbors, which count from
    1. The nodes are repeated for each of the `parent_count` elements of the parent set, such as the sectors.
    """
    per_node = {f"#weight {continuum}": nodes.weights}
    for draw, scores in nodes.scores.items():
        per_node.update({f"#score {draw}": scores, f"#tail {draw}": _normal_upper_tail(scores)})
    parameters = {name: np.tile(values, parent_count) for name, values in per_node.items()}
    first_keys = 1.0 + len(nodes.weights) * np.arange(parent_count)[:, None]
    for axis, (below, above) in enumerate(nodes.neighbors):
        parameters[f"#below {axis} {continuum}"] = (first_keys + below).ravel()
        parameters[f"#above {axis} {continuum}"] = (first_keys + above).ravel()
    return parameters
