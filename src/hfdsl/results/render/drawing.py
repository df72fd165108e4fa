"""Draws a chart with matplotlib. It uses no global figure, so it needs no screen."""

from __future__ import annotations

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
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from hfdsl.data.arrays.cells import is_text
from hfdsl.errors import counted
from hfdsl.results.files.formats import number_text
from hfdsl.support.array_types import Array
from .charts import Chart, Trace

# Okabe and Ito's palette, which colour-blind readers can tell apart, and three more.
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#555555",
    "#882255",
    "#999933",
    "#332288",
)
_INK, _FAINT = "#1f2933", "#e4e7eb"
_STYLE = {
    "font.size": 9, "axes.titlesize": 9.5, "figure.titlesize": 11, "legend.frameon": False, "axes.axisbelow": True,
    "axes.spines.top": False, "axes.spines.right": False, "axes.edgecolor": "#9aa5b1", "grid.color": _FAINT,
    "text.color": _INK, "axes.labelcolor": _INK, "xtick.color": "#52606d", "ytick.color": "#52606d",
    "text.usetex": False, "svg.hashsalt": "hfdsl", "pdf.fonttype": 42, "axes.formatter.useoffset": False,
}  # fmt: skip
# Where one of these is installed, it sets the East Asian names that matplotlib's own font lacks.
_FALLBACK_FONTS = (
    "Noto Sans CJK JP", "Noto Sans CJK SC", "WenQuanYi Micro Hei", "NanumGothic", "Microsoft YaHei", "Yu Gothic",
    "Malgun Gothic", "Arial Unicode MS", "Hiragino Sans", "Apple SD Gothic Neo",
)  # fmt: skip
_NO_DATE = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_MOST_VECTOR_POINTS, _MOST_TICK_LABELS, _MOST_SERIES_NAMED = 3000, 60, len(_COLOURS)
_BARS = ("bars", "stack")


class Drawing(Figure):
    """Shows in a notebook, whether or not pyplot is in use."""

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=110)


@contextmanager
def _styled() -> Iterator[None]:
    installed = set(fontManager.get_font_names())
    fonts = [*matplotlib.rcParams["font.family"], *(name for name in _FALLBACK_FONTS if name in installed)]
    with matplotlib.rc_context({**_STYLE, "font.family": fonts}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Data has no positive values|constrained_layout not applied")
        yield


def rendered(drawing: Figure, suffix: str, dpi: int = 200) -> bytes:
    with _styled():
        drawing.savefig(file := io.BytesIO(), format=suffix, dpi=dpi, metadata=_NO_DATE[suffix])
    return file.getvalue()


def _plain(text: str, width: int = 0) -> str:
    """Between two `$`, matplotlib would read mathematics."""
    return (textwrap.fill(text, width) if width else text).replace("$", r"\$")


def draw(chart: Chart, titled: bool = True) -> Drawing:
    traces, lost = _drawable(chart)
    categories = _categories(traces)
    sideways = sum(map(len, categories)) > 60 and len(categories) <= _MOST_TICK_LABELS and _has(traces, *_BARS)
    panels = list(dict.fromkeys(trace.panel for trace in traces)) or [""]
    columns = len(panels) if len(panels) <= 3 else math.ceil(math.sqrt(len(panels)))
    rows = math.ceil(len(panels) / columns)
    height = max(3.8, 1.2 + 0.17 * len(categories)) if sideways else 3.8 if rows == 1 else 2.6
    with _styled():
        drawing = Drawing((6.4 if columns == 1 else 3.2 * columns + 1, height * rows), layout="constrained")
        grid = drawing.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        painter = _Painter(chart, traces, categories, sideways)
        for axes, panel in zip(grid, panels, strict=False):
            painter.paint(axes, [trace for trace in traces if trace.panel == panel])
            axes.set_title(_plain(panel), loc="left")
            axes.label_outer()
        for at in range(len(panels), len(grid)):
            grid[at].set_visible(False)
            grid[at - columns].tick_params(labelbottom=True)
        painter.add_legend(drawing)
        if titled and chart.title:
            drawing.suptitle(_plain(chart.title, 72), x=0.012, ha="left", fontweight="bold")
        if lost or not traces:
            note = (
                f"{counted(lost, 'value')} off the scale: infinite, or not positive on a log axis"
                if lost
                else "no values"
            )
            grid[0].set_title(note, loc="right", fontsize=7, style="italic")
    return drawing


def _has(traces: list[Trace], *kinds: str) -> bool:
    return any(trace.kind in kinds for trace in traces)


def _drawable(chart: Chart) -> tuple[list[Trace], int]:
    """The traces with NaN for each value that the axes cannot show, and the count of those."""
    traces, lost = [], 0
    for trace in chart.traces:
        known = ~pd.isna(trace.x) & ~np.isnan(trace.y)
        fits = np.isfinite(trace.y) & ((trace.y > 0) | ("y" not in chart.log))
        if not is_text(trace.x):
            fits &= np.isfinite(trace.x) & ((trace.x > 0) | ("x" not in chart.log))
        lost += int((known & ~fits).sum())
        # A path keeps its gaps, so that no line is drawn across them.
        kept = ~pd.isna(trace.x) if trace.kind in ("line", "area") else known & fits
        low = None if trace.low is None else trace.low[kept]
        if (known & fits).any():
            traces.append(replace(trace, x=trace.x[kept], y=np.where(fits, trace.y, np.nan)[kept], low=low))
    return traces, lost


def _names(values: Array) -> list[str]:
    return [number_text(value, 12) for value in values]


def _categories(traces: list[Trace]) -> list[str]:
    """The places along the axis, unless it is a scale: text, or bars at numbers that are not evenly spaced."""
    if not any(is_text(trace.x) for trace in traces):
        places = np.unique(np.concatenate([trace.x for trace in traces])) if _has(traces, *_BARS) else np.zeros(0)
        return [] if len(places) > 12 and (np.diff(places) == 1).all() else _names(places)
    return list(dict.fromkeys(name for trace in traces for name in _names(trace.x)))


def _label_log_scale(axis: Any) -> None:
    """Over few powers of ten, plain numbers read better, and overlap less."""
    low, high = axis.get_view_interval()
    if high / low < 1000:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high / low > 5 else MaxNLocator(6))
        axis.set_major_formatter(lambda value, _: number_text(value))
        axis.set_minor_formatter(NullFormatter())


class _Painter:
    def __init__(self, chart: Chart, traces: list[Trace], categories: list[str], sideways: bool) -> None:
        self._chart, self._categories, self._sideways = chart, pd.Index(categories), sideways
        self._labels = list(dict.fromkeys(trace.label for trace in traces))
        self._handles: dict[str, Any] = {}
        self._edges: Array = self._bins(np.concatenate([x.x for x in traces])) if _has(traces, "histogram") else None

    def _bins(self, values: Array) -> Array:
        count = int(np.clip(np.sqrt(len(values)), 8, 40))
        if "x" in self._chart.log:
            edges = np.exp(self._even(np.log(values), count))
            return np.array([min(edges[0], values.min()), *edges[1:-1], max(edges[-1], values.max())])
        return self._even(values, count)

    @staticmethod
    def _even(values: Array, count: int) -> Array:
        low, high = values.min(), values.max()
        margin = 0.0 if high - low > 1e-9 * max(abs(low), abs(high)) else 0.05 * (abs(low) or 1)
        return np.linspace(low - margin, high + margin, count + 1)

    def paint(self, axes: Any, traces: list[Trace]) -> None:
        bars = [trace for trace in traces if trace.kind == "bars"]
        slots = len(bars) + _has(traces, "stack")
        reached: dict[tuple[float, bool], float] = {}
        for trace in traces:
            at = self._categories.get_indexer(_names(trace.x)) if len(self._categories) else trace.x
            colour = _COLOURS[self._labels.index(trace.label) % len(_COLOURS)]
            if trace.kind in _BARS:
                slot = next((place for place, other in enumerate(bars) if other is trace), len(bars))
                ends = list(zip(at, trace.y >= 0, strict=True)) if trace.kind == "stack" else []
                start = np.array([reached.get(end, 0.0) for end in ends]) if ends else 0.0
                reached.update(zip(ends, start + trace.y, strict=False))
                place, width = at + 0.76 * ((slot + 0.5) / slots - 0.5), 0.76 / slots
                handle = (axes.barh if self._sideways else axes.bar)(place, trace.y, width, start, color=colour)
            elif trace.kind == "histogram":
                shares = 100 * np.histogram(trace.x, self._edges, weights=trace.y)[0] / trace.y.sum()
                axes.stairs(shares, self._edges, fill=True, color=colour, alpha=0.6 / len(traces))
                handle = axes.stairs(shares, self._edges, color=colour, linewidth=1.2)
            else:
                handle = self._points(axes, trace, at, _INK if slots else colour)
            self._handles.setdefault(trace.label, handle)
        self._frame(axes, traces)

    def _points(self, axes: Any, trace: Trace, at: Array, colour: str) -> Any:
        order = slice(None) if trace.kind == "scatter" else np.argsort(at, kind="stable")
        x, y, count = at[order], trace.y[order], len(at)
        if trace.kind == "area":
            fill = axes.fill_betweenx if self._sideways else axes.fill_between
            return fill(x, trace.low[order], y, color=colour, alpha=0.28, linewidth=0)
        style: dict[str, Any] = {"linewidth": 1.7, "marker": "o" if count <= 12 else "", "markersize": 3.5}
        if trace.kind == "scatter":
            size, alpha = (5.5, 1) if count <= 50 else (3.5, 0.65) if count <= 3000 else (2, 0.4)
            style = {"linestyle": "", "marker": "o", "markersize": size, "alpha": alpha, "markeredgewidth": 0}
        elif len(self._labels) > _MOST_SERIES_NAMED:
            style, colour = {"linewidth": 0.8, "alpha": 0.5}, _COLOURS[0]
        points = (y, x) if self._sideways else (x, y)
        return axes.plot(*points, color=colour, rasterized=count > _MOST_VECTOR_POINTS, **style)[0]

    def _frame(self, axes: Any, traces: list[Trace]) -> None:
        across, up = ("y", "x") if self._sideways else ("x", "y")
        logs = [own for axis, own in (("x", across), ("y", up)) if axis in self._chart.log]
        logs = [axis for axis in logs if axis == up or not len(self._categories)]
        axes.set(**{f"{across}label": _plain(self._chart.x, 90), f"{up}label": _plain(self._chart.y, 55)})
        for name in logs:
            axes.set(**{f"{name}scale": "log"})
            axes.autoscale_view()
            _label_log_scale(getattr(axes, f"{name}axis"))
        axes.grid(axis=up)
        axis = getattr(axes, f"{across}axis")
        if len(self._categories):
            step = math.ceil(len(self._categories) / _MOST_TICK_LABELS)
            names = [_plain(name if len(name) <= 40 else name[:39] + "…") for name in self._categories[::step]]
            turned = not self._sideways and sum(map(len, names)) > 70
            axis.set_ticks(range(0, len(self._categories), step), names, rotation=90 * turned)
            axes.yaxis.set_inverted(self._sideways)
        elif across not in logs and self._edges is None and all((trace.x % 1 == 0).all() for trace in traces):
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        if _has(traces, *_BARS) and up not in logs:
            axes.use_sticky_edges = False
            (axes.axvline if self._sideways else axes.axhline)(0, color=_INK, linewidth=0.7)

    def add_legend(self, drawing: Figure) -> None:
        named = {label: handle for label, handle in self._handles.items() if label}
        if 0 < len(named) <= _MOST_SERIES_NAMED:
            columns = max(1, min(len(named), 80 // (max(map(len, named)) + 7)))
            # A label that starts with `_` would be left out.
            labels = [" " * label.startswith("_") + _plain(label) for label in named]
            legend = drawing.legend(named.values(), labels, loc="outside lower center", ncols=columns)
            for handle in (x for x in legend.legend_handles if getattr(x, "get_marker", str)() == "o"):
                handle.set(alpha=1, markersize=5)
