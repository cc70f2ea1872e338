"""A researcher's own choice of nodes, played beside the other methods."""

import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gfs_sim.backtest.methods import Controlled
from gfs_stream.base.arguments import as_indices
from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.engine.controller import Controller

SAMPLER = "sampler"
ARGUMENTS = ("tick", "online", "budget", "model", "network", "history", "rng")


def load_sampler(name: str) -> Callable[..., Any]:
    """The function `MODULE:FUNCTION`. The module may lie in the current folder."""
    module, _, function = name.partition(":")
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        sampler: Callable[..., Any] = getattr(importlib.import_module(module), function)
        parameters = inspect.signature(sampler).parameters
    except Exception as error:  # importing runs the user's code
        raise InputError(f"--sampler: cannot load {name!r} as MODULE:FUNCTION: {error}") from None
    for parameter in parameters.values():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if not (
            parameter.name in ARGUMENTS or is_variadic or parameter.default is not parameter.empty
        ):
            raise InputError(
                f"--sampler: {name} asks for {parameter.name!r}, but a sampler can be given only "
                f"{', '.join(ARGUMENTS)}"
            )
    return sampler


class OwnSampler(Controlled):
    """The function names the nodes, and the controller estimates the rest from their readings.

    `known` has the arguments that stay the same in every tick.
    """

    def __init__(self, controller: Controller, name: str, known: dict[str, Any]) -> None:
        super().__init__(controller)
        self._name = name
        self._known = known
        self._sampler = load_sampler(name)
        parameters = inspect.signature(self._sampler).parameters
        takes_all = any(each.kind == each.VAR_KEYWORD for each in parameters.values())
        self._wanted = [key for key in ARGUMENTS if takes_all or key in parameters]

    def choose(self, tick: int, online: Mask) -> Indices:
        self._take_availability(online)
        arguments: dict[str, Any] = self._known | {"tick": tick, "online": online.copy()}
        where = f"--sampler: {self._name}, in tick {tick},"
        try:
            chosen = self._sampler(**{key: arguments[key] for key in self._wanted})
            nodes = as_indices(chosen, len(online))
            self._controller.open_tick(tick, nodes[online[nodes]])
        except Exception as error:
            raise InputError(f"{where} failed: {error}") from error
        if len(nodes) > arguments["budget"]:
            raise InputError(
                f"{where} chose {len(nodes)} nodes for a budget of {arguments['budget']}"
            )
        return np.asarray(nodes[online[nodes]])
