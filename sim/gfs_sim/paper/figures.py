"""The pictures of the experiments."""

import io
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator, NullLocator, ScalarFormatter

from gfs_sim.paper.results import Curves, Panels
from gfs_stream.base.arrays import Floats

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#56B4E9", "#009E73", "#E69F00", "#D55E00", "#CC79A7", "#777777")
_MARKERS = "osx^vD+"
# Samplers keep their colour from picture to picture.
_STYLES = {
    "GFS": 0,
    "GFS, exact basis": 1,
    "MFN": 2,
    "E-optimal": 3,
    "spectral proxies": 4,
    "MIA": 5,
    "random": 6,
    "GFS-NE, paper order": 2,
    "GFS-NE, best order": 5,
}


def curves_png(panels: Panels, x_label: str, ceiling: float, log_x: bool) -> bytes:
    """A panel per graph and quantity: the median over seeds, in a band from least to greatest.

    A panel's axis stops at `ceiling` times its lowest median.
    """
    graphs = list(dict.fromkeys(graph for graph, _ in panels))
    quantities = list(dict.fromkeys(quantity for _, quantity in panels))
    width = 2.2 + max(3.3 * len(graphs), 5)
    figure = Figure((width, 0.7 + 2.9 * len(quantities)), layout="constrained")
    grid = figure.subplots(len(quantities), len(graphs), squeeze=False, sharex=True)
    for row, quantity in zip(grid, quantities, strict=True):
        for axes, graph in zip(row, graphs, strict=True):
            _draw_curves(axes, panels[graph, quantity], ceiling)
            if log_x:
                axes.set_xscale("log")
                axes.set_xticks(list(next(iter(panels[graph, quantity].values()))))
                axes.xaxis.set_major_formatter(ScalarFormatter())
                axes.xaxis.set_minor_locator(NullLocator())
            else:
                axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        row[0].set_ylabel(quantity)
        row[-1].legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    for top, bottom, graph in zip(grid[0], grid[-1], graphs, strict=True):
        top.set_title(graph)
        bottom.set_xlabel(x_label)
    return _png(figure)


def _draw_curves(axes: Axes, curves: Curves, ceiling: float) -> None:
    medians = np.array([spread.median for curve in curves.values() for spread in curve.values()])
    top = ceiling * medians.min() if medians.min() > 0 else math.inf
    for index, (method, curve) in enumerate(curves.items()):
        style = _STYLES.get(method, index)
        median, low, high = np.array(list(curve.values())).T
        axes.plot(
            list(curve), median, color=_COLOURS[style], marker=_MARKERS[style], ms=4, label=method
        )
        axes.fill_between(list(curve), low, high, color=_COLOURS[style], alpha=0.15, lw=0)
    bottom = min(spread.low for curve in curves.values() for spread in curve.values())
    top = min(top, max(spread.high for curve in curves.values() for spread in curve.values()))
    if math.isfinite(top) and 0 < 5 * bottom < top:
        axes.set_yscale("log")
        axes.set_ylim(bottom / 1.1, top * 1.1)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(_PlainMinorLabels(minor_thresholds=(2, 0.4)))
    if above := [name for name, curve in curves.items() if min(curve.values()).median > top]:
        note = f"above the scale: {', '.join(above)}"
        axes.text(0.98, 0.97, note, ha="right", va="top", size="small", transform=axes.transAxes)
    axes.grid(alpha=0.25)


class _PlainMinorLabels(LogFormatter):
    """Labels the ticks that matplotlib would, as 0.2 rather than 2e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def maps_png(places: Floats, signal: Floats, estimates: dict[str, Floats]) -> bytes:
    """The signal and each estimate at (longitude, latitude) `places`, on one colour scale."""
    fields = {"original signal": signal} | {
        f"{method}: {np.sum((estimate - signal) ** 2):.3g}": estimate
        for method, estimate in estimates.items()
    }
    figure = Figure((12, 6.4), layout="constrained")
    grid = figure.subplots(2, math.ceil(len(fields) / 2))
    figure.suptitle("Least squares from each sampler's nodes, and its squared error")
    limit = np.abs(signal).max()
    for axes in grid.flat:
        axes.set_axis_off()
    for axes, (title, field) in zip(grid.flat, fields.items(), strict=False):
        dots = axes.scatter(*places.T, c=field, s=7, lw=0, cmap="coolwarm", vmin=-limit, vmax=limit)
        axes.set_aspect(1 / math.cos(math.radians(places[:, 1].mean())))
        axes.set_title(title)
    figure.colorbar(dots, ax=grid, shrink=0.6, extend="both", label="signal")
    return _png(figure)


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return file.getvalue()
