"""What a connection needs of the rest of the daemon."""

from collections.abc import Callable, Hashable, Iterator
from typing import Protocol

from gfs_stream.daemon.core.filters import Filters
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.core.settings import Settings


class Listener(Protocol):
    """The router, as a connection sees it. `via` is a table's broker, or None."""

    largest_payload: int

    @property
    def device_names(self) -> Iterator[str]: ...
    def filters(self, via: Hashable = None) -> Filters: ...
    def availability_topics(self) -> Iterator[str]: ...
    def fold_dots(self, folds: bool) -> None: ...
    def take(
        self, topic: str, payload: bytes, retained: bool, qos: int = 0, via: Hashable = None
    ) -> None: ...
    def set_gateway(self, gateway: object, is_up: bool) -> None: ...


class Host(Protocol):
    """A connection calls `connected`, `found` and `ready` in that order, and at last `disconnect`.

    It sets `on_new_filters`, whose argument says that retained availability must be fetched again.
    """

    metrics: Metrics
    outbox: Outbox
    will: Message
    on_new_filters: Callable[[bool], None]

    @property
    def settings(self) -> Settings: ...
    @property
    def router(self) -> Listener: ...
    @property
    def records(self) -> list[str]:
        """Our own retained topics, from which a run carries on."""

    @property
    def session(self) -> tuple[str | None, int]:
        """The client id, and the seconds for which the broker is to keep the session."""

    def connected(self, retained: dict[str, bytes], session_present: bool) -> list[str]:
        """Takes what is retained on `records`, by topic. Returns the topics for `found`."""

    def found(self, retained: dict[str, bytes]) -> None: ...
    def ready(self, backlog: int) -> None:
        """Everything is subscribed to. The session had kept `backlog` messages."""

    def note_loss(self) -> None: ...
    def disconnect(self) -> None: ...
    def set_problem(self, problem: str | None) -> None: ...
    def last_words(self) -> list[Message]:
        """What must still be published, in order, when the daemon stops."""
