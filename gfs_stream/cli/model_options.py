"""The options that say which network, which model and what budget; for `run` and `plan`."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import click
import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Network
from gfs_stream.cli.file_options import file_options
from gfs_stream.cli.shell import log_notes
from gfs_stream.cli.values import FILE, IDS
from gfs_stream.engine.policy import Policy
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.graph.basis import Operator
from gfs_stream.model.graph.models import Basis, bandlimited_model, smooth_model
from gfs_stream.model.store import load_model
from gfs_stream.network import read_network
from gfs_stream.tables.options import FileOptions

_SLOW_SECONDS = 10
_SLOW_NODES = 20_000
_COUNT = click.IntRange(1)

_OPTIONS = [
    click.option(
        "--graph", type=FILE, help="Edges, a matrix, a graph file, or nodes with coordinates."
    ),
    click.option("--nodes", type=FILE, help="Coordinates to go with a file of edges."),
    click.option(
        "--budget", type=_COUNT, metavar="M", required=True, help="Nodes sampled at a time."
    ),
    click.option(
        "--bandwidth", type=_COUNT, metavar="K", help="Use the paper's bandlimited model."
    ),
    click.option(
        "--model", type=FILE, help="Use a model from `fit`. With neither: the smooth model."
    ),
    click.option("--include", type=IDS, multiple=True, help="Always sample these, while online."),
    click.option("--exclude", type=IDS, multiple=True, help="Never sample these."),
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
        help="FGFT's Givens rotations.  [default: 6·N·log N]",
    ),
    click.option(
        "--mu",
        type=click.FloatRange(1e-9),
        metavar="NUMBER",
        help="The bandlimited model's shift μ.  [default: 1/99; less past 1000 nodes a mode]",
    ),
    click.option(
        "--operator",
        type=click.Choice(["combinatorial", "normalised", "normalized"]),
        default="combinatorial",
        help="Which Laplacian.",
    ),
    click.option(
        "--cache",
        type=click.Path(file_okay=False, path_type=Path),
        help="Keep the basis in this folder, for a fast restart.",
    ),
]

log = structlog.get_logger()


@dataclass(frozen=True)
class ModelSource:
    graph: Path | None
    nodes: Path | None
    budget: int
    bandwidth: int | None
    model: Path | None
    include: tuple[str, ...]
    exclude: tuple[str, ...]
    basis: Basis
    rotations: int | None
    mu: float | None
    operator: str
    cache: Path | None
    file_options: FileOptions

    def __post_init__(self) -> None:
        if self.graph is None and self.model is None:
            raise InputError("give the network with --graph, or a model from `fit` with --model")
        if self.model is not None and self.bandwidth is not None:
            raise InputError("--model and --bandwidth choose different models: give one")
        if self.nodes is not None and self.graph is None:
            raise InputError("--nodes goes with the edges in --graph")
        if self.basis == "fgft" and self.bandwidth is None:
            raise InputError("--basis fgft is for the paper's model: give --bandwidth too")
        if self.mu is not None and self.bandwidth is None:
            raise InputError("--mu is for the paper's model: give --bandwidth too")
        if self.rotations is not None and self.basis != "fgft":
            raise InputError("--rotations goes with --basis fgft")

    def load(self, **policy: Any) -> tuple[FieldModel, Network | None, Policy]:
        """The model, its network if it has one, and the policy with the further options given."""
        network = None
        if self.graph is not None:
            network = read_network(self.graph, self.nodes, self.file_options)
        notes = network.notes if network else ()
        if self.model is not None:
            model, network = _with_network(load_model(self.model), network)
            checked = self._policy(model.ids, policy)
        else:
            assert network is not None
            checked = self._policy(network.ids, policy)  # before the slow part
            model = self._graph_model(network)
        # Only now, so that a refusal stands alone on its one line.
        log_notes(notes)
        if self.budget > len(model.ids):
            log.info("The budget exceeds the network, so all online nodes are sampled.")
        return model, network, checked

    def _policy(self, ids: tuple[str, ...], options: dict[str, Any]) -> Policy:
        include, exclude = (split_ids(texts, ids) for texts in (self.include, self.exclude))
        policy = Policy(self.budget, include=include, exclude=exclude, **options)
        policy.named_nodes(ids)
        return policy

    def _graph_model(self, network: Network) -> FieldModel:
        operator: Operator = "combinatorial" if self.operator == "combinatorial" else "normalised"
        if len(network.ids) >= _SLOW_NODES:
            log.info("Preparing the basis", nodes=len(network.ids))
        started = time.monotonic()
        if self.bandwidth is None:
            model = smooth_model(network, self.budget, operator=operator, cache=self.cache)
        else:
            model = bandlimited_model(
                network,
                self.bandwidth,
                operator=operator,
                basis=self.basis,
                rotations=self.rotations,
                mu=self.mu,
                cache=self.cache,
            )
            # The samples see an average mode with strength M/N, which the paper keeps far above μ.
            if self.mu is None and (strength := self.budget / len(network.ids)) < model.mu:
                log.warning(
                    "The paper's μ is large for so small a share of the nodes, so the samples may "
                    f"crowd at the network's edge. Try --mu {strength / 15:.1g}"
                )
        log_notes(model.notes)
        if (seconds := time.monotonic() - started) > _SLOW_SECONDS and self.cache is None:
            log.info(f"The basis took {seconds:.0f} s; with --cache DIR a restart skips that.")
        return model


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and those for reading files, and pass `source: ModelSource`."""

    @functools.wraps(command)
    def with_source(**arguments: Any) -> Any:
        source = ModelSource(
            **{field.name: arguments.pop(field.name) for field in fields(ModelSource)}
        )
        return command(source=source, **arguments)

    decorated = file_options(with_source)
    # The file options are rarely needed, so they go last in the help.
    params = decorated.__dict__["__click_params__"]
    own = len(params) - len(file_options(lambda: None).__dict__["__click_params__"])
    params[:] = params[own:] + params[:own]
    for option in reversed(_OPTIONS):
        option(decorated)
    return decorated


def split_ids(texts: tuple[str, ...], ids: tuple[str, ...]) -> tuple[str, ...]:
    """Commas separate ids, unless the whole text is one."""
    known = set(ids) if texts else set()
    return tuple(
        name
        for text in texts
        for name in ([text] if text in known else map(str.strip, text.split(",")))
        if name
    )


def _with_network(model: FieldModel, network: Network | None) -> tuple[FieldModel, Network | None]:
    """A learned model has its own nodes; a graph given with it can only help to draw them."""
    if network is None:
        return model, None
    if network.ids != model.ids:
        if only := set(network.ids) ^ set(model.ids):
            log.warning(
                f"The graph and the model differ in {len(only)} nodes, such as {min(only)!r}."
            )
        return model, None
    return replace(model, positions=model.positions or network.positions), network
