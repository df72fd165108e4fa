"""States what is to be solved: equations, and the variables and freed parameters that they determine."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import find_selected_rows
from hfdsl.errors import ModelError, pluralize, quote_names
from hfdsl.model.ir.inlining import CircularFormulaError, FormulaInliner
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import STORED_VERSION, Expr, Ref, absent_value, all_of, any_of, assigned_condition, if_else
from hfdsl.model.ir.rewrite import has_any, names_in
from hfdsl.model.ir.statements import Calibration, Equation, Quantity

# Problems are kept for this many pairs of a model and a fitting block, which is more than most studies have.
_MAX_POSED = 128


@dataclass(frozen=True, eq=False)
class Problem:
    """A system of templates to be solved.

    Attributes:
        equations: The equations, with every formula that depends on an unknown inlined.
        unknowns: The variables and freed parameters by name. A freed parameter's domain holds only its freed cells.
        switches: The names of the parameters that may turn rows off after compiling.
        observed: Equations whose residuals are compiled so that they can be read, but are not driven to zero.
    """

    equations: tuple[Equation, ...]
    unknowns: dict[str, Quantity]
    switches: frozenset[str] = frozenset()
    observed: tuple[Equation, ...] = ()

    @property
    def is_equilibrium(self) -> bool:
        """Whether this solves for the model's variables. It is false only if all the unknowns are freed parameters."""
        return not self.unknowns or any(unknown.role == "var" for unknown in self.unknowns.values())

    @property
    def statements(self) -> list[Equation | Quantity]:
        """The equations and then the unknowns."""
        return [*self.equations, *self.unknowns.values()]

    @cached_property
    def key(self) -> Hashable:
        """A value that is equal for problems with equal templates, even if they come from different models."""
        equations = tuple((x.left, x.right, x.domain, x.relation) for x in (*self.equations, *self.observed))
        unknowns = tuple((name, x.domain, x.bounds) for name, x in self.unknowns.items())
        # Unlike a tuple, a frozenset computes its hash only once.
        return frozenset([(equations, len(self.observed), unknowns, self.switches)])

    @cached_property
    def names(self) -> set[str]:
        """The names that the equations read, leaving out any that cancel between the two sides."""
        return _names_in_equations(self.equations)

    def depends_on_unknowns(self, expression: Expr) -> bool:
        """Returns whether the expression reads an unknown or a switch, and so cannot be computed from data alone."""
        names = names_in(expression)
        return has_any(names, self.unknowns) or not names.isdisjoint(self.switches)


def pose_problem(economy: Economy, calibration: Calibration | None = None) -> Problem:
    """Returns the equilibrium problem, with a calibration's matches and freed parameters added if one is given.

    If the matches read no variable, the problem has only them and the freed parameters.

    Raises:
        ModelError: A formula that depends on a freed parameter is defined in terms of itself.
    """
    dependents, problems = _posed_problems(economy.model, calibration)
    key = tuple((economy.given_value(name) is None, economy.follows_formula(name)) for name in dependents)
    if key not in problems:
        problems[key] = _pose_anew(economy, calibration)
    return problems[key]


@lru_cache(_MAX_POSED)
def _posed_problems(model: CheckedModel, calibration: Calibration | None) -> tuple[list[str], dict[Hashable, Problem]]:
    """Returns the parameters whose formulas may have to be inlined, and a cache of the problems that have been posed.

    All that a problem takes from an economy is whether each of those parameters is given, and follows its formula.
    """
    reads = {x.name: names_in(x.value) for x in model.quantities_with_role("param") if x.value is not None}
    changing = {x.name for x in model.quantities_with_role("var")}
    changing.update(selection.name for selection in (calibration.free if calibration else ()))
    while reached := {name for name, read in reads.items() if name not in changing and not changing.isdisjoint(read)}:
        changing |= reached
    return [name for name, read in reads.items() if read and name in changing], {}


def _pose_anew(economy: Economy, calibration: Calibration | None) -> Problem:
    model, selections = economy.model, calibration.free if calibration else ()
    variables = {quantity.name: quantity for quantity in model.quantities_with_role("var")}
    freed: dict[str, Quantity] = {}
    freed_conditions: dict[str, Expr] = {}
    definitions = {x.name: x.value for x in model.quantities_with_role("let") if x.is_internal and x.value is not None}
    for name in dict.fromkeys(selection.name for selection in selections):
        quantity = model.quantities[name]
        conditions = (selection.condition for selection in selections if selection.name == name)
        is_freed = freed_conditions[name] = any_of(*conditions)
        freed[name] = replace(quantity, domain=quantity.domain.with_conditions(is_freed))
        if quantity.value is not None and names_in(quantity.value) and economy.follows_formula(name):
            if_not_freed = _unless_assigned(economy, quantity, quantity.value)
        else:
            if_not_freed = Ref(name, quantity.domain.letters, STORED_VERSION)
        # The inliner reads a freed cell from the unknown, so the definition matters only in the other cells.
        definitions[name] = if_else(is_freed, 0, if_not_freed)
    unknowns = variables | freed
    definitions.update(find_dependent_formulas(economy, set(unknowns)))
    inliner = FormulaInliner(model, definitions, freed_conditions)

    def inline_definitions(expression: Expr) -> Expr:
        try:
            return inliner.expand(expression)
        except CircularFormulaError as error:
            name, span = error.quantity.name, error.quantity.origin.span
            hint = "A formula in its own lags cannot follow a freed value: make it a `var` with an equation."
            raise ModelError(f"`{name}` is defined in terms of itself", span, hint) from None

    matches = tuple(match.map_sides(inline_definitions) for match in calibration.matches) if calibration else ()
    if matches and _names_in_equations(matches) & unknowns.keys() <= freed.keys():
        return Problem(matches, freed)
    return Problem((*(equation.map_sides(inline_definitions) for equation in model.equations), *matches), unknowns)


def _names_in_equations(equations: Iterable[Equation]) -> set[str]:
    """Returns the names that the equations read, leaving out any that cancel between the two sides."""
    return {name for equation in equations for name in names_in(equation.residual)}


def find_dependent_formulas(economy: Economy, unknown: set[str]) -> dict[str, Expr]:
    """Returns, by name, the formula of each parameter that depends on one of the `unknown` names, directly or not.

    Such a parameter changes during a solve, so its formula must be inlined in place of its stored values. A formula
    keeps the cells that have been set or fitted, and is absent outside the parameter's domain.
    """
    parameters = economy.model.quantities_with_role("param")
    formulas: dict[str, Expr] = {}
    changing = set(unknown)
    while reached := _select_formulas_reading(economy, [x for x in parameters if x.name not in changing], changing):
        for parameter, formula in reached.items():
            name, exists = parameter.name, all_of(*parameter.domain.conditions)
            formulas[name] = if_else(exists, _unless_assigned(economy, parameter, formula), absent_value(name))
            changing.add(name)
    return formulas


def _select_formulas_reading(economy: Economy, parameters: Iterable[Quantity], names: set[str]) -> dict[Quantity, Expr]:
    """Maps each of the `parameters` whose formula directly reads one of the `names` to that formula.

    A parameter is left out if all its cells have been set or fitted, since its formula is then unused.
    """
    formulas = {x: x.value for x in parameters if x.value is not None and names_in(x.value) & names}
    return {parameter: formula for parameter, formula in formulas.items() if economy.follows_formula(parameter.name)}


def _unless_assigned(economy: Economy, parameter: Quantity, formula: Expr) -> Expr:
    """Returns an expression that equals `formula`, except in the cells of `parameter` that were set or fitted.

    In those cells the expression reads the parameter's stored value.
    """
    if parameter.name not in economy.given:
        return formula
    stored = Ref(parameter.name, parameter.domain.letters, STORED_VERSION)
    return if_else(assigned_condition(parameter.ref), stored, formula)


def find_freed_with_dependent_formulas(economy: Economy, freed: Collection[str]) -> list[Quantity]:
    """Returns those of the `freed` parameters whose own formula depends on a freed value.

    The cells of such a parameter that are not freed follow its formula, and so change during a solve too.
    """
    changing = {*freed, *find_dependent_formulas(economy, set(freed))}
    parameters = (economy.model.quantities[name] for name in freed)
    return list(_select_formulas_reading(economy, parameters, changing))


def _count_rows(economy: Economy, statement: Equation | Quantity) -> int:
    with statement.origin.error_location():
        return economy.frame(statement.domain).size


def check_square(economy: Economy) -> int:
    """Checks that the model has as many equations as unknowns, counted row by row, and returns that number.

    Raises:
        ModelError: The two counts differ, or some variable is in no equation.
    """
    model = economy.model
    equation_sizes = {equation: _count_rows(economy, equation) for equation in model.equations}
    variable_sizes = {variable: _count_rows(economy, variable) for variable in model.quantities_with_role("var")}
    equation_count, unknown_count = sum(equation_sizes.values()), sum(variable_sizes.values())
    used = pose_problem(economy).names
    unused = [variable for variable, size in variable_sizes.items() if size and variable.name not in used]
    if equation_count == unknown_count and not unused:
        return equation_count
    message = f"the model has {pluralize(equation_count, 'equation')} for {pluralize(unknown_count, 'unknown')}"
    if unused:
        hint = "Add the equation that determines it, or declare it with `param`."
        raise ModelError(f"{message}; `{unused[0].name}` is in none of them", unused[0].origin.span, hint)
    raise _not_square_error(message, equation_sizes, variable_sizes)


def _not_square_error(
    message: str, equation_sizes: Mapping[Equation, int], variable_sizes: Mapping[Quantity, int]
) -> ModelError:
    """Returns the error, with the text `message`, for a model with too many or too few equations.

    `equation_sizes` and `variable_sizes` give the number of rows of each equation and variable. The error's hint lists
    each combination of index sets, such as firm and year, for which the two counts differ.
    """

    def sets_of(statement: Equation | Quantity) -> tuple[str, ...]:
        return tuple(sorted(statement.domain.sets))

    surplus: Counter[tuple[str, ...]] = Counter()
    for equation, size in equation_sizes.items():
        surplus[sets_of(equation)] += size
    for variable, size in variable_sizes.items():
        surplus[sets_of(variable)] -= size
    has_too_many, lines, span = surplus.total() > 0, [], None
    for sets in (sets for sets, count in surplus.items() if count):
        equations = [equation for equation in equation_sizes if sets_of(equation) == sets]
        variables = [variable for variable in variable_sizes if sets_of(variable) == sets]
        heading = f"By {' and '.join(sets)}" if sets else "Without an index"
        labels = ", ".join(equation.origin.label for equation in equations) or "none"
        equation_count = pluralize(sum(equation_sizes[x] for x in equations), "equation")
        unknown_count = pluralize(sum(variable_sizes[x] for x in variables), "unknown")
        names = quote_names(variable.name for variable in variables)
        lines.append(f"{heading}: {equation_count} ({labels}) for {unknown_count} ({names}).")
        if (surplus[sets] > 0) == has_too_many:
            span = (equations[-1] if has_too_many else variables[-1]).origin.span
    advice = (
        "Remove an equation or add a `var`. By Walras' law, one market-clearing condition follows from the rest."
        if has_too_many
        else "Add an equation, such as a market-clearing condition or a numeraire, or turn a `var` into a `param`."
    )
    return ModelError(message, span, "\n".join([*lines, advice]))


def check_calibration_counts(economy: Economy, calibration: Calibration, smooth: bool) -> int:
    """Checks that `calibration` has as many matches as freed values, counted row by row, and returns that number.

    `smooth` says that the calibration is solved as one system of equations. A freed parameter then has no effect unless
    it appears in an equation or a match.

    Raises:
        ModelError: The two counts differ, or `smooth` is true and a freed parameter is in no equation or match.
    """
    freed_cells: dict[str, set[int]] = {}
    for selection in calibration.free:
        freed_cells.setdefault(selection.name, set()).update(find_selected_rows(economy, selection).tolist())
    problem = pose_problem(economy, calibration)
    match_sizes = {match: _count_rows(economy, match) for match in calibration.matches}
    match_count, freed_count = sum(match_sizes.values()), sum(map(len, freed_cells.values()))
    if match_count != freed_count:
        counts = f"{pluralize(match_count, 'match', 'matches')} for {pluralize(freed_count, 'freed value')}"
        frees = ", ".join(f"{len(cells):,} of `{name}`" for name, cells in freed_cells.items())
        matches = ", ".join(f"{size:,} on line {match.origin.span.line}" for match, size in match_sizes.items())
        hint = f"It frees {frees or 'nothing'}, and matches {matches or 'nothing'}. Make the two equal."
        raise ModelError(f"{calibration.origin.label} has {counts}", calibration.origin.span, hint)
    for selection in calibration.free:
        if selection.name not in problem.names and smooth:
            raise ModelError(f"`{selection.name}` is freed, but no equation or match holds it", selection.origin.span)
    return match_count
