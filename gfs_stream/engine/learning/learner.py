"""When to refit, and when the result takes effect."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, TypeAlias

from gfs_stream.base.types import Network
from gfs_stream.engine.learning.log import Log
from gfs_stream.engine.learning.refit import Refit
from gfs_stream.engine.snapshot import Stateful
from gfs_stream.model.field_model import FieldModel

WARM_UP = 48  # readings of a node before a model takes it in
_LONGEST_BETWEEN = 300
_DELAY = 2  # ticks from the start of a refit to its taking effect

Submit: TypeAlias = Callable[[Refit], "Future[FieldModel | None]"]


def _at_once(refit: Refit) -> "Future[FieldModel | None]":
    future: Future[FieldModel | None] = Future()
    future.set_result(refit())
    return future


class Background(NamedTuple):
    """Where refits run. If it `waits`, one takes effect at a fixed tick, however long it takes."""

    submit: Submit = _at_once
    waits: bool = True


class Learner(Stateful):
    """`failure` says why the last refit gave no answer at all."""

    shared = ("_since", "refits", "adopted")
    parts = ("log",)

    def __init__(
        self,
        ids: tuple[str, ...],
        network: Network | None,
        tick: float | None,
        background: Background,
    ) -> None:
        self._ids, self._network, self._tick, self._background = ids, network, tick, background
        self.log = Log(len(ids))
        self._since = self.refits = self.adopted = 0
        self.pending: tuple[Future[FieldModel | None], int] | None = None
        self.failure: str | None = None

    def next_tick(self, model: FieldModel | None) -> FieldModel | None:
        """A better model than `model`, when one takes effect."""
        self._since += 1
        if self.pending is None:
            between = min(max(len(self.log) // 4, WARM_UP // 4), _LONGEST_BETWEEN)
            if len(self.log) >= WARM_UP and self._since >= between:
                refit = Refit(self._ids, self.log.table(), model, self._network, self._tick)
                self.pending = self._background.submit(refit), self._since
            return None
        future, started = self.pending
        if self._since < started + _DELAY or not (self._background.waits or future.done()):
            return None
        self.pending, self._since, self.failure = None, 0, None
        try:
            better = future.result()
        except Exception as error:  # the model in use is still good
            self.failure = repr(error)
            return None
        self.refits += 1
        self.adopted += better is not None
        return better
