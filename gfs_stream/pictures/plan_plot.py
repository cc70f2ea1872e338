"""The picture of a plan: where to sample, remove or add, and the error to expect."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, PercentFormatter
from matplotlib.transforms import Bbox

from gfs_stream.base.arrays import Floats, Indices, picked
from gfs_stream.base.atomic import replacing
from gfs_stream.base.notes import counted, printable
from gfs_stream.base.types import Network, Positions
from gfs_stream.engine.offline.planning import Plan
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel, unwarped
from gfs_stream.model.kriging import Kriging
from gfs_stream.model.places import grid_over
from gfs_stream.pictures.layout import Layout, edges_to_draw, lay_out_nodes

_MOST_LABELS, _LONGEST_LABEL = 25, 24
_MOST_VECTOR_NODES = 5_000
_SURFACE_SIDE = 100
_ROOM = 0.06  # round the nodes, as a share of their extent
_INK, _FAINT, _ACCENT = "#1b2430", "#66707d", "#0b6bcb"
# A label goes on the first of these sides where it hides least.
_SIDES = [(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)]
_LABEL_BACKING = {"boxstyle": "round,pad=0.12", "fc": "white", "lw": 0, "alpha": 0.8}
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.edgecolor": "#c3c9d1",
    "axes.labelcolor": _FAINT,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "xtick.color": _FAINT,
    "ytick.color": _FAINT,
    "text.color": _INK,
    "svg.fonttype": "none",
}


def draw_plan(path: Path, model: FieldModel, network: Network | None, plan: Plan) -> None:
    """The picture of a plan for a budget, over the model's mean field."""
    rows = positions_in(model.ids, plan.ids)
    positions = model.positions or (network.positions if network else None)
    layout = lay_out_nodes(plan.ids, positions and positions.of(rows), network, model)
    usual = model.mean
    if usual is not None:
        usual = picked(unwarped(model.warp, usual, np.zeros(len(usual)))[0], rows)
    title = (
        f"Sample {len(plan.nodes):,} of {counted(len(plan.ids), 'node')}"
        f"{' in turns' if plan.takes_turns else ''} ({model.kind} model)"
    )
    draw(path, title, plan, layout, network, usual)


def draw(
    path: Path,
    title: str,
    plan: Plan,
    layout: Layout,
    network: Network | None,
    usual: Floats | None,
) -> None:
    """Write the format that the suffix of `path` names. `usual` is each node's mean value."""
    file_format = path.suffix.lower().removeprefix(".")
    with rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
        figure = Figure((11.5, 5.4), layout="constrained")
        chart, curve = figure.subplots(1, 2, width_ratios=[1.9, 1])
        ringed = np.array([plan.busiest]) if plan.takes_turns else plan.nodes
        radius = _draw_map(chart, layout, network, plan, ringed)
        if (
            usual is not None
            and layout.kind in ("geographic", "plane")
            and len(usual) <= _MOST_VECTOR_NODES
        ):
            _draw_surface(chart, layout, np.where(layout.unplaced, np.nan, usual))
        _draw_error(curve, plan)
        figure.suptitle(title, x=0.005, ha="left", size=13, weight="bold")
        if len(ringed) <= _MOST_LABELS:
            figure.draw_without_rendering()
            _label(chart, layout, plan.ids, ringed, radius)
        with replacing(path) as file:
            figure.savefig(file, format=file_format, dpi=140)


def _draw_surface(axes: Axes, layout: Layout, usual: Floats) -> None:
    """The field between the sensors, which fades where it is unsure."""
    sensors = Positions(layout.points, layout.kind == "geographic")
    low, high = layout.points.min(axis=0), layout.points.max(axis=0)
    room = 2 * _ROOM * (high - low).max()
    corners = np.array([low - room, high + room])
    kriging = Kriging(
        sensors, grid_over(replace(sensors, coordinates=corners), _SURFACE_SIDE), usual[None]
    )
    values = kriging.estimate(usual, np.zeros(len(usual)))[0].reshape(_SURFACE_SIDE, -1)
    image = axes.imshow(
        values,
        ListedColormap(colormaps["GnBu"](np.linspace(0.1, 0.8, 256))),
        vmin=np.nanmin(usual),
        vmax=np.nanmax(usual),
        alpha=kriging.sureness.reshape(values.shape) ** 3,
        extent=tuple(corners.T.ravel()),
        origin="lower",
        aspect=layout.aspect,
        interpolation="bilinear",
        zorder=-1,
    )
    bar = axes.figure.colorbar(
        image, shrink=0.6, aspect=30, pad=0.02, label="mean value, fading where unsure"
    )
    bar.outline.set_visible(False)


def _draw_map(
    axes: Axes, layout: Layout, network: Network | None, plan: Plan, ringed: Indices
) -> float:
    """Returns the radius of a ring, in points."""
    points = layout.points
    as_image = len(points) > _MOST_VECTOR_NODES
    diameter = float(np.clip(125 / math.sqrt(len(points)), 1.1, 10))
    ring = max(diameter + 4, float(np.clip(70 / math.sqrt(len(ringed) or 1), 2.5, 7)))
    edges = edges_to_draw(network, layout, plan.ids)
    lines = LineCollection(list(points[edges]), colors="#c9ced6", lw=min(0.7, diameter / 6))
    lines.set(zorder=0, rasterized=as_image)
    axes.add_collection(lines)

    if plan.std is None:
        shades, bottom, top = plan.duties, 0.0, plan.duties.max()
        title = f"How often: the busiest node, ringed, is sampled in {top:.0%} of the ticks"
        label = "duty: the share of ticks in which the node is sampled"
    else:
        # A few remote nodes must not use up the whole scale.
        shades = np.nan_to_num(plan.std)
        top = float(np.quantile(shades, 0.99, method="higher")) or 1.0
        bottom = shades.min() if shades.min() < 0.99 * top else 0
        title = f"Where: the nodes to {plan.verb} are ringed"
        label = (
            f"expected error {'without' if plan.verb == 'add' else 'at'} the node, {_unit(plan)}"
        )
    dots = axes.scatter(
        points[:, 0],
        points[:, 1],
        s=diameter**2,
        c=shades,
        cmap=ListedColormap(colormaps["magma_r"](np.linspace(0.05, 0.85, 256))),
        vmin=bottom,
        vmax=top,
        lw=diameter / 20,
        ec=_FAINT,
        rasterized=as_image,
    )
    x, y = points[ringed].T
    axes.scatter(x, y, s=ring**2, fc="none", ec=_ACCENT, lw=min(1.6, ring / 5), zorder=3)
    bar = axes.figure.colorbar(
        dots,
        ax=axes,
        location="bottom",
        shrink=0.6,
        aspect=40,
        pad=0.02,
        extend="max" if shades.max() > top else "neither",
        format=PercentFormatter(1, 0 if top > 0.1 else None)
        if plan.relative or plan.takes_turns
        else None,
        label=label,
    )
    bar.outline.set_visible(False)
    axes.set_title(title)
    _frame(axes, layout)
    return ring / 2


def _frame(axes: Axes, layout: Layout) -> None:
    axes.set_aspect(layout.aspect, adjustable="datalim")
    # A fixed aspect eats into `margins`, but never into the data's limits.
    room = _ROOM * np.ptp(layout.points, axis=0)
    axes.update_datalim([layout.points.min(axis=0) - room, layout.points.max(axis=0) + room])
    axes.margins(0)
    if layout.kind == "geographic":
        axes.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
        axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS") if abs(y) <= 90 else "")
        axes.locator_params(nbins=6)
    elif layout.kind != "plane":
        axes.set(xticks=[], yticks=[], xlabel=layout.caption)
    if layout.unplaced.any():
        corner = tuple(layout.points[layout.unplaced].min(axis=0))
        axes.annotate(
            "position unknown", corner, (-5, -13), textcoords="offset points", color=_FAINT, size=8
        )


def _degrees(angle: float, sides: str) -> str:
    angle = round(angle, 7)
    return f"{abs(angle):.10g}°{sides[int(angle < 0)] if angle % 180 else ''}"


def _label(axes: Axes, layout: Layout, ids: tuple[str, ...], nodes: Indices, radius: float) -> None:
    reach = 1.4 * radius * axes.figure.dpi / 72
    dots = axes.transData.transform(layout.points)
    taken = [Bbox([centre - reach / 2, centre + reach / 2]) for centre in dots[nodes]]
    for node in nodes:
        name = printable(ids[node])
        if len(name) > _LONGEST_LABEL:
            name = f"{name[: _LONGEST_LABEL // 2]}…{name[1 - _LONGEST_LABEL // 2 :]}"
        label = axes.annotate(name, layout.points[node], (0, 0), textcoords="offset points")
        label.set(size=8, in_layout=False, bbox=_LABEL_BACKING)
        costs = []
        for side in _SIDES:
            box = _put(label, side, radius + 2)
            hidden = [box.padded(reach * share).count_contains(dots) for share in (0.1, 0.3, 0.5)]
            outside = 4 - axes.bbox.count_contains(box.corners())
            costs.append((outside, box.count_overlaps(taken), *hidden))
        taken.append(_put(label, _SIDES[costs.index(min(costs))], radius + 2))


def _put(label: Text, side: tuple[int, int], distance: float) -> Bbox:
    across, up = side
    gap = distance / math.hypot(across, up)
    label.set(
        position=(gap * across, gap * up),
        ha=("center", "left", "right")[across],
        va=("center", "bottom", "top")[up],
    )
    return label.get_window_extent()


def _draw_error(axes: Axes, plan: Plan) -> None:
    if plan.verb == "remove":
        kept = len(plan.ids) - np.arange(len(plan.errors))
        _draw_curve(axes, plan, plan.errors[1:], kept[1:], len(plan.nodes) - 1)
        axes.set(title="How many: RMS error at those removed", xlabel="sensors kept")
    elif plan.settling is None:
        _draw_curve(axes, plan, plan.errors, np.arange(len(plan.errors)))
        xlabel = "sensors added" if plan.verb == "add" else "sensors"
        axes.set(title="How many: expected RMS error", xlabel=xlabel)
    else:
        ticks = np.arange(max(len(plan.settling) // 4, 2))
        _draw_curve(axes, plan, plan.settling[ticks], ticks + 1)
        axes.set(title="How good: expected RMS error, settling", xlabel="ticks from the start")


def _draw_curve(axes: Axes, plan: Plan, errors: Floats, counts: Indices, marked: int = -1) -> None:
    count, last = counts.max(), plan.error
    axes.plot(counts, errors, "o-" if count <= 40 else "-", color=_ACCENT, ms=3.5, clip_on=False)
    axes.fill_between(counts, errors, color=_ACCENT, alpha=0.07, lw=0)
    axes.plot(counts[marked], last, "o", color=_ACCENT)
    axes.annotate(
        f"{last:.1%}" if plan.relative else f"{last:.3g}",
        (counts[marked], last),
        (3, 9),
        textcoords="offset points",
        ha="center",
        color=_ACCENT,
        weight="bold",
    )
    axes.set(
        ylabel=_unit(plan),
        xlim=(0, 1.08 * max(count, 1)),
        ylim=(0, 1.07 * errors.max() or 1),
    )
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    if plan.relative:
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)


def _unit(plan: Plan) -> str:
    return "as a share of the field's own spread" if plan.relative else "in the readings' unit"
