"""The page that gathers a run's pictures and tables."""

from html import escape
from importlib.metadata import version

from gfs_sim.paper.bound import greedy_gap_bound, supermodularity_alpha
from gfs_sim.paper.experiments import EXPERIMENTS
from gfs_sim.paper.results import Curves, Panels, Spread
from gfs_sim.paper.testbed import Scale
from gfs_stream.model.field_model import PAPER_MU

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% }
details { overflow-x: auto }
summary { cursor: pointer }
table { border-collapse: collapse; margin: 1rem 0; font-size: 14px }
caption { font-weight: 600; text-align: left; white-space: nowrap }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child { text-align: left }
small { display: block; color: #666; white-space: nowrap }
"""


def summary_page(scale: Scale, results: dict[str, Panels], skipped: dict[str, str]) -> str:
    """HTML that refers only to the PNG and CSV files beside it. `skipped` gives the reasons."""
    sections = [_section(name, panels) for name, panels in results.items()]
    sections += [
        f"<h2>{escape(EXPERIMENTS[name].title)}</h2>\n<p>Not run: {escape(reason)}.</p>"
        for name, reason in skipped.items()
    ]
    body = "\n".join(sections)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The GFS paper's experiments</title>
<style>{_STYLE}</style>
<h1>The GFS paper's experiments</h1>
<p>After Wang, Cheung and Wang, “Low-complexity Graph Sampling with Noise and Signal Reconstruction
via Neumann Series” (arXiv:1812.02109), by gfs-stream {version("gfs-stream")}.</p>
<p>Nodes: {scale.node_count:,}. Bandwidth: {scale.count(50)}. Seeds: {scale.seeds}. The paper has
1,000 nodes and a bandwidth of 50. Lines and tables give the median over seeds, with the least and
the greatest. Squared errors are summed over nodes.</p>
{body}
<h2>The greedy bound</h2>
<p>At μ = 1/99 the paper's α is {supermodularity_alpha(PAPER_MU):.3g}. That guarantees greedy
selection {1 - greedy_gap_bound(PAPER_MU):.4%} of the best set's gain over the empty set.</p>
</html>
"""


def _section(name: str, panels: Panels) -> str:
    experiment = EXPERIMENTS[name]
    tables = "\n".join(
        _table(f"{graph}: {quantity}", experiment.x_label, curves)
        for (graph, quantity), curves in panels.items()
    )
    return (
        f'<h2 id="{name}">{escape(experiment.title)}</h2>\n'
        f'<p>{escape(experiment.caption)} <a href="{name}.csv">{name}.csv</a></p>\n'
        f'<img src="{name}.png" alt="{escape(experiment.title)}">\n'
        f"<details><summary>Tables</summary>\n{tables}\n</details>"
    )


def _table(caption: str, x_label: str, curves: Curves) -> str:
    columns = sorted({x for curve in curves.values() for x in curve})
    rows = [f"<th>{escape(x_label)}</th>" + "".join(f"<th>{x}</th>" for x in columns)]
    rows += [
        f"<th>{escape(method)}</th>" + "".join(f"<td>{_cell(curve.get(x))}</td>" for x in columns)
        for method, curve in curves.items()
    ]
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    return f"<table><caption>{escape(caption)}</caption>\n{body}</table>"


def _cell(spread: Spread | None) -> str:
    if spread is None:
        return ""
    if spread.low == spread.high:
        return f"{spread.median:.4g}"
    return f"{spread.median:.4g}<small>{spread.low:.3g} to {spread.high:.3g}</small>"
