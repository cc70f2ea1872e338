"""Loading the network and the model that the options name."""

import math
import time
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Network
from gfs_stream.cli.options.values import split_ids
from gfs_stream.cli.shell import log_notes
from gfs_stream.engine.policy import Policy
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.graph.basis import Operator
from gfs_stream.model.graph.models import Basis, bandlimited_model, smooth_model
from gfs_stream.model.store import load_model
from gfs_stream.tables.options import FileOptions

_SLOW_SECONDS = 10
_SLOW_NODES = 20_000

log = structlog.get_logger()


@dataclass(frozen=True)
class ModelSource:
    graph: Path | None
    nodes: Path | None
    budget: int | None
    bandwidth: int | None
    models: tuple[tuple[str, Path], ...]
    memory: bool
    max_duty: Any
    include: tuple[str, ...]
    exclude: tuple[str, ...]
    basis: Basis
    rotations: int | None
    mu: float | None
    operator: str
    cache: Path | None
    file_options: FileOptions

    def __post_init__(self) -> None:
        if self.graph is None and self.bandwidth is not None and not self.models:
            raise InputError("--bandwidth needs the network: give it with --graph")
        if self.models and self.bandwidth is not None:
            raise InputError("--model and --bandwidth choose different models: give one")
        if self.nodes is not None and self.graph is None:
            raise InputError(
                "--nodes gives positions for a file of edges: give that file with --graph"
            )
        if self.basis == "fgft" and self.bandwidth is None:
            raise InputError("--basis fgft is for the paper's model: give --bandwidth too")
        if self.mu is not None and self.bandwidth is None:
            raise InputError("--mu is for the paper's model: give --bandwidth too")
        if self.rotations is not None and self.basis != "fgft":
            raise InputError("--rotations is for the fast basis: give --basis fgft too")

    @staticmethod
    def pop_from(arguments: dict[str, Any]) -> "ModelSource":
        arguments["models"] = arguments.pop("model")
        return ModelSource(
            **{field.name: arguments.pop(field.name) for field in fields(ModelSource)}
        )

    def load(self) -> tuple[dict[str, FieldModel], Network | None, Policy]:
        """For a budget: each quantity's model, the first one's network if any, and the policy."""
        if self.graph is None and not self.models:
            raise InputError("give the network with --graph, or a model from `fit` with --model")
        if self.budget is None:
            raise InputError("give the number of nodes to sample with --budget")
        network = self.read_network()
        notes = network.notes if network else ()
        if self.models:
            models = {name: load_model(path) for name, path in self.models}
            first = next(iter(models))
            models[first], network = with_network(models[first], network)
            ids = tuple(dict.fromkeys(node for model in models.values() for node in model.ids))
            policy = self.policy(ids)
            policy.named_nodes(ids)
        else:
            assert network is not None
            ids = network.ids
            policy = self.policy(ids)
            policy.named_nodes(ids)  # before the slow part
            models = {"": self.graph_model(network)}
        # Only now, so that a refusal stands alone on its one line.
        log_notes(notes)
        self.check_budget(ids, policy)
        return models, network, policy

    def read_network(self) -> Network | None:
        if self.graph is None:
            return None
        from gfs_stream.network import read_network  # most daemons read no file

        return read_network(self.graph, self.nodes, self.file_options)

    def policy(self, ids: tuple[str, ...], **options: Any) -> Policy:
        include, exclude = (split_ids(texts, ids) for texts in (self.include, self.exclude))
        own = {"memory": self.memory, "max_duty": self.max_duty}
        return Policy(self.budget, include=include, exclude=exclude, **own | options)

    def check_budget(self, ids: tuple[str, ...], policy: Policy) -> None:
        allowed = len(ids) - len(set(policy.exclude))
        if self.budget is not None and self.budget > allowed and not policy.target_error:
            nodes = (
                f"the {allowed:,} nodes that --exclude allows" if policy.exclude else "the network"
            )
            log.info(
                f"The budget exceeds {nodes}, so all online nodes are sampled.",
                budget=self.budget,
                allowed=allowed,
            )

    def graph_model(self, network: Network) -> FieldModel:
        operator: Operator = "combinatorial" if self.operator == "combinatorial" else "normalised"
        if len(network.ids) >= _SLOW_NODES:
            log.info("Preparing the basis", nodes=len(network.ids))
        started = time.monotonic()
        if self.bandwidth is None:
            model = smooth_model(network, self.budget or 1, operator=operator, cache=self.cache)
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
            strength = (self.budget or math.inf) / len(network.ids)
            if self.mu is None and strength < model.mu:
                log.warning(
                    "The paper's μ is large for so small a share of the nodes, so the samples may "
                    f"crowd at the network's edge. Try --mu {strength / 15:.1g}"
                )
        log_notes(model.notes)
        if (seconds := time.monotonic() - started) > _SLOW_SECONDS and self.cache is None:
            log.info(f"The basis took {seconds:.0f} s; with --cache DIR a restart skips that.")
        return model


def with_network(
    model: FieldModel, network: Network | None, hint: str = ""
) -> tuple[FieldModel, Network | None]:
    """A learned model has its own nodes; a graph given with it can only help to draw them."""
    if network is None:
        return model, None
    if network.ids != model.ids:
        if only := set(network.ids) ^ set(model.ids):
            log.warning(
                f"The graph and the model differ in {len(only)} nodes, such as {min(only)!r}{hint}."
            )
        return model, None
    return replace(model, positions=model.positions or network.positions), network
