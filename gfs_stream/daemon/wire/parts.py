"""What the parts of the wire share, and what outlasts a reload."""

from collections.abc import Callable
from typing import NamedTuple

from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.ingest import Change, Inbox
from gfs_stream.daemon.ingest.clock import Clock
from gfs_stream.daemon.ingest.reach import Reach
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.links import Links
from gfs_stream.daemon.transport.outbox import Outbox
from gfs_stream.devices.topics import Topics

SINGLE_BYTES = 64 * 1024
CHANGES = {True: Change.ONLINE, False: Change.OFFLINE, None: Change.GONE}


class Route(NamedTuple):
    """`handle` takes the payload, and whether it was retained. A batch may be larger."""

    handle: Callable[[bytes, bool], None]
    is_batch: bool = False


class Parts:
    def __init__(self, ids: tuple[str, ...], settings: Settings, metrics: Metrics) -> None:
        self.metrics, self.topics = metrics, Topics(settings.network)
        self.inbox = Inbox(ids, metrics)
        self.outbox = Outbox(metrics)
        self.clock = Clock(self.inbox, settings.tick)
        self.reach = Reach(self.inbox)
        self.links = Links(metrics, self.outbox)
        self.directory = Directory(settings, {})
        self.folded: dict[str, str] = {}
        """Names with a dot, by what a broker that takes it for a slash makes of them."""

    @property
    def settings(self) -> Settings:
        return self.directory.settings

    def node_of(self, name: str) -> str | None:
        """The node that a name in a message stands for, known or not."""
        return self.directory.node_of(self.folded.get(name, name))
