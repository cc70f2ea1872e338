"""When to refit, and when the result takes effect."""

import copy
from collections.abc import Callable
from concurrent.futures import Future
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

from gfs_stream.base.types import Network
from gfs_stream.engine.learning.log import Log
from gfs_stream.engine.learning.refit import Refit
from gfs_stream.engine.learning.tile_refit import TileRefit, needs_tiles
from gfs_stream.engine.learning.trial import Validation
from gfs_stream.engine.snapshot import Keys, Snapshot, Stateful
from gfs_stream.model.field_model import FieldModel, is_learned

WARM_UP = 48  # ticks before the first refit, and readings of a node before it may rest unmodelled
_BETWEEN = (16, 200)  # ticks between refits: a third of the log, within these bounds
_GROWN_UP = 160  # ticks; fewer save readings on the first day, but miss the target on it
_DELAY = 2  # ticks from the start of a refit to its taking effect; fewer would hold up a tick

_Result = TypeVar("_Result")
Submit: TypeAlias = Callable[[Refit], "Future[Validation | None]"]


def at_once(job: Callable[[], _Result]) -> "Future[_Result]":
    """Run a job now, in the calling thread."""
    future: Future[_Result] = Future()
    try:
        future.set_result(job())
    except Exception as error:
        future.set_exception(error)
    return future


class Background(NamedTuple):
    """Where refits run. If it `waits`, one takes effect at a fixed tick, however long it takes."""

    submit: Submit = at_once
    waits: bool = True


class Adoption(NamedTuple):
    """A better model, with the `belief` that its filter had `age` ticks ago."""

    model: FieldModel
    belief: Snapshot
    age: int


class Learner(Stateful):
    """`failure` says why the last refit gave no answer at all."""

    shared: ClassVar[Keys] = {
        "since": "_since",
        "given": "_given",
        "refits": "refits",
        "adopted": "adopted",
    }
    parts: ClassVar[Keys] = {"log": "log"}

    def __init__(
        self,
        ids: tuple[str, ...],
        network: Network | None,
        tick: float | None,
        background: Background,
    ) -> None:
        self._ids = ids
        self._network = network
        self._tick = tick
        self._background = background
        self.log = Log(len(ids))
        self._since = self.refits = self.adopted = 0
        self._given = False
        self.pending: Future[Validation | None] | None = None
        self.failure: str | None = None

    @property
    def trust(self) -> float:
        """The share of the goal to plan for. A young model has seen only one kind of weather."""
        return 1.0 if self._given else min(max(self.log.experience, WARM_UP) / _GROWN_UP, 1.0)

    def next_tick(self, model: FieldModel | None) -> Adoption | None:
        """What replaces `model`, when something does."""
        self._since += 1
        if not self.adopted:
            self._given = is_learned(model)
        if self.pending is None:
            least = WARM_UP if self._given else _BETWEEN[0]
            between = min(max(self.log.experience // 3, least), _BETWEEN[1])
            if self.log.experience >= WARM_UP and (self._since >= between or not self.refits):
                self._start(model)
            return None
        future = self.pending
        if self._since < _DELAY or not (self._background.waits or future.done()):
            return None
        self.pending = None
        self.failure = None
        self.refits += 1
        try:
            trial = future.result()
        except Exception as error:  # the model in use is still good
            self.failure = repr(error)
            return None
        if trial is None or trial.model is None:
            return None
        self.adopted += 1
        return Adoption(trial.model, trial.belief, self._since)

    def __deepcopy__(self, memo: dict[int, object]) -> "Learner":
        """A copy shares the place where refits run, and the one that is running."""
        twin = copy.copy(self)
        twin.log = copy.deepcopy(self.log, memo)
        return twin

    def _start(self, model: FieldModel | None) -> None:
        self._since = 0
        work = self._ids, self.log.table(), model, self._network, self._tick, self._given
        refit = TileRefit(*work, self.refits) if needs_tiles(self._ids, model) else Refit(*work)
        self.pending = self._background.submit(refit)
