"""An economy of a few firms as plain data. Ingredients change it; `text.py` writes it and `oracle.py` judges by it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from .formulas import Continuum, Points

STRATEGIC = ("cournot", "bertrand")


@dataclass(frozen=True)
class Bounds:
    """A variable's range. Each end is a formula, or None. `closed` names the ends that belong to it."""

    lower: str | None = "0"
    upper: str | None = None
    closed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Relation:
    """An equation or inequality for the firms that meet `where`. A firm keeps an equality by adjusting `adjusts`."""

    left: str
    sign: str
    right: str
    where: str = ""
    adjusts: str = ""


@dataclass
class Market:
    """A demand or supply system in which `formula` gives the price if `inverse`, and otherwise the quantity.

    `aggregates` maps names such as `P` and `Ps[s]` to formulas, and `style` says how the text declares them.
    If the text borrows a bundled `block` with `inputs`, the formulas restate that block for the oracle.
    The first `leading` firms have the first of `conducts`, and the others have the last.
    """

    name: str
    quantity: str
    price: str
    formula: str
    aggregates: dict[str, str]
    inverse: bool = False
    sells: bool = True
    linear: bool = False
    style: str = "let"
    block: str = ""
    inputs: str = ""
    conducts: tuple[str, ...] = ("cournot",)
    leading: int = 0
    other_variables: list[str] = field(default_factory=list)

    @property
    def equation(self) -> Relation:
        return Relation(f"{self.price if self.inverse else self.quantity}[f]", "=", self.formula)

    def conduct_of(self, row: int) -> str:
        return self.conducts[0 if row < self.leading else -1]


@dataclass
class Economy:
    """Firms that each maximize the sum of `terms`, over the first market's `chosen` variable and `other_choices`.

    If there is a parameter `owner`, strategic conducts are `by` it, and NaN there means that a firm acts alone.
    If there is a parameter `mass`, the rows have masses, which the variable `entrants` multiplies if there is one.
    `given` has the variables that firms take as given, with their formulas. The row `passive` chooses nothing.
    The text has `rule`, if there is one, in place of its `maximize`.
    A markup is checked against the slope of a market's revenue plus `perceived`, unless that is None.
    `declarations` has other texts for the "sets" or for a parameter by its name, which may read the data in `files`.
    Each of the `checks` yields the faults in some further reports of a solution.
    """

    firms: int
    ingredients: list[str] = field(default_factory=list)
    parameters: dict[str, float | np.ndarray] = field(default_factory=dict)
    sectors: np.ndarray | None = None
    continua: dict[str, Continuum] = field(default_factory=dict)
    markets: list[Market] = field(default_factory=list)
    variables: dict[str, Bounds] = field(default_factory=dict)
    lets: dict[str, str] = field(default_factory=dict)
    given: dict[str, str] = field(default_factory=dict)
    equations: list[Relation] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    perceived: str | None = "0"
    chosen: str = ""
    other_choices: list[str] = field(default_factory=list)
    constraints: list[Relation] = field(default_factory=list)
    passive: int | None = None
    sectors_decide: bool = False
    rule: str = ""
    statements: list[str] = field(default_factory=list)
    scenarios: dict[str, "Economy"] = field(default_factory=dict)
    declarations: dict[str, str] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    checks: list[Callable[[Mapping], Iterator[str]]] = field(default_factory=list)

    @property
    def market(self) -> Market:
        return self.markets[0]

    @property
    def conducts(self) -> set[str]:
        return {conduct for market in self.markets for conduct in market.conducts}

    @property
    def aggregates(self) -> dict[str, str]:
        return {name: formula for market in self.markets for name, formula in market.aggregates.items()}

    @property
    def masses(self) -> np.ndarray:
        return self.parameters.get("mass", np.ones(self.firms))

    def has(self, *ingredients: str) -> bool:
        return any(name in self.ingredients for name in ingredients)

    def owner_of(self, row: int) -> float:
        """Gives the key of the row's owner, or NaN if the row acts alone."""
        if self.sectors_decide:
            return self.sectors[row]
        owned = "owner" in self.parameters and self.market.conduct_of(row) in STRATEGIC
        return self.parameters["owner"][row] if owned else np.nan

    def points(self, values: dict[str, np.ndarray], held: dict[str, np.ndarray] | None = None) -> Points:
        definitions = {name.partition("[")[0]: formula for name, formula in (self.aggregates | self.lets).items()}
        return Points(dict(values), definitions, self.continua, held or {})

    def values(self, solution) -> dict[str, np.ndarray]:
        """Gives the parameters, and the variables that a solution reports, as one point."""
        values = {
            "key": np.arange(self.firms) + 1,
            "sector": np.ones(self.firms) if self.sectors is None else self.sectors,
            **self.parameters,
            "mass": self.masses * (solution["entrants"] if "entrants" in self.given else 1),
            **{name: solution[name] for name in (*self.variables, *self.given)},
        }
        return {name: np.array(value, float).reshape(1, -1) for name, value in values.items()}
