"""The options that say which network, which model and what budget; for `run` and `plan`."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gfs_stream.cli.options.files import file_options
from gfs_stream.cli.options.named import Named
from gfs_stream.cli.options.values import FILE, IDS

_COUNT = click.IntRange(1)


class _Duty(click.ParamType):  # type: ignore[type-arg]
    name = "auto|share"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).strip().lower()
        if text == "auto":
            return text
        with contextlib.suppress(ValueError):
            if 0 < (share := float(text[:-1]) / 100 if text.endswith("%") else float(text)) <= 1:
                return share
        self.fail(f"{value!r} is not auto, or a share above 0 and up to 1 such as 0.3", param, ctx)


DUTY = _Duty()
_OPTIONS = [
    click.option(
        "--graph",
        type=FILE,
        help="The network: a file of edges, a matrix, a graph file, or a table of nodes with "
        "coordinates.",
    ),
    click.option(
        "--nodes", type=FILE, help="A table of the nodes' coordinates, to go with a file of edges."
    ),
    click.option(
        "--budget",
        type=_COUNT,
        metavar="M",
        help="How many nodes report in a tick. With --target-error, this is the most that may.",
    ),
    click.option(
        "--bandwidth",
        type=_COUNT,
        metavar="K",
        help="Use the paper's bandlimited model, with K graph frequencies.",
    ),
    click.option(
        "--model",
        type=Named(FILE, "[NAME=]FILE"),
        multiple=True,
        help="A model file from `fit`. Repeat it, with names, for several quantities.  [default: "
        "the graph's smooth model; with no graph, one is learned]",
    ),
    click.option(
        "--memory/--no-memory",
        default=True,
        help="Use earlier ticks' readings for the field too. This needs a learned model.",
    ),
    click.option(
        "--max-duty",
        type=DUTY,
        default="auto",
        help="The largest share of ticks in which one node may report, in the long run. 1 sets no "
        "limit. With memory, auto is 1.2 times an even share, or twice that share with a target. "
        "Without memory, auto is 1.",
    ),
    click.option(
        "--include",
        type=IDS,
        multiple=True,
        help="Always sample these nodes while they are online.",
    ),
    click.option("--exclude", type=IDS, multiple=True, help="Never sample these nodes."),
    click.option(
        "--basis",
        type=click.Choice(["exact", "fgft"]),
        default="exact",
        help="How the bandlimited model's low-pass filter is computed.",
    ),
    click.option(
        "--rotations",
        type=_COUNT,
        metavar="J",
        help="The number of Givens rotations in the fast graph Fourier transform.  [default: "
        "6·N·log N for N nodes]",
    ),
    click.option(
        "--mu",
        type=click.FloatRange(1e-9),
        metavar="NUMBER",
        help="The bandlimited model's shift μ.  [default: 1/99, and less where there are over "
        "1000 nodes to a frequency]",
    ),
    click.option(
        "--operator",
        type=click.Choice(["combinatorial", "normalised", "normalized"]),
        default="combinatorial",
        help="The graph Laplacian that the model is built from.",
    ),
    click.option(
        "--cache",
        type=click.Path(file_okay=False, path_type=Path),
        help="Keep the graph's basis in this folder, so that a restart is fast.",
    ),
]


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and those for reading files, and pass `source: ModelSource`."""

    @functools.wraps(command)
    def with_source(**arguments: Any) -> Any:
        from gfs_stream.cli.options.model_source import ModelSource

        source = ModelSource.pop_from(arguments)
        return command(source=source, **arguments)

    decorated = file_options(with_source)
    for option in reversed(_OPTIONS):
        option(decorated)
    return decorated
