"""The checked form of a `figure` block. Its expressions are evaluated only when the figure is drawn."""

from dataclasses import dataclass

from .nodes import Expr
from .statements import Domain, Origin


@dataclass(frozen=True)
class PlotTerm:
    """An expression that a figure shows, with the label for its axis or its legend."""

    value: Expr
    label: str


@dataclass(frozen=True)
class Layer:
    """One drawing line of a figure, such as `scatter markup[f] by share[f], s if share[f] > 0`.

    Attributes:
        kind: The line's first word, such as `scatter` or `histogram`.
        terms: The values to draw. An `area` has two, its lower and its upper edge.
        horizontal: The horizontal axis. It is None for a histogram, and where that axis holds the scenarios.
        groups: The rows are drawn as one series for each combination of these values.
        domain: The rows on which the expressions are evaluated.
        condition: Which of those rows are drawn.
        weight: The mass of each row.
    """

    kind: str
    terms: tuple[PlotTerm, ...]
    horizontal: PlotTerm | None
    groups: tuple[PlotTerm, ...]
    domain: Domain
    condition: Expr
    weight: Expr
    origin: Origin


@dataclass(frozen=True)
class Figure:
    """A `figure` block: layers that share one pair of axes.

    Attributes:
        x: The label of the horizontal axis, or None to take it from the layers.
        y: The same for the vertical axis.
        log: Which of the axes "x" and "y" are logarithmic.
        scenarios: The scenarios to draw. It is empty if the block leaves that to the default.
    """

    name: str
    title: str
    layers: tuple[Layer, ...] = ()
    x: str | None = None
    y: str | None = None
    log: tuple[str, ...] = ()
    scenarios: tuple[str, ...] = ()
