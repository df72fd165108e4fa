"""Decides what moves when a decision maker deviates: its choices, and what its conduct lets respond in each market.

*Conduct* is what a firm assumes about its market: competitive, monopolistic, Cournot or Bertrand. A *cell* is one entry
of a variable, such as `p[3]`. A *released* cell may respond to the deviation, unless the conduct *holds* it fixed.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.system import MIN_SCALE, ProblemVariables, VariableRole
from hfdsl.model.analysis.decisions import Participation, market_row_ref
from hfdsl.model.analysis.separability import find_matching_index, find_references
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Parent, Reduce, ReductionBody, Ref
from hfdsl.model.ir.rewrite import (
    all_leaves,
    letters_in_index,
    names_in,
    open_reduction,
    outer_leaves,
    substitute_in_index,
)
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import HOLDS_PRICE_SUFFIX, Domain, Equation, Market
from hfdsl.model.ir.visits import once_per_leaf, once_per_traversal
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from hfdsl.syntax.keywords import PRICE_CONDUCTS
from .decision_makers import MarketBehavior, find_conduct_branches, find_separating_indices, is_traded, locate_chooser
from .grounding import MovingCells, TapedSystemBuilder
from .rows import DECISION_MAKER

# The indices that name one firm: one for each letter of its `maximize` statement.
_FirmIndices = tuple[Index, ...]
# A value this close to a closed bound, relative to its scale, is on it. The solver leaves no more than rounding there.
_ON_BOUND_TOLERANCE = 1e-11
# The solver's weight on holding a rival's price counts as zero up to this, which allows for the solver's error.
_HOLDS_PRICE_TOLERANCE = 1e-9
# What can be negative, such as a rate of tax, may be near zero by chance. This scale lets the scan reach about 1.
_MIN_SIGNED_SCALE = 0.1
# A cell in levels below this share of its variable's mean size is as good as zero, so its own size is no scale.
_MIN_RELATIVE_SCALE = 1e-6
# A mean size below this may be the solver's error in a variable that is zero everywhere. The scale is then 1.
_MIN_MEAN_SIZE = 1e-9


class SmallFirm:
    """The part of a market that belongs to one monopolistic firm, which is too small to move any sum over firms.

    Starting from its price, quantity and other choices, an equation is the firm's if it reads one of the firm's
    variables, and a variable is the firm's if it stands in one of those equations with the firm's indices.

    Attributes:
        variables: For the name of each of the firm's variables, the firm's indices in that variable's letters.
        equations: For each of the firm's equations, the firm's indices in that equation's letters.
    """

    def __init__(self, participation: Participation, model: CheckedModel) -> None:
        self._market = market = participation.market
        self._model = model
        self.variables: dict[str, _FirmIndices] = {}
        self.equations: dict[Equation, _FirmIndices] = {}
        for name in (market.quantity.target, market.price.target, *(x.ref.target for x in participation.choices)):
            self._add_if_indexed_by_firm(market_row_ref(name, market), participation.decision_maker)
        while new_equations := self._find_new_equations():
            self.equations.update(new_equations)
            for equation, firm in new_equations.items():
                for ref, _ in find_references(equation.left - equation.right, market.variables, {}):
                    self._add_if_indexed_by_firm(ref, firm)

    def _add_if_indexed_by_firm(self, ref: Ref, firm: _FirmIndices) -> None:
        """Adds the variable that `ref` reads to `variables`, if it has a separate cell for each firm.

        That is so if every index in `firm` is among the indices of `ref` or their ancestors, such as a firm's sector.
        """
        if set(firm) <= {x for index in ref.indices for x in ancestry(index, self._model.sets)}:
            to_declared = dict(zip(ref.indices, self._model.domain_of(ref.target).letters, strict=True))
            self.variables.setdefault(ref.target, tuple(substitute_in_index(index, to_declared) for index in firm))

    def _firms_read_by(self, expression: Expr) -> Iterator[_FirmIndices]:
        """Yields, for each reference in `expression` to one of `variables`, the indices of the firm that it reads."""
        for ref, ties in find_references(expression, self.variables, {}):
            to_actual = dict(zip(self._model.domain_of(ref.target).letters, ref.indices, strict=True))
            firm = (substitute_in_index(index, to_actual) for index in self.variables[ref.target])
            yield tuple(substitute_in_index(index, ties) for index in firm)

    def _find_new_equations(self) -> dict[Equation, _FirmIndices]:
        """Returns the market's equations that belong to the firm but are not yet in `equations`.

        An equation belongs to the firm if it reads one of `variables` for a single firm, and not only in a sum over
        firms. Each is mapped to that firm's indices.
        """
        new_equations = {}
        for equation in (x for x in self._market.equations if x not in self.equations):
            firms = self._firms_read_by(equation.left - equation.right)
            if firm := next((x for x in firms if not _summed_indices(x, equation.domain.letters)), None):
                new_equations[equation] = firm
        return new_equations

    def _find_sums_over_firms(self, templates: Sequence[Expr]) -> Iterator[tuple[Reduce, set[str]]]:
        """Yields each sum in the templates that runs over firms, with the names of the sets of those firms."""
        for leaf in dict.fromkeys(x for template in templates for x in all_leaves(template) if isinstance(x, Reduce)):
            firms = self._firms_read_by(Reduce(leaf.body, leaf.body.outer_letters))
            if set_names := {index.set for firm in firms for index in _summed_indices(firm, leaf.body.outer_letters)}:
                yield leaf, set_names

    def given_sums_in_market(self) -> set[ReductionBody]:
        """Returns the sums that the firm takes as given in the market's equations, which are all those over firms."""
        return {leaf.body for leaf, _ in self._find_sums_over_firms([x.left - x.right for x in self._market.equations])}

    def given_sums_in_problem(self, objective: Expr, constraints: Sequence[Expr]) -> set[ReductionBody]:
        """Returns the sums that the firm takes as given in its objective and constraints.

        They are the sums over firms in the market's equations, and any other sum over firms that is not indexed by the
        firm itself.
        """
        given_sums = self.given_sums_in_market()
        for leaf, summed_sets in self._find_sums_over_firms([objective, *constraints]):
            named = {x.set for index in leaf.indices if not isinstance(index, Parent) for x in letters_in_index(index)}
            if named.isdisjoint(summed_sets):
                given_sums.add(leaf.body)
        if self._reads_firm_variable(objective, given_sums):
            return given_sums
        # An objective that is nothing but such sums, as an industry's profit is, has to move. Sums inside them do not.
        return given_sums - {leaf.body for leaf in _outermost_sums(objective)}

    @once_per_traversal
    def _reads_firm_variable(self, expression: Expr, given_sums: set[ReductionBody]) -> bool:
        """Returns whether the template reads one of `variables` anywhere outside the given sums."""
        for leaf in outer_leaves(expression):
            if names_in(leaf).isdisjoint(self.variables) or (isinstance(leaf, Reduce) and leaf.body in given_sums):
                continue
            operands = [open_reduction(leaf)[2]] if isinstance(leaf, Reduce) else leaf.operands
            if isinstance(leaf, Ref) or any(self._reads_firm_variable(operand, given_sums) for operand in operands):
                return True
        return False


def _summed_indices(firm: _FirmIndices, outer_letters: Sequence[IndexLetter]) -> list[Index]:
    """Returns the indices in `firm` that are summed over: those that use a letter not among `outer_letters`."""
    return [index for index in firm if not letters_in_index(index) <= set(outer_letters)]


@once_per_leaf
def _outermost_sums(expression: Expr) -> Iterator[Reduce]:
    """Yields the template's reductions that stand inside no other."""
    for leaf in outer_leaves(expression):
        if isinstance(leaf, Reduce):
            yield leaf
        for operand in leaf.operands:
            yield from _outermost_sums(operand)


@dataclass
class _CellStatuses:
    """What happens to the cells of one of the model's variables. Cells are named by arrays of their keys.

    Attributes:
        released: The cells that move unless they are held, each array with the decision makers of its cells.
        chosen: The cells that are choices, each array with their role. They move even if they are held.
        held: The cells that the conduct keeps fixed.
        bounded: The cells that must keep to their closed bounds although they are no choices.
        capped, floored: The cells that may not rise, and those that may not fall.
    """

    released: list[tuple[IntArray, IntArray]] = field(default_factory=list)
    chosen: list[tuple[IntArray, VariableRole]] = field(default_factory=list)
    held: list[IntArray] = field(default_factory=list)
    bounded: list[IntArray] = field(default_factory=list)
    capped: list[IntArray] = field(default_factory=list)
    floored: list[IntArray] = field(default_factory=list)


class ConductRules:
    """Applies the conduct of a group of decision makers, and adds a variable to the builder for each cell that moves.

    Attributes:
        equations: The markets' equations that must go on holding, each with the rows where it must.
        small_firms: The firm's own part of each market in which its conduct is monopolistic.
    """

    def __init__(self, builder: TapedSystemBuilder) -> None:
        self._builder, self._rows, self._group = builder, builder.rows, builder.rows.group
        self._model, self._economy, problem = builder.rows.model, builder.rows.economy, self._group.problem
        self.equations: list[tuple[Equation, Evaluator]] = []
        self.small_firms: dict[Market, SmallFirm] = {}
        self._cells: dict[str, _CellStatuses] = defaultdict(_CellStatuses)
        # The order of the system's variables is the order in which cells are first released.
        self._released_names: dict[str, None] = {}
        market_choices = [x for behavior in self._group.behaviors for x in behavior.participation.choices]
        for chosen in (x for x in problem.choices if x not in market_choices):
            rows = self._rows.rows_of_members(chosen.domain, locate_chooser(problem, chosen))
            self._mark_chosen(chosen.ref, rows, VariableRole.CHOICE)
        for behavior in self._group.behaviors:
            self._apply_conduct(behavior)
        for name in self._released_names:
            self._add_moving_cells(name)

    def _mark_released(self, ref: Ref, rows: Evaluator) -> IntArray:
        """Lets the cells that `ref` reads in `rows` move, unless they are held.

        Returns the key of the cell that each row reads, or -1 where there is no cell.
        """
        keys = self._rows.cell_keys(ref, rows)
        self._cells[ref.target].released.append((keys[keys >= 0], rows.frame.columns[DECISION_MAKER][keys >= 0]))
        self._released_names[ref.target] = None
        return keys

    def _mark_chosen(self, ref: Ref, rows: Evaluator, role: VariableRole) -> None:
        """Makes the cells that `ref` reads in these rows choices of their decision makers."""
        self._cells[ref.target].chosen.append((self._mark_released(ref, rows), role))

    def _apply_conduct(self, behavior: MarketBehavior) -> None:
        """Marks the choices in one market, what responds to them and what is held, and lists the equations to keep.

        A price taker moves only its quantity, a monopolistic firm its own part of the market, and a strategic one every
        row that the market's equations link to its own.
        """
        market, participation, model = behavior.market, behavior.participation, self._model
        firm_rows = self._rows.rows_of_members(market.rows, participation.decision_maker)
        has_conduct = find_conduct_branches(market, self._economy)[firm_rows.frame.origins] == behavior.branch
        acting_rows = firm_rows.only(np.flatnonzero(has_conduct & self._has_same_owner(behavior, firm_rows)))
        chosen_names = {x.ref.target for x in participation.choices}
        for name in chosen_names - {market.quantity.target, market.price.target}:
            self._mark_chosen(market_row_ref(name, market), acting_rows, VariableRole.CHOICE)
        if participation.chooses_price_or_quantity and behavior.conduct == "competitive":
            self._mark_chosen(market.quantity, acting_rows, VariableRole.NAMED_CHOICE)
        elif participation.chooses_price_or_quantity:
            for ref in (market.quantity, market.price):
                role = VariableRole.NAMED_CHOICE if ref.target in chosen_names else VariableRole.IMPLIED_CHOICE
                self._mark_chosen(ref, acting_rows, role)
        if behavior.conduct == "monopolistic":
            firm = self.small_firms[market] = SmallFirm(participation, model)
            for name, indices in firm.variables.items():
                variable = model.quantities[name]
                self._mark_released(variable.ref, self._rows.rows_of_members(variable.domain, indices))
            for equation, indices in firm.equations.items():
                self.equations.append((equation, self._rows.rows_of_members(equation.domain, indices)))
            self._hold_rows(market, firm_rows, holds_quantity=np.ones(firm_rows.frame.size, bool))
        elif behavior.is_strategic:
            for variable in (model.quantities[name] for name in market.variables):
                self._mark_released(variable.ref, self._find_linked_rows(variable.domain, market, acting_rows))
            self.equations += [(x, self._find_linked_rows(x.domain, market, acting_rows)) for x in market.equations]
            self._hold_rivals(behavior, self._find_linked_rows(market.rows, market, acting_rows), firm_rows)

    def _has_same_owner(self, behavior: MarketBehavior, market_rows: Evaluator) -> BoolArray:
        """Returns whether each of `market_rows` has the same owner as the decision maker whose copy the row is in.

        If neither has an owner, they count as having the same one.
        """
        owners = np.full(self._group.count, -1)
        owners[self._group.numbers] = -1 if behavior.owners is None else behavior.owners
        row_owners = behavior.row_owners(self._economy)[market_rows.frame.origins]
        return row_owners == owners[market_rows.frame.columns[DECISION_MAKER]]

    def _find_linked_rows(self, domain: Domain, market: Market, acting_rows: Evaluator) -> Evaluator:
        """Returns the rows of `domain` that the equations of `market` link to the deviating firms' `acting_rows`.

        For example, if the market clears sector by sector, these are the rows of the deviating firm's sector.
        """
        domain_indices, market_indices = [], []
        for index in find_separating_indices(market, self._model):
            if (in_domain := find_matching_index(domain.letters, index, self._model)) is not None:
                domain_indices.append(in_domain)
                market_indices.append(index)
        rows = self._rows.join(domain, domain_indices, acting_rows, market_indices, only_responding=True)
        return self._rows.split_twins(rows, domain.letters)[0]

    def _hold_rivals(self, behavior: MarketBehavior, rows: Evaluator, firm_rows: Evaluator) -> None:
        """Holds the rivals' quantities fixed under Cournot conduct, and their prices under Bertrand conduct.

        `rows` are the market's rows that the deviation can reach, and `firm_rows` are the deviating firm's own. Under
        both conducts, the quantity is what is held for a rival that sells nothing, for `firm_rows`, and for the traded
        rows that have the same owner. A cell that the decision maker chooses moves all the same.
        """
        market, cell_keys = behavior.market, self._rows.cell_keys
        is_same_firm = np.isin(cell_keys(market.quantity, rows), cell_keys(market.quantity, firm_rows))
        if behavior.owners is not None:
            is_same_firm |= self._has_same_owner(behavior, rows) & is_traded(market, rows, self._model)
        price_keys, prices = cell_keys(market.price, rows), self._cells[market.price.target]
        prices.bounded.append(price_keys[is_same_firm])
        quantities = np.abs(rows.numbers(market.quantity))
        bounds = self._model.quantities[market.quantity.target].bounds
        may_be_zero = bounds.closed[0] and bounds.lower == 0
        is_idle = (quantities <= _ON_BOUND_TOLERANCE * quantities.max(initial=0)) & may_be_zero
        rivals_hold_quantities = behavior.conduct not in PRICE_CONDUCTS
        self._hold_rows(market, rows, holds_quantity=is_same_firm | is_idle | rivals_hold_quantities)
        if behavior.conduct in PRICE_CONDUCTS and market.name + HOLDS_PRICE_SUFFIX in self._economy.model.quantities:
            # The solution says which idle rivals would enter at any better price, so theirs cannot get better.
            weights = rows.numbers(Ref(market.name + HOLDS_PRICE_SUFFIX, market.rows.letters))
            limited = prices.floored if market.buys else prices.capped
            limited.append(price_keys[is_idle & ~is_same_firm & (weights > _HOLDS_PRICE_TOLERANCE)])

    def _hold_rows(self, market: Market, rows: Evaluator, holds_quantity: BoolArray) -> None:
        """Holds fixed the quantity of each of `rows` where `holds_quantity` is true, and the price where it is false.

        Every other variable of `market` that some `maximize` chooses is held in all of `rows`.
        """
        self._cells[market.quantity.target].held.append(self._rows.cell_keys(market.quantity, rows)[holds_quantity])
        self._cells[market.price.target].held.append(self._rows.cell_keys(market.price, rows)[~holds_quantity])
        chosen_names = {x.ref.target for problem in self._model.maximizations for x in problem.choices}
        for name in chosen_names.intersection(market.variables) - {market.quantity.target, market.price.target}:
            self._cells[name].held.append(self._rows.cell_keys(market_row_ref(name, market), rows))

    def _add_moving_cells(self, name: str) -> None:
        """Adds to the builder each cell of the variable `name` that is chosen, or is released and not held."""
        cells = self._cells[name]
        keys, decision_maker = map(np.concatenate, zip(*cells.released, strict=True))
        keys, first = np.unique(keys, return_index=True)
        roles = np.full(len(keys), int(VariableRole.RESPONSE))
        for chosen_keys, role in cells.chosen:
            roles[np.isin(keys, chosen_keys)] = role
        is_moving = (roles != VariableRole.RESPONSE) | ~_is_in_any(keys, cells.held)
        if not is_moving.any():
            return
        keys, decision_maker, roles = keys[is_moving], decision_maker[first][is_moving], roles[is_moving]
        table_rows = keys % self._economy.table(name).cells.size
        variables = self._build_variables(name, table_rows, decision_maker, roles)
        # A closed bound is a constraint of whoever chooses the variable, and limits no move of its rivals.
        is_rival = (roles == VariableRole.RESPONSE) & ~_is_in_any(keys, cells.bounded)
        lower = np.where(is_rival & variables.lower_closed, -np.inf, variables.lower)
        upper = np.where(is_rival & variables.upper_closed, np.inf, variables.upper)
        lower = np.where(_is_in_any(keys, cells.floored), variables.values, lower)
        upper = np.where(_is_in_any(keys, cells.capped), variables.values, upper)
        positions = self._builder.add_variables(replace(variables, lower=lower, upper=upper))
        self._builder.moving_cells[name] = MovingCells(keys, positions, table_rows)

    def _build_variables(
        self, name: str, table_rows: IntArray, decision_maker: IntArray, roles: IntArray
    ) -> ProblemVariables:
        """Returns a system variable, with the declared bounds, for each of `table_rows` of the model's variable `name`.

        `decision_maker` and `roles` have an entry for each row. A cell is stepped in logs if its bounds keep it
        positive. A value within rounding of a closed bound is put on the bound.
        """
        variable, table = self._model.quantities[name], self._economy.table(name)
        columns = dict(zip(variable.domain.letters, (x[table_rows] for x in table.cells.positions), strict=True))
        rows, values = self._rows.evaluator(Frame.of(columns, len(table_rows))), table.values[table_rows]
        lower, upper = rows.numbers(variable.bounds.lower), rows.numbers(variable.bounds.upper)
        lower_closed, upper_closed = variable.bounds.closed
        in_logs = (values > 0) & ((lower > 0) if lower_closed else (lower >= 0))
        scales = np.abs(values) if in_logs.all() else _choose_scales(values, in_logs, lower < 0, table.values)
        for bound, is_closed in ((lower, lower_closed), (upper, upper_closed)):
            values = np.where(is_closed & (np.abs(values - bound) <= _ON_BOUND_TOLERANCE * scales), bound, values)
        closed = {"lower_closed": lower_closed, "upper_closed": upper_closed}
        return ProblemVariables.build(
            decision_maker, values, roles, scales, in_logs=in_logs, lower=lower, upper=upper, **closed
        )


def _choose_scales(values: FloatArray, in_logs: BoolArray, is_signed: BoolArray, all_values: FloatArray) -> FloatArray:
    """Returns a typical size for each of some cells of a variable, whose values are `values`.

    That is the cell's absolute value, as a rule. The mean absolute value of `all_values`, the variable's whole table,
    is used instead for a cell that is near zero and not `in_logs`. That mean is also a floor for a cell that
    `is_signed`, which means that it can be negative.
    """
    mean_size, scales = float(np.nanmean(np.abs(all_values))), np.abs(values)
    scales = np.where(is_signed, np.maximum(scales, max(mean_size, _MIN_SIGNED_SCALE)), scales)
    is_usable = in_logs | (scales > _MIN_RELATIVE_SCALE * mean_size + MIN_SCALE)
    return np.where(is_usable, scales, mean_size if mean_size > _MIN_MEAN_SIZE else 1)


def _is_in_any(keys: IntArray, key_arrays: list[IntArray]) -> BoolArray:
    return np.isin(keys, np.concatenate(key_arrays)) if key_arrays else np.zeros(len(keys), bool)
