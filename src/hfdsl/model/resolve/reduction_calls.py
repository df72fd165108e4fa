"""Resolves reductions over sets, such as `sum(x[g] for g in s)`, and the two forms of `ces`.

A new reduction is an entry in `REDUCTIONS` in `hfdsl.model.ir.reductions`. That is all if it is a formula of sums.
One that is not, as a quantile is not, also needs its evaluation in `hfdsl.data`.
"""

from dataclasses import replace
from functools import partial

from hfdsl.errors import ModelError
from hfdsl.model.ir.ces import INFINITE_RHO_ERROR, ces, listed_mean
from hfdsl.model.ir.existence import summand_conditions
from hfdsl.model.ir.nodes import ONE, Expr, Index, IndexLetter, Key, Reduce, absent_value, all_of, conjuncts, if_else
from hfdsl.model.ir.reductions import REDUCTION_OPTIONS, REDUCTIONS, ReductionElements
from hfdsl.model.ir.rewrite import letters_in, names_in, outer_leaves, substitute_indices
from hfdsl.model.ir.sets import ancestry
from hfdsl.syntax import ast
from hfdsl.syntax.walk import identifiers_in
from .expressions import ExpressionResolver
from .namespace import Namespace
from .node_checks import check_argument_count, check_keywords
from .scope import Scope


def resolve_reduction(node: ast.Call, outer: Scope, resolver: ExpressionResolver) -> Expr:
    """Returns the template for a call of one of `REDUCTIONS` that has a `for`. `outer` is the scope around the call.

    An element of a set with a `mass` counts as that many identical firms. Elements for which an argument does not exist
    are skipped.
    """
    name, namespace = node.function.name, resolver.namespace
    argument_count, build = REDUCTIONS[name]
    check_argument_count(node, argument_count)
    check_keywords(node, REDUCTION_OPTIONS.get(name, ("weight",)))

    scope, mass = outer, ONE
    bound: tuple[IndexLetter, ...] = ()
    conditions = []
    for binder in node.quantifier.binders:
        scope, letter, in_parent = resolver.bind_letter(binder, scope, in_sum=True)
        bound += (letter,)
        conditions.append(in_parent)
        # An element's mass is multiplied by the masses of its ancestors, up to the one that the sum stays within.
        # So `for g in firm` counts the mass of each sector, and `for g in s` does not.
        joined_keys = [key for comparison in outer_leaves(in_parent) for key in comparison.operands]
        for index in ancestry(letter, namespace.sets):
            if Key(index) in joined_keys:
                break
            mass *= resolver.mass_of(index)
    scope = replace(scope, axes=bound, key_columns=())

    for condition in conjuncts(*(resolver.resolve(test, scope) for test in node.quantifier.conditions)):
        conditions += [*summand_conditions(bound, condition, resolver.domain_of), condition]
    arguments = [resolver.resolve(argument, scope) for argument in node.arguments]
    options = {keyword.name: resolver.resolve(keyword.value, scope) for keyword in node.keywords}
    _check_bound_letters_are_used(node, bound, arguments, outer, namespace)
    if name in ("quantile", "top_share") and not letters_in(arguments[1]).isdisjoint(bound):
        hint = f"Write `{name}(x[f] for f in SET, 0.1)`."
        raise ModelError(f"the fraction in `{name}` cannot vary over its elements", node.arguments[1].span, hint)
    for value in (*arguments, *options.values()):
        conditions += summand_conditions(bound, value, resolver.domain_of)

    weight, order = options.get("weight", ONE), options.get("by")
    sample = ReductionElements(bound, conjuncts(*conditions), mass, weight, order)
    if name == "ces":
        rho, input_weight, _ = arguments
        _check_ces(node, rho, bound, namespace)
        return build(sample, *arguments, _reads_only_parameters(namespace, input_weight))
    result = build(sample, *arguments)
    if name == "rank" and isinstance(result, Reduce):
        return _rank_of_current_element(node, result, sample, outer)
    return result


def _check_bound_letters_are_used(
    node: ast.Call, bound: tuple[IndexLetter, ...], arguments: list[Expr], outer: Scope, namespace: Namespace
) -> None:
    """Raises `ModelError` for a slip like `sum(p[f] for g in s)`, where `p[g]` was surely meant.

    The slip is that the call `node` never uses a letter that it binds, but reads another letter of the same set from
    the `outer` scope. `bound` holds the letters of the call's `for`s, and `arguments` its resolved arguments.
    """
    binders = node.quantifier.binders
    ranges = tuple(binder.over for binder in binders)
    written = identifiers_in((node.arguments, node.keywords, node.quantifier.conditions, ranges))
    letters_read = frozenset().union(*map(letters_in, arguments))
    keys_read = [Key(letter) for letter in letters_read]
    for binder, letter in zip(binders, bound, strict=True):
        name = binder.letter.name
        if name in written or letter in letters_read:
            continue
        for sibling in namespace.sets[letter.set].letters:
            if sibling in written and outer.meanings.get(sibling) in keys_read:
                message = f"this runs over `{name}`, but what it reads is indexed by `{sibling}`"
                hint = f"Write `{name}` in place of `{sibling}`. "
                hint += "To count the same value for each, multiply it by `sum(1 for ...)`."
                raise ModelError(message, node.span, hint)


def with_implied_binders(node: ast.Call, scope: Scope, resolver: ExpressionResolver) -> ast.Call:
    """Rewrites `rank(x[f])` as `rank(x[f] for f in firm)`, with a `for` for each letter that the argument reads."""
    check_argument_count(node, 1)
    letters_read = letters_in(resolver.resolve(node.arguments[0], scope))
    binders = tuple(
        ast.Binder(node.span, ast.Name(node.span, (name,)), ast.Name(node.span, (letter.set,)))
        for letter in scope.axes
        for name, meaning in scope.meanings.items()
        if letter in letters_read and meaning == Key(letter)
    )
    return replace(node, quantifier=ast.Quantifier(binders))


def _rank_of_current_element(node: ast.Call, ranking: Reduce, sample: ReductionElements, outer: Scope) -> Expr:
    """Returns the template for the rank of the element that the surrounding statement is about.

    In `report place[f] = rank(x[g] for g in s)`, that element is `f`. For each `for` of the call `node`, it is what the
    same letter means in the `outer` scope, or else the last letter of the same set there. `ranking` is the reduction
    that ranks the elements `sample`. The result is absent where the element is not among them.
    """
    current: dict[IndexLetter, Index] = {}
    for binder, letter in zip(node.quantifier.binders, sample.bound_letters, strict=True):
        meanings = [outer.meanings.get(binder.letter.name), *reversed(list(outer.meanings.values()))]
        elements = [key.indices[0] for key in meanings if isinstance(key, Key) and key.indices[0].set == letter.set]
        if not elements:
            hint = "Use it in a statement over the same set: `report place[f] = rank(x[g] for g in s)`."
            raise ModelError(f"nothing says which {letter.set} to give the rank of", node.span, hint)
        current[letter] = elements[0]
    is_ranked = substitute_indices(all_of(*sample.conditions), current)
    return if_else(is_ranked, Reduce(ranking.body, (*ranking.indices, *current.values())), absent_value("rank"))


def build_listed_ces(node: ast.Call, arguments: list[Expr], namespace: Namespace) -> Expr:
    """Returns the template for `ces(rho, a, K, 1 - a, L)`, which has no `for`, from its resolved arguments."""
    if len(arguments) < 3 or len(arguments) % 2 == 0:
        hint = "Write `ces(rho, a, K, 1 - a, L)`, or over a set `ces(rho, weight[f], x[f] for f in SET)`."
        raise ModelError("`ces` takes `rho`, and then a weight and a value for each input", node.span, hint)
    rho, weights, inputs = arguments[0], arguments[1::2], arguments[2::2]
    _check_ces(node, rho, (), namespace)
    return ces(rho, listed_mean(weights, inputs, partial(_reads_only_parameters, namespace)))


def _check_ces(node: ast.Call, rho: Expr, bound: tuple[IndexLetter, ...], namespace: Namespace) -> None:
    """Raises `ModelError` if `rho` is infinite or varies over the inputs, or if the inputs are a continuum.

    `node` is the call of `ces`. `bound` holds the letters of its `for`s, and is empty if it lists its inputs.
    """
    if rho.is_infinite:
        message, hint = INFINITE_RHO_ERROR
        raise ModelError(message, node.arguments[0].span, hint)
    if not letters_in(rho).isdisjoint(bound):
        hint = "`rho` comes first: `ces(rho, weight[f], x[f] for f in SET)`."
        raise ModelError("the `rho` of `ces` cannot vary over its inputs", node.arguments[0].span, hint)
    if any(namespace.is_continuum(letter.set) for letter in bound):
        hint = "Write it as `sum(x[f]^rho for ...)^(1 / rho)`."
        raise ModelError("`ces` cannot run over a continuum", node.span, hint)


def _reads_only_parameters(namespace: Namespace, expression: Expr) -> bool:
    return all(namespace.is_declared_as(name, ast.Parameter) for name in names_in(expression))
