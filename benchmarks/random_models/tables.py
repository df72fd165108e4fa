"""Ways to read an economy's sets and costs from tables, which leave its meaning as it is."""

import numpy as np

from .economy import Economy
from .ingredient import Stage
from .model import number

SETS = Stage("sets", 0.15)
COLUMNS = Stage("columns", 0.15)


def _add_table(economy: Economy, name: str, rows: list[list[object]]) -> str:
    """Adds a file with these rows, of which the first is the header, and gives the statement that reads it."""
    economy.files[f"{name}.csv"] = "".join(",".join(map(str, row)) + "\n" for row in rows)
    return f'data {name} = "{name}.csv"'


@SETS.ingredient(fits=lambda economy: "mass" not in economy.parameters and not economy.continua)
def joint_sectors(economy, random):
    """The sectors are combinations of two columns, which the table of firms has under other names."""
    keys = random.choice([[("FRA", 1), ("FRA", 2)], [("FRA", 1), ("ITA", 1)]])
    of_firm = np.ones(economy.firms, int) if economy.sectors is None else economy.sectors
    lines = [
        _add_table(economy, "places", [["country", "year"], *keys[: of_firm.max()]]),
        _add_table(economy, "sellers", [["when", "iso"], *(keys[sector - 1][::-1] for sector in of_firm)]),
        "set sector[s, r] = joint(places.country, places.year)",
        "set firm[f, g] in sector = rows(sellers) by (iso, when)",
    ]
    economy.declarations["sets"] = "\n".join(lines)


def _has_costs(economy: Economy) -> bool:
    return np.ndim(economy.parameters.get("c")) == 1


@COLUMNS.ingredient(fits=_has_costs)
def columns_by_pattern(economy, random):
    """A firm's cost is the sum of the columns that fit a pattern."""
    rows = []
    for firm, cost in enumerate(economy.parameters["c"], 1):
        part = number(random, 0, cost)
        rows.append([part, firm, 99, round(cost - part, 6)])
    lines = [
        _add_table(economy, "bills", [["cost_a", "firm", "other_cost", "Cost B"], *rows[::-1]]),
        'set item[it] = columns(bills) like "cost_?"',
        "param billed[f, it] = column(bills, it)",
        "param c[f] = sum(billed[f, it] for it in item)",
    ]
    economy.declarations["c"] = "\n".join(lines)


@COLUMNS.ingredient(fits=_has_costs)
def wide_table(economy, random):
    """A firm's cost is an entry of a matrix, whose rows and columns each have two keys."""
    rows = [[f'"home, {firm}"', 99, cost] for firm, cost in enumerate(economy.parameters["c"], 1)]
    table = _add_table(economy, "matrix", [["row", '"cost, 1990"', '"cost, 1991"'], *rows[::-1]])
    economy.declarations["c"] = f'{table}\nparam c[f] = matrix["home", f, "cost", 1991]'
