"""What happens in an economy when one decision maker moves and its rivals hold what its conduct says."""

from collections.abc import Iterator

import numpy as np

from .economy import Economy, Market, Relation
from .formulas import Points, names_in, sums_over_firms
from .roots import roots
from .search import Problem

IDLE = 1e-9
# A variable's name and a row.
Cell = tuple[str, int]


class Maker:
    """An owner of rows, or one firm of a row. That firm becomes a row of its own, so that its twins are its rivals."""

    def __init__(self, economy: Economy, values: dict[str, np.ndarray], rows: list[int]) -> None:
        self.economy, self.rows, self.keys = economy, rows, [row + 1 for row in rows]
        self.conducts = {market.name: market.conduct_of(rows[0]) for market in economy.markets}
        self.values, first = values, rows[0]
        if np.isnan(economy.owner_of(first)) and (mass := values["mass"][0, first]) > 1:
            order = [*range(economy.firms), first]
            self.values = {name: x[:, order] if x.shape[1] > 1 else x for name, x in values.items()}
            self.values["mass"][0, [first, -1]] = mass - 1, 1
            self.rows = [economy.firms]
        self.everyone = list(range(self.values["key"].shape[1]))
        self.choosing = [row for row in self.rows if row != economy.passive]
        self.reported = economy.points(self.values)
        self.held = {text: self.reported(f"sum{text}") for text in self._held_sums()}

    def _held_sums(self) -> Iterator[str]:
        economy = self.economy
        own = [*economy.terms, *economy.lets.values(), *(f"{x.left} - ({x.right})" for x in economy.constraints)]
        for market in economy.markets:
            if self.conducts[market.name] == "monopolistic":
                for formula in (market.formula, *market.aggregates.values()):
                    yield from sums_over_firms(formula)
                for text in (text for formula in own for text in sums_over_firms(formula)):
                    if "f" not in names_in(text) and names_in(text) & {market.price, market.quantity}:
                        yield text

    def total(self, points: Points, formula: str) -> np.ndarray:
        """Sums mass times a formula over the maker's rows."""
        return (points(formula) * self.values["mass"])[:, self.rows].sum(1)

    def rows_under(self, constraint: Relation) -> list[int]:
        applies = self.reported(constraint.where or "f > 0")[0]
        return [row for row in self.choosing if applies[row]]

    def response(self, market: Market) -> tuple[str, list[Cell]]:
        """Gives the variable that the maker sets in a market, and what follows from the market's
        equation in each row.
        """
        price, quantity = market.price, market.quantity
        match self.conducts[market.name]:
            case "cournot":
                return quantity, [(price, row) for row in self.everyone]
            case "bertrand":
                idle = (self.values[quantity][0] <= IDLE) & ("lower" in self.economy.variables[quantity].closed)
                return price, [(price if idle[x] and x not in self.choosing else quantity, x) for x in self.everyone]
            case "monopolistic":
                sets, follows = (quantity, price) if market.inverse else (price, quantity)
                return sets, [(follows, row) for row in self.choosing]
        return quantity, []


class Move:
    """A maker sets the cells `chosen`, and the cells `unknown` follow from `equations`, each in the rows listed."""

    def __init__(
        self, maker: Maker, chosen: list[Cell], unknown: list[Cell], equations: list[tuple[Relation, list[int]]]
    ) -> None:
        self.maker, self.chosen, self.unknown, self.equations = maker, chosen, unknown, equations
        self.start = self._reported(chosen)
        self._in_logs = not maker.economy.market.linear

    def _reported(self, cells: list[Cell]) -> np.ndarray:
        return np.array([self.maker.values[name][0, row] for name, row in cells])

    def _points(self, choices: np.ndarray, unknowns: np.ndarray) -> Points:
        cells, values = self.chosen + self.unknown, self.maker.values
        moved = {name: values[name].repeat(len(choices), 0) for name in dict(cells)}
        columns = np.hstack([choices, np.exp(unknowns) if self._in_logs else unknowns]).T
        for (name, row), column in zip(cells, columns, strict=True):
            moved[name][:, row] = column
        return self.maker.economy.points(values | moved, self.maker.held)

    def _errors(self, choices: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        points, errors = self._points(choices, unknowns), [np.empty((len(choices), 0))]
        for equation, rows in self.equations:
            left, right = points(equation.left), points(equation.right)
            error = np.log(left / right) if self._in_logs else left - right
            errors.append(np.broadcast_to(error, (len(choices), len(self.maker.everyone)))[:, rows])
        return np.hstack(errors)

    def __call__(self, choices: np.ndarray) -> Points:
        """Gives the economy after each row of choices. The unknowns are NaN where no solution was found."""
        first = self._reported(self.unknown)
        return self._points(choices, roots(self._errors, choices, np.log(first) if self._in_logs else first))


def makers(economy: Economy, values: dict[str, np.ndarray]) -> Iterator[Maker]:
    groups: dict[object, list[int]] = {}
    for row in range(economy.firms):
        owner = economy.owner_of(row)
        groups.setdefault(("alone", row) if np.isnan(owner) else owner, []).append(row)
    return (Maker(economy, values, rows) for rows in groups.values() if rows != [economy.passive])


def problem_of(maker: Maker) -> Problem:
    """Poses the maker's whole choice: in every market, outside them, and within its constraints."""
    economy, move = maker.economy, _whole_move(maker)
    objective = " + ".join(economy.terms)
    inequalities = [(x, maker.rows_under(x)) for x in economy.constraints if x.sign != "="]
    for name, bounds in economy.variables.items():
        for end, sign in (("lower", ">="), ("upper", "<=")):
            # A closed bound limits the maker's own rows alone, but no move may take a rival out of an open one.
            rows = maker.choosing if end in bounds.closed else maker.everyone
            if limit := getattr(bounds, end):
                inequalities.append((Relation(f"{name}[f]", sign, limit), rows))

    def outcome(choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, shape = move(choices), (len(choices), len(maker.everyone))
        slacks = [np.broadcast_to(slack(points, x), shape)[:, rows] for x, rows in inequalities]
        return maker.total(points, objective), np.hstack(slacks)

    return Problem(
        who=f"the {'owner of firms' if len(maker.keys) > 1 else 'firm'} {', '.join(map(str, maker.keys))}",
        names=[f"{name}[{maker.values['key'][0, row]:g}]" for name, row in move.chosen],
        start=move.start,
        value=maker.total(maker.reported, objective)[0],
        size=sum(maker.total(maker.reported, f"abs({term})")[0] for term in economy.terms),
        outcome=outcome,
    )


def slack(points: Points, inequality: Relation) -> np.ndarray:
    return (points(inequality.left) - points(inequality.right)) * (1 if inequality.sign == ">=" else -1)


def _whole_move(maker: Maker) -> Move:
    economy, unknown, equations = maker.economy, [], []
    set_through = {name: name for name in economy.other_choices}
    for market in economy.markets:
        set_through[market.quantity], follows = maker.response(market)
        unknown += follows
        equations.append((market.equation, [row for _, row in follows]))
    chosen = [(name, row) for name in set_through.values() for row in maker.choosing]
    for equality in (x for x in economy.constraints if x.sign == "="):
        rows = maker.rows_under(equality)
        unknown += [(set_through[equality.adjusts], row) for row in rows]
        equations.append((equality, rows))
    return Move(maker, [cell for cell in chosen if cell not in unknown], unknown, equations)
