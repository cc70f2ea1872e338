"""The findings of `check` as one page, with no script and nothing to fetch."""

from collections.abc import Iterator
from html import escape

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.engine.offline.checking.alone import Fault
from gfs_stream.engine.offline.checking.findings import Examination

_POINTS = 500  # stretches of a line, of which the lowest and the highest value are drawn
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Sensor check</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h3 { margin: 2rem 0 0 } p { margin: .4rem 0 } small { opacity: .75 }
.plot { display: grid; grid-template-columns: minmax(3rem, auto) minmax(60%, 1fr); gap: 1px .6rem;
  max-height: 75vh; overflow-y: auto }
.ends { display: flex; justify-content: space-between; grid-column: 2 }
.ends.up { flex-direction: column; grid-column: 1; text-align: right }
svg { width: 100%; height: 100%; background: #8882 } svg.chart { height: 11rem }
svg.strip { height: 1.2rem } rect { fill: var(--kind); stroke: var(--kind); stroke-width: 2 }
rect, path { vector-effect: non-scaling-stroke } .chart rect { opacity: .2 }
path { fill: none; stroke: var(--kind); stroke-width: 1.2; stroke-linejoin: round }
b { color: var(--kind) } .own { --kind: currentColor } .implied { --kind: #2b8fdc }
.missing { --kind: #888 } .implausible { --kind: #e03c3c } .stuck { --kind: #a262e0 }
.offset { --kind: #d98500 } .drifting { --kind: #d9569a } .noisy { --kind: #1a9e7a }
</style><h1>Sensor check</h1>
<p>The strip marks each sensor's findings: <b class="missing">missing</b>,
<b class="implausible">implausible</b>, <b class="stuck">stuck</b>, <b class="offset">offset</b>,
<b class="drifting">drifting</b> and <b class="noisy">noisy</b>. Each chart shows
<b class="own">the sensor</b> beside <b class="implied">what its peers imply</b>.</p>
"""


def check_page(results: list[Examination]) -> str:
    """A section for each quantity."""
    return _HEAD + "\n".join(part for result in results for part in _section(result))


def _section(result: Examination) -> Iterator[str]:
    readings = result.readings
    times = [escape(time) for time in readings.times]
    frame = f'viewBox="0 0 {len(times)} 100" preserveAspectRatio="none" role="img"'
    axis = f'<small class="ends"><span>{times[0]}</span><span>{times[-1]}</span></small>'
    yield f"<h2>{escape(result.summary)}</h2>"
    yield from (f"<p>{escape(note)}</p>" for note in result.notes)

    # The worst sensors come first, and the sound ones last.
    strips = {fault.node: "" for fault in result.faults} | dict.fromkeys(
        range(len(readings.ids)), ""
    )
    for number, fault in enumerate(result.faults):
        strips[fault.node] += f'<a href="#{escape(readings.quantity)}-{number}">{_marks(fault)}</a>'
    yield '<div class="plot">'
    for node, marks in strips.items():
        yield f'<small>{escape(readings.ids[node])}</small><svg class="strip" {frame}>{marks}</svg>'
    yield f"{axis}</div>"

    for number, (fault, each) in enumerate(zip(result.faults, result.findings, strict=True)):
        lines = result.beside_peers(fault)
        low = np.nanmin(lines)
        high = np.nanmax(lines)
        own, implied = map(_path, 98 - 96 * (lines - low) / (high - low or 1))
        yield f"""<h3 id="{escape(readings.quantity)}-{number}">{escape(each.node)}:
<b class="{each.kind}">{each.kind}</b></h3><p><small>{escape(each.period)}</small></p>
<p>{escape(each.text)}</p><div class="plot">
<small class="ends up"><span>{high:.4g}</span><span>{low:.4g}</span></small>
<svg class="chart" {frame} aria-label="The sensor and its peers over time">{_marks(fault)}
<path class="implied" d="{implied}"/><path class="own" d="{own}"/></svg>{axis}</div>"""


def _marks(fault: Fault) -> str:
    runs = np.split(fault.steps, np.flatnonzero(np.diff(fault.steps) > 1) + 1)
    return "".join(
        f'<rect class="{fault.kind}" x="{run[0]}" width="{len(run)}" height="100"/>' for run in runs
    )


def _path(heights: Floats) -> str:
    """A line that keeps every spike, and breaks where a whole stretch has no value."""
    starts = np.arange(0, len(heights), len(heights) // _POINTS + 1)
    lows = np.fmin.reduceat(heights, starts)
    highs = np.fmax.reduceat(heights, starts)
    pens = np.where(np.isnan(np.append(np.nan, lows[:-1])), "M", "L")
    points = zip(pens, starts, lows, highs, strict=True)
    return "".join(f"{pen}{x} {low:.1f}V{high:.1f}" for pen, x, low, high in points if low >= 0)
