"""What is to be solved: equations, and the variables and freed parameters that they determine."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache

from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import selected
from hfdsl.errors import ModelError, counted, listing
from hfdsl.model.ir.model import Calibration, Equation, Model, Quantity
from hfdsl.model.ir.nodes import STORED, ZERO, Expr, Ref, absent, all_of, any_of, choice, is_assigned
from hfdsl.model.ir.rewrite import inline, names_in


@dataclass(frozen=True, eq=False)
class Problem:
    """The `switches` are parameters that may turn rows off after compiling. `observed` equations are computed, not imposed."""

    equations: tuple[Equation, ...]
    unknowns: dict[str, Quantity]
    switches: frozenset[str] = frozenset()
    observed: tuple[Equation, ...] = ()

    @property
    def is_equilibrium(self) -> bool:
        return not self.unknowns or any(unknown.role == "var" for unknown in self.unknowns.values())

    @property
    def statements(self) -> list[Equation | Quantity]:
        return [*self.equations, *self.unknowns.values()]

    def moves(self, expression: Expr) -> bool:
        read = names_in(expression)
        return not (read.isdisjoint(self.unknowns) and read.isdisjoint(self.switches))


def pose(economy: Economy, calibration: Calibration | None = None) -> Problem:
    """The equilibrium, with a calibration's matches and freed parameters if one is given."""
    model = economy.model
    unknowns = {quantity.name: quantity for quantity in model.quantities_with_role("var")}
    # For each freed parameter: which cells are freed, and what the others are.
    others: dict[str, tuple[Expr, Expr]] = {}
    definitions = {quantity.name: quantity.value for quantity in model.quantities_with_role("let") if quantity.internal}
    for name in dict.fromkeys(selection.name for selection in calibration.free) if calibration else ():
        quantity = model.quantities[name]
        freed = any_of(*(selection.condition for selection in calibration.free if selection.name == name))  # type: ignore[union-attr]
        unknowns[name] = replace(quantity, domain=quantity.domain.where(freed))
        follows = quantity.value is not None and names_in(quantity.value) and economy.follows(name)
        others[name] = freed, _formula(economy, quantity) if follows else Ref(name, quantity.domain.letters, STORED)
        definitions[name] = quantity.ref
    definitions.update(following(economy, set(unknowns)))
    opening: list[str] = []

    @cache
    def definition(name: str) -> Expr:
        if name in opening:
            hint = "A formula in its own lags cannot follow a freed value: make it a `var` with an equation."
            raise ModelError(f"`{name}` is defined in terms of itself", model.quantities[name].origin.span, hint)
        opening.append(name)
        if name in others:
            return choice(others[name][0], definitions[name], opened(choice(others[name][0], ZERO, others[name][1])))
        return opened(definitions[name])

    def opened(expression: Expr) -> Expr:
        return inline(
            expression, definitions, lambda ref: model.domain_of(ref.target).at(definition(ref.target), ref.indices)
        )

    matches = tuple(match.mapped(opened) for match in calibration.matches) if calibration else ()
    freed_only = {name: unknowns[name] for name in others}
    if matches and all(names_in(match.left - match.right) & unknowns.keys() <= freed_only.keys() for match in matches):
        # A stage that reads no variable needs no equilibrium.
        return Problem(matches, freed_only)
    return Problem((*(equation.mapped(opened) for equation in model.equations), *matches), unknowns)


def following(economy: Economy, unknown: set[str]) -> dict[str, Expr]:
    """The formulas of the parameters that move with an unknown one."""
    found: dict[str, Expr] = {}
    formulas = [x for x in economy.model.quantities_with_role("param") if x.value is not None]
    moving = set(unknown)
    while new := [
        x for x in formulas if x.name not in moving and names_in(x.value) & moving and economy.follows(x.name)
    ]:
        found.update({x.name: choice(all_of(*x.domain.conditions), _formula(economy, x), absent(x.name)) for x in new})
        moving.update(found)
    return found


def _formula(economy: Economy, parameter: Quantity) -> Expr:
    """The parameter's formula, but for the cells that have been set or fitted."""
    if parameter.name not in economy.given:
        return parameter.value
    return choice(is_assigned(parameter.ref), Ref(parameter.name, parameter.domain.letters, STORED), parameter.value)


def tied_to_freed(economy: Economy, freed: Collection[str]) -> list[Quantity]:
    """The freed parameters whose formula moves with a freed value. Their cells that are not freed follow it."""
    moving = {*freed, *following(economy, set(freed))}
    parameters = (economy.model.quantities[name] for name in freed)
    return [x for x in parameters if x.value is not None and names_in(x.value) & moving and economy.follows(x.name)]


def sizes(economy: Economy, parts: list[Equation] | list[Quantity]) -> list[int]:
    found = []
    for part in parts:
        with part.origin.error_location():
            found.append(economy.frame(part.domain).size)
    return found


def check_square(economy: Economy) -> int:
    """The number of equations, which must be that of the unknowns."""
    model = economy.model
    equations, variables = list(model.equations), model.quantities_with_role("var")
    rows, columns = sizes(economy, equations), sizes(economy, variables)
    used = frozenset().union(*(names_in(equation.left - equation.right) for equation in pose(economy).equations))
    unused = [variable for variable, size in zip(variables, columns, strict=True) if size and variable.name not in used]
    if sum(rows) == sum(columns) and not unused:
        return sum(rows)
    message = f"the model has {counted(sum(rows), 'equation')} for {counted(sum(columns), 'unknown')}"
    if unused:
        hint = "Add the equation that determines it, or declare it with `param`."
        raise ModelError(f"{message}; `{unused[0].name}` is in none of them", unused[0].origin.span, hint)
    raise _not_square(model, message, [*zip(equations, rows, strict=True)], [*zip(variables, columns, strict=True)])


def _not_square(
    model: Model, message: str, rows: list[tuple[Equation, int]], columns: list[tuple[Quantity, int]]
) -> ModelError:
    """Compares the two counts set by set, and points at the sets where they differ."""
    excess: Counter[tuple[str, ...]] = Counter()
    for equation, size in rows:
        excess[tuple(sorted(equation.domain.sets))] += size
    for variable, size in columns:
        excess[tuple(sorted(variable.domain.sets))] -= size
    too_many, lines, span = excess.total() > 0, [], None
    for sets in [sets for sets, count in excess.items() if count]:
        equations = [row for row in rows if tuple(sorted(row[0].domain.sets)) == sets]
        variables = [column for column in columns if tuple(sorted(column[0].domain.sets)) == sets]
        by = f"By {' and '.join(sets)}" if sets else "Without an index"
        labels = ", ".join(equation.origin.label for equation, _ in equations) or "none"
        lines.append(
            f"{by}: {counted(sum(size for _, size in equations), 'equation')} ({labels}) "
            f"for {counted(sum(size for _, size in variables), 'unknown')} ({listing(x.name for x, _ in variables)})."
        )
        if (excess[sets] > 0) == too_many:
            span = (equations if too_many else variables)[-1][0].origin.span
    if too_many:
        advice = (
            "Remove an equation or add a `var`. By Walras' law, one market-clearing condition follows from the rest."
        )
    else:
        advice = "Add an equation, such as a market-clearing condition or a numeraire, or turn a `var` into a `param`."
    return ModelError(message, span, "\n".join([*lines, advice]))


def check_calibration(economy: Economy, calibration: Calibration, smooth: bool) -> int:
    """The number of matches, which must be that of the freed values."""
    freed: dict[str, set[int]] = {}
    for selection in calibration.free:
        freed.setdefault(selection.name, set()).update(selected(economy, selection).tolist())
    problem, matches = pose(economy, calibration), sizes(economy, list(calibration.matches))
    if sum(matches) != sum(map(len, freed.values())):
        message = f"{calibration.origin.label} has {counted(sum(matches), 'match', 'matches')} for {counted(sum(map(len, freed.values())), 'freed value')}"
        each = [f"{len(rows):,} of `{name}`" for name, rows in freed.items()]
        matched = [
            f"{size:,} on line {x.origin.span.line}" for x, size in zip(calibration.matches, matches, strict=True)
        ]
        hint = f"It frees {', '.join(each) or 'nothing'}, and matches {', '.join(matched) or 'nothing'}. Make the two equal."
        raise ModelError(message, calibration.origin.span, hint)
    used = frozenset().union(*(names_in(equation.left - equation.right) for equation in problem.equations))
    for selection in calibration.free:
        if selection.name not in used and smooth:
            raise ModelError(f"`{selection.name}` is freed, but no equation or match holds it", selection.origin.span)
    return sum(matches)
