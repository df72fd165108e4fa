"""Draws a chart with matplotlib. It uses no global figure, so it needs no screen.

Sizes are in inches for figures, and in points for lines, markers and fonts. Those written as bare numbers were
chosen by eye.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.container import BarContainer
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from hfdsl.data.arrays.values import is_text
from hfdsl.errors import pluralize
from hfdsl.results.files.formats import format_cell
from hfdsl.support.array_types import Array, FloatArray
from .charts import BAR_KINDS, Chart, ChartSeries, format_key

# Okabe and Ito's palette, which colour-blind readers can tell apart, and three more.
_COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#882255", "#999933", "#332288",
)  # fmt: skip
_INK = "#1f2933"
_STYLE = {
    "font.size": 9, "axes.titlesize": 9.5, "figure.titlesize": 11, "legend.frameon": False, "axes.axisbelow": True,
    "axes.spines.top": False, "axes.spines.right": False, "axes.edgecolor": "#9aa5b1", "grid.color": "#e4e7eb",
    "text.color": _INK, "axes.labelcolor": _INK, "xtick.color": "#52606d", "ytick.color": "#52606d",
    "text.usetex": False, "svg.hashsalt": "hfdsl", "pdf.fonttype": 42, "axes.formatter.useoffset": False,
}  # fmt: skip
# Where one of these is installed, it sets the East Asian names that matplotlib's own font lacks.
_FALLBACK_FONTS = (
    "Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "NanumGothic", "Microsoft YaHei", "Yu Gothic",
    "Malgun Gothic", "Arial Unicode MS", "Hiragino Sans", "Apple SD Gothic Neo",
)  # fmt: skip
# Without a date, the same results give the same file.
_METADATA_WITHOUT_DATE = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}

# A longer series is rasterized, since a path for each point makes an SVG or PDF large and slow to open.
_MAX_VECTOR_POINTS = 3000
# More labels than this would overlap even when turned, so only every n-th category is named.
_MAX_TICK_LABELS = 60
# With more series the colours repeat, and a legend could not tell them apart.
_MAX_NAMED_SERIES = len(_COLOURS)
# Bars lie sideways if their names have more characters in all, since those would crowd a horizontal axis.
_MAX_UPRIGHT_BAR_CHARACTERS = 60
# About as many characters as fit along the horizontal axis. Beyond that, its labels are turned.
_MAX_UNTURNED_CHARACTERS = 70
# A longer name of a category is cut, or it would leave no room for the plot.
_MAX_LABEL_LENGTH = 40
# The share of a category's slot that its bars fill. The rest is the gap that sets it apart from the next.
_BAR_GROUP_WIDTH = 0.76


class Drawing(Figure):
    """A matplotlib figure that shows in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        return encode_drawing(self, "png", dpi=110)


@contextmanager
def _house_style() -> Iterator[None]:
    """Applies hfdsl's matplotlib settings during the `with` block, and silences warnings that a user cannot act on."""
    installed = set(fontManager.get_font_names())
    fonts = [*matplotlib.rcParams["font.family"], *(name for name in _FALLBACK_FONTS if name in installed)]
    settings: dict[Any, object] = {**_STYLE, "font.family": fonts}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values|constrained_layout not applied")
        yield


def encode_drawing(drawing: Figure, suffix: str, dpi: int = 200) -> bytes:
    """Returns the content of an image file in the format `suffix`: "png", "svg" or "pdf"."""
    with _house_style():
        drawing.savefig(file := io.BytesIO(), format=suffix, dpi=dpi, metadata=_METADATA_WITHOUT_DATE[suffix])
    return file.getvalue()


def _literal_text(text: str, width: int = 0) -> str:
    """Escapes each `$` in `text`, which would start mathematics in matplotlib, and wraps lines at `width` characters.

    A `width` of 0 means no wrapping.
    """
    return (textwrap.fill(text, width) if width else text).replace("$", r"\$")


def draw_chart(chart: Chart, with_title: bool = True) -> Drawing:
    """Draws a chart on a new figure, whose panels share their axes and one legend.

    A note above the first panel counts the values that the axes cannot show.
    """
    series, off_scale_count = _drop_off_scale_values(chart)
    panels = list(dict.fromkeys(one.panel for one in series)) or [""]
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    painter = _PanelPainter(chart, series)
    if painter.is_sideways:
        panel_height = max(3.8, 1.2 + 0.17 * len(painter.categories))
    else:
        panel_height = 3.8 if rows == 1 else 2.6
    with _house_style():
        drawing = Drawing((6.4 if columns == 1 else 3.2 * columns + 1, panel_height * rows), layout="constrained")
        grid = drawing.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        for axes, panel in zip(grid, panels, strict=False):
            painter.paint(axes, [one for one in series if one.panel == panel])
            axes.set_title(_literal_text(panel), loc="left")
            axes.label_outer()
        for unused in range(len(panels), len(grid)):
            grid[unused].set_visible(False)
            grid[unused - columns].tick_params(labelbottom=True)
        painter.add_legend(drawing)
        if with_title and chart.title:
            drawing.suptitle(_literal_text(chart.title, 72), x=0.012, ha="left", fontweight="bold")
        if off_scale_count or not series:
            note = f"{pluralize(off_scale_count, 'value')} off the scale: infinite, or not positive on a log axis"
            grid[0].set_title(note if off_scale_count else "no values", loc="right", fontsize=7, style="italic")
    return drawing


def _has_kind(series: list[ChartSeries], *kinds: str) -> bool:
    """Tells whether any of the series is of one of these kinds."""
    return any(one.kind in kinds for one in series)


def _drop_off_scale_values(chart: Chart) -> tuple[list[ChartSeries], int]:
    """Returns the series without their missing and off-scale values, and the number of the off-scale ones.

    A value is off the scale if it is infinite, or not positive on a log axis. A line or area has NaN in such places,
    so that nothing is drawn across the gap. A series with nothing to show is left out.
    """
    drawable, off_scale_count = [], 0
    for series in chart.series:
        is_known = ~pd.isna(series.x) & ~np.isnan(series.y)
        is_on_scale = np.isfinite(series.y) & ((series.y > 0) | ("y" not in chart.log_axes))
        if not is_text(series.x):
            is_on_scale &= np.isfinite(series.x) & ((series.x > 0) | ("x" not in chart.log_axes))
        off_scale_count += int((is_known & ~is_on_scale).sum())
        if (is_known & is_on_scale).any():
            mask = ~pd.isna(series.x) if series.kind in ("line", "area") else is_known & is_on_scale
            y = np.where(is_on_scale, series.y, np.nan)[mask]
            y_low = None if series.y_low is None else series.y_low[mask]
            drawable.append(replace(series, x=series.x[mask], y=y, y_low=y_low))
    return drawable, off_scale_count


def _find_categories(series: list[ChartSeries]) -> list[str]:
    """Returns the labels of the categories along the x axis, or an empty list if that axis is a numeric scale.

    The x values are categories if any series has texts for them. Numbers are categories too if the chart has bars,
    unless there are more than twelve and they rise in steps of 1, as years do.
    """
    if any(is_text(one.x) for one in series):
        return list(dict.fromkeys(format_key(x) for one in series for x in one.x))
    if not _has_kind(series, *BAR_KINDS):
        return []
    places = np.unique(np.concatenate([one.x for one in series]))
    return [] if len(places) > 12 and (np.diff(places) == 1).all() else [format_key(x) for x in places]


def _histogram_edges(values: FloatArray, is_log: bool) -> FloatArray:
    """Returns the edges of histogram bins that cover `values`. The bins are equally wide, in logs if `is_log`.

    The number of bins is the square root of the number of values, but at least 8 and at most 40.
    """
    count = int(np.clip(np.sqrt(len(values)), 8, 40))
    scaled = np.log(values) if is_log else values
    low, high = scaled.min(), scaled.max()
    # Values that are all the same, but for rounding, still need bins of some width.
    margin = 0.0 if high - low > 1e-9 * max(abs(low), abs(high)) else 0.05 * (abs(low) or 1)
    edges = np.linspace(low - margin, high + margin, count + 1)
    if not is_log:
        return edges
    # Rounding in `exp` must not leave the extremes outside.
    edges = np.exp(edges)
    return np.array([min(edges[0], values.min()), *edges[1:-1], max(edges[-1], values.max())])


def _label_log_scale(axis: Axis) -> None:
    """Labels a log axis with plain numbers, in place of powers of ten, if it spans a factor of less than 1,000."""
    low, high = axis.get_view_interval()
    if high / low < 1000:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high / low > 5 else MaxNLocator(6))
        axis.set_major_formatter(_format_tick)
        axis.set_minor_formatter(NullFormatter())


def _format_tick(value: float, position: float) -> str:
    """Returns a tick's label. A figure that held a lambda for this could not be pickled."""
    return format_cell(value)


class _PanelPainter:
    """Paints the panels of one chart, with the same colours, categories and histogram bins in each.

    Attributes:
        categories: The names of the places along the chart's x axis. There are none if that is a numeric scale.
        is_sideways: Whether the chart's x axis runs down the page, which gives long names of bars more room.
    """

    def __init__(self, chart: Chart, series: list[ChartSeries]) -> None:
        """Chooses the categories, the orientation and the histogram bins that all panels share.

        `series` holds the series of all panels together. `chart` supplies only the labels and scales of the axes.
        """
        self._chart = chart
        self.categories = pd.Index(_find_categories(series))
        has_long_names = sum(map(len, self.categories)) > _MAX_UPRIGHT_BAR_CHARACTERS
        self.is_sideways = has_long_names and len(self.categories) <= _MAX_TICK_LABELS and _has_kind(series, *BAR_KINDS)
        self._labels = list(dict.fromkeys(one.label for one in series))
        # matplotlib's stubs say that a legend takes only artists, but it also takes the container of a series' bars.
        self._legend_handles: dict[str, Any] = {}
        self._bin_edges = np.zeros(0)
        if _has_kind(series, "histogram"):
            self._bin_edges = _histogram_edges(np.concatenate([one.x for one in series]), "x" in chart.log_axes)

    def paint(self, axes: Axes, panel: list[ChartSeries]) -> None:
        """Draws the series in `panel` on `axes`, and then sets the labels, scales and ticks.

        At each place on the x axis, bars stand side by side in slots. Each series of kind "bars" has a slot of its own.
        All series of kind "stack" share one more slot, in which they are piled up.
        """
        slot_count = sum(series.kind == "bars" for series in panel) + _has_kind(panel, "stack")
        bars_drawn = 0
        stack_ends: dict[tuple[float, bool], float] = {}
        for series in panel:
            x = series.x
            if len(self.categories):
                x = self.categories.get_indexer(pd.Index([format_key(key) for key in x]))
            colour = _COLOURS[self._labels.index(series.label) % len(_COLOURS)]
            handle: Artist | BarContainer
            if series.kind in BAR_KINDS:
                if series.kind == "stack":
                    slot, base = slot_count - 1, _stack_bars(stack_ends, x, series.y)
                else:
                    slot, base = bars_drawn, np.zeros(len(x))
                    bars_drawn += 1
                centres = x + _BAR_GROUP_WIDTH * ((slot + 0.5) / slot_count - 0.5)
                draw_bars = axes.barh if self.is_sideways else axes.bar
                handle = draw_bars(centres, series.y, _BAR_GROUP_WIDTH / slot_count, base, color=colour)
            elif series.kind == "histogram":
                percents = 100 * np.histogram(series.x, self._bin_edges, weights=series.y)[0] / series.y.sum()
                axes.stairs(percents, self._bin_edges, fill=True, color=colour, alpha=0.6 / len(panel))
                handle = axes.stairs(percents, self._bin_edges, color=colour, linewidth=1.2)
            else:
                # Over bars, ink stands out better than a colour.
                handle = self._draw_points(axes, series, x, _INK if slot_count else colour)
            self._legend_handles.setdefault(series.label, handle)
        self._format_axes(axes, panel)

    def _draw_points(self, axes: Axes, series: ChartSeries, x: Array, colour: str) -> Artist:
        """Draws a scatter, line or area at the numeric positions `x`, and returns its handle for the legend."""
        order = slice(None) if series.kind == "scatter" else np.argsort(x, kind="stable")
        x, y, count = x[order], series.y[order], len(x)
        if series.y_low is not None:
            fill = axes.fill_betweenx if self.is_sideways else axes.fill_between
            return fill(x, series.y_low[order], y, color=colour, alpha=0.28, linewidth=0)
        style: dict[str, Any] = {"linewidth": 1.7, "marker": "o" if count <= 12 else "", "markersize": 3.5}
        if series.kind == "scatter":
            size, alpha = _marker_size_and_alpha(count)
            style = {"linestyle": "", "marker": "o", "markersize": size, "alpha": alpha, "markeredgewidth": 0}
        elif len(self._labels) > _MAX_NAMED_SERIES:
            style, colour = {"linewidth": 0.8, "alpha": 0.5}, _COLOURS[0]
        points = (y, x) if self.is_sideways else (x, y)
        return axes.plot(*points, color=colour, rasterized=count > _MAX_VECTOR_POINTS, **style)[0]

    def _format_axes(self, axes: Axes, panel: list[ChartSeries]) -> None:
        """Sets a panel's labels, scales, grid and ticks, and draws the zero line that bars stand on."""
        # These are matplotlib's names for the chart's x and y axes, which are swapped if it lies sideways.
        x_name, y_name = ("y", "x") if self.is_sideways else ("x", "y")
        x_axis, y_axis = (axes.yaxis, axes.xaxis) if self.is_sideways else (axes.xaxis, axes.yaxis)
        is_log_x, is_log_y = "x" in self._chart.log_axes and self.categories.empty, "y" in self._chart.log_axes
        x_label, y_label = _literal_text(self._chart.x_label, 90), _literal_text(self._chart.y_label, 55)
        axes.set(**{f"{x_name}label": x_label, f"{y_name}label": y_label})
        for name, axis, is_log in ((x_name, x_axis, is_log_x), (y_name, y_axis, is_log_y)):
            if is_log:
                axes.set(**{f"{name}scale": "log"})
                axes.autoscale_view()
                _label_log_scale(axis)
        y_axis.grid()
        if len(self.categories):
            self._label_categories(x_axis)
            axes.yaxis.set_inverted(self.is_sideways)
        elif not is_log_x and not len(self._bin_edges) and all((series.x % 1 == 0).all() for series in panel):
            x_axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        if _has_kind(panel, *BAR_KINDS) and not is_log_y:
            axes.use_sticky_edges = False
            draw_line = axes.axvline if self.is_sideways else axes.axhline
            draw_line(0, color=_INK, linewidth=0.7)

    def _label_categories(self, axis: Axis) -> None:
        """Puts the names of the categories along the axis: thinned out, shortened or turned, if they would not fit."""
        step = math.ceil(len(self.categories) / _MAX_TICK_LABELS)
        shown = self.categories[::step]
        names = [_literal_text(x if len(x) <= _MAX_LABEL_LENGTH else x[: _MAX_LABEL_LENGTH - 1] + "…") for x in shown]
        is_turned = not self.is_sideways and sum(map(len, names)) > _MAX_UNTURNED_CHARACTERS
        axis.set_ticks(range(0, len(self.categories), step), names, rotation=90 if is_turned else 0)

    def add_legend(self, drawing: Figure) -> None:
        """Adds one legend below the panels for the labelled series that were painted, unless they are too many."""
        handles = {label: handle for label, handle in self._legend_handles.items() if label}
        if not 0 < len(handles) <= _MAX_NAMED_SERIES:
            return
        # The figure is about 80 characters wide, and a handle with its padding takes about 7.
        columns = max(1, min(len(handles), 80 // (max(map(len, handles)) + 7)))
        # matplotlib would leave out a label that starts with `_`.
        labels = [_literal_text(f" {label}" if label.startswith("_") else label) for label in handles]
        legend = drawing.legend(handles.values(), labels, loc="outside lower center", ncols=columns)
        for handle in legend.legend_handles:
            if isinstance(handle, Line2D) and handle.get_marker() == "o":
                handle.set(alpha=1, markersize=5)


def _stack_bars(stack_ends: dict[tuple[float, bool], float], x: Array, heights: FloatArray) -> FloatArray:
    """Adds one series of bars to the stacks, and returns the level at which each new bar starts.

    The bars stand at the places `x` and have the given `heights`. Each place has one stack that grows up and one that
    grows down. `stack_ends` maps (place, whether the stack grows up) to the level that the stack has reached, and is
    updated in place.
    """
    stacks = list(zip(x, heights >= 0, strict=True))
    bases = np.array([stack_ends.get(stack, 0.0) for stack in stacks])
    stack_ends.update(zip(stacks, bases + heights, strict=True))
    return bases


def _marker_size_and_alpha(count: int) -> tuple[float, float]:
    """Returns the size and opacity of a scatter's markers. More points get smaller and fainter, to show density."""
    if count <= 50:
        return 5.5, 1
    return (3.5, 0.65) if count <= 3000 else (2, 0.4)
