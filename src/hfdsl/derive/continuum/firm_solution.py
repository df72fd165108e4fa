"""Solves one firm's equations for its variables, as formulas in its draws and the aggregates.

It is symbolic elimination: one equation is solved for one variable, and the formula is substituted into the rest.

Inequality constraints are met by enumerating which of them bind. A variable takes its formula without a constraint
where those formulas meet it, and else its formula on the constraint. That is the solution of any concave problem.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache

import sympy

from hfdsl.derive.symbolic.linear_systems import cancel_fraction
from hfdsl.errors import ModelError, quote_names
from hfdsl.model.ir.algebra import divide, is_undefined, negate, raise_to
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Expr, Leaf, Op, Ref, children, if_else, is_op
from hfdsl.model.ir.rewrite import all_leaves, inline_references, map_leaves, names_in, outer_leaves, substitute_indices
from hfdsl.model.ir.statements import Domain, Equation, Quantity, Requirement
from .expansion import Expansion, polynomial_expression

# The ways to solve an equation for a variable, best first. A later one is more likely to divide by zero.
_IS_ZERO, _BY_NUMERIC_POWER, _BY_SYMBOLIC_POWER, _BY_LINEARITY, _BY_INVERSION = range(5)
# Each inequality doubles the number of symbolic solves, and adds a cutoff to every integral.
_MAX_INEQUALITIES = 4


class FirmSolver:
    """Finds the formulas of a continuum's variables, with a branch for each constraint that may bind.

    Args:
        variables: The variables to solve for.
        is_exponential: Says whether a formula is one exponential of the draws, so that it never reaches zero.

    Attributes:
        must_not_bind: For each constraint whose binding case has no formula, the requirement that no firm violates it.
    """

    def __init__(
        self, model: CheckedModel, variables: Sequence[Quantity], is_exponential: Callable[[Expr], bool]
    ) -> None:
        self._model, self._variables, self._is_exponential = model, variables, is_exponential
        self.must_not_bind: dict[Equation, Requirement] = {}

    def solve(self, equations: list[Equation], inequalities: Sequence[Sequence[Equation]]) -> dict[str, Expr]:
        """Solves the `equations` and `inequalities`, and returns each variable's formula in its declared letters.

        Each inequality is given as a pair of equations. The first says that it binds, and has its larger side on the
        left. The second says that its multiplier is zero. Both cases are solved recursively, and are joined by an `if`.
        An inequality whose binding case has no formula is recorded in `must_not_bind` instead.

        Raises a `ModelError` if there are too many inequalities, or if no formulas are found with all of them slack.
        """
        if not inequalities:
            return _solve_by_elimination(equations, self._variables, self._model)
        (binding, slack), *remaining = inequalities
        if len(inequalities) > _MAX_INEQUALITIES:
            message = f"a firm of a continuum can face at most {_MAX_INEQUALITIES} inequalities"
            raise ModelError(message, binding.origin.span, "Use a sample: `count n mass J / n`.")
        interior = self.solve([*equations, slack], remaining)
        larger, smaller = (inline_formulas(side, interior, self._model) for side in (binding.left, binding.right))
        # No firm reaches zero along an exponential, and the formulas at zero may have no value.
        if not (smaller == ZERO and self._is_exponential(larger)):
            with suppress(ModelError):
                corner, is_slack = self.solve([*equations, binding], remaining), Op(">=", larger, smaller)
                if not any(map(is_undefined, corner.values())):
                    return interior | {
                        name: if_else(self._in_letters_of(name, is_slack, binding.domain), formula, corner[name])
                        for name, formula in interior.items()
                        if formula != corner[name]
                    }
        message = (
            "this inequality binds for some firms of the continuum, and no formula was found for them: use a sample"
        )
        condition = Op(">=", binding.left, binding.right)
        self.must_not_bind[binding] = Requirement(condition, binding.domain, message, binding.origin)
        return interior

    def _in_letters_of(self, name: str, test: Expr, domain: Domain) -> Expr:
        """Rewrites `test` from the letters of `domain` to those of the variable `name`, matching letters by set.

        Raises a `ModelError` if a letter of `domain` has no unique match.
        """
        target = self._model.domain_of(name)
        if any(target.sets.count(set_name) != 1 or domain.sets.count(set_name) != 1 for set_name in domain.sets):
            raise ModelError(f"the constraint's indices do not say which `{name}` it binds")
        return domain.instantiate(test, (target.letters[target.sets.index(set_name)] for set_name in domain.sets))


def _solve_by_elimination(
    equations: Sequence[Equation], variables: Sequence[Quantity], model: CheckedModel
) -> dict[str, Expr]:
    """Solves the `equations`, and returns each variable's formula in its declared letters, free of the others.

    Each step solves one equation for one variable. It picks the pair with the safest way of solving, by the ranking at
    the top of the module. Ties go to the equation with the fewest unknowns.

    Raises:
        ModelError: If a variable has no formula that can be found, or an equation is left over.
    """
    unknowns = {variable.name: variable for variable in variables}
    formulas: dict[str, Expr] = {}
    residuals = {equation: _expose_unknowns(equation.residual, unknowns) for equation in equations}
    while unknowns or residuals:
        options = []
        for equation, residual in residuals.items():
            for ref in _solvable_references(residual, equation, unknowns, model):
                if solution := _solve_for(residual, ref):
                    way, formula = solution
                    options.append(((way, len(names_in(residual) & unknowns.keys())), equation, ref, formula))
        if not options:
            raise _no_formula_error(list(residuals), list(unknowns.values()))
        _, equation, ref, formula = min(options, key=lambda option: option[0])
        letters = unknowns.pop(ref.target).domain.letters
        solved = {ref.target: substitute_indices(formula, dict(zip(ref.indices, letters, strict=True)))}
        del residuals[equation]
        residuals = {equation: inline_formulas(residual, solved, model) for equation, residual in residuals.items()}
        formulas = {name: inline_formulas(formula, solved, model) for name, formula in formulas.items()} | solved
    return formulas


def inline_formulas(expression: Expr, formulas: Mapping[str, Expr], model: CheckedModel) -> Expr:
    """Replaces each reference to one of the named quantities by its formula, which is in that quantity's letters."""
    return inline_references(
        expression, formulas, lambda ref: model.domain_of(ref.target).instantiate(formulas[ref.target], ref.indices)
    )


def _expose_unknowns(expression: Expr, unknowns: Collection[str]) -> Expr:
    """Unwraps the opaque leaves that hold an unknown, so that SymPy can see it."""

    @cache
    def unwrap(leaf: Leaf) -> Expr:
        is_hiding = is_op(leaf, OPAQUE) and not names_in(leaf).isdisjoint(unknowns)
        return map_leaves(leaf.operands[0], unwrap) if is_hiding else leaf

    return map_leaves(expression, unwrap)


def _solvable_references(
    residual: Expr, equation: Equation, unknowns: Collection[str], model: CheckedModel
) -> list[Ref]:
    """Returns the references to `unknowns` for which `equation` could be solved, giving a formula for every cell.

    `residual` is the equation's `left - right`, after the substitutions so far. An unknown qualifies if it appears in
    no sum or operation such as `if`, and is always indexed by exactly the equation's letters. The equation must also
    hold wherever the unknown exists.
    """
    refs = [x for x in all_leaves(residual) if isinstance(x, Ref) and x.target in unknowns and not x.version]
    hidden = {name for leaf in outer_leaves(residual) if not isinstance(leaf, Ref) for name in names_in(leaf)}
    solvable = []
    for ref in refs:
        stands_alone = ref.target not in hidden and sum(x.target == ref.target for x in refs) == 1
        if stands_alone and sorted(ref.indices, key=str) == sorted(equation.domain.letters, key=str):
            domain = model.domain_of(ref.target)
            if {domain.instantiate(x, ref.indices) for x in domain.conditions}.issuperset(equation.domain.conditions):
                solvable.append(ref)
    return solvable


def _solve_for(residual: Expr, ref: Ref) -> tuple[int, Expr] | None:
    """Solves `residual = 0` for `ref`. Returns the rank of the method used and the formula, or None on failure.

    The rank is one of `_IS_ZERO` to `_BY_INVERSION`. A lower one is less likely to divide by zero.
    """
    if residual in (ref, -ref):
        # From any other equation, a slack constraint's multiplier would be zero only to within rounding.
        return _IS_ZERO, ZERO
    log_x = Op("log of", ref)
    two_terms = Expansion([log_x]).exponential_plus_constant(residual.xreplace({ref: sympy.exp(log_x)}))
    if two_terms and two_terms.constant != ZERO and two_terms.exponent:
        # a x^p + b = 0 gives x = (-b / a)^(1 / p).
        power = polynomial_expression(two_terms.exponent) / log_x
        way = _BY_NUMERIC_POWER if power.is_Number else _BY_SYMBOLIC_POWER
        return way, raise_to(divide(negate(two_terms.constant), two_terms.scale), divide(ONE, power))
    numerator, _ = sympy.fraction(cancel_fraction(residual))
    if (linear := Expansion([ref]).linear_form(numerator)) and ref in linear:
        return _BY_LINEARITY, -linear.get(ONE, ZERO) / linear[ref]
    formula = _isolate(residual, ZERO, ref)
    return None if formula is None else (_BY_INVERSION, formula)


def _isolate(expression: Expr, value: Expr, ref: Ref) -> Expr | None:
    """Solves `expression = value` for `ref`, by inverting one operation at a time.

    Returns None if `ref` appears more than once, or if an operation around it, such as a square, has no unique inverse.
    """
    if expression == ref:
        return value
    varying = [child for child in children(expression) if child.has(ref)]
    if len(varying) != 1:
        return None
    inner, constants = varying[0], [child for child in children(expression) if not child.has(ref)]
    match expression:
        case sympy.Add():
            return _isolate(inner, value - sympy.Add(*constants), ref)
        case sympy.Mul():
            return _isolate(inner, value / sympy.Mul(*constants), ref)
        case sympy.exp():
            return _isolate(inner, sympy.log(value), ref)
        case sympy.log():
            return _isolate(inner, sympy.exp(value), ref)
        case sympy.Pow() if inner == expression.exp:
            return _isolate(inner, sympy.log(value) / sympy.log(expression.base), ref)
        case sympy.Pow() if not (expression.exp.is_Number and expression.exp % 2 == 0):
            return _isolate(inner, value ** (1 / expression.exp), ref)
    return None


def _no_formula_error(equations: list[Equation], unknowns: list[Quantity]) -> ModelError:
    """Returns the error for the equations and unknowns that are left when elimination can go no further."""
    if not unknowns:
        message = "this equation holds for each firm of a continuum, but determines none of its variables"
        return ModelError(message, equations[0].origin.span)
    names = quote_names(unknown.name for unknown in unknowns)
    message = f"on a continuum a firm's variables need formulas, and none was found for {names}"
    hint = (
        "A firm's problem must have an explicit solution. "
        "One is found for products of powers, for linear equations, and\n"
        "for a variable that stands once. Otherwise write it as a `let`, or use a sample: `count n mass J / n`."
    )
    return ModelError(message, (equations[0] if equations else unknowns[0]).origin.span, hint)
