"""What ingest, actuation and publishing share on the event loop. It outlasts a reload."""

from pathlib import Path

from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.ingest.clock import TickClock
from gfs_stream.daemon.ingest.inbox import Inbox
from gfs_stream.daemon.ingest.reach import Reach
from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.links import Links
from gfs_stream.daemon.transport.outbox import Outbox
from gfs_stream.devices.wire.topics import Topics


class Context:
    def __init__(self, ids: tuple[str, ...], settings: Settings, metrics: Metrics) -> None:
        self.metrics = metrics
        self.topics = Topics(settings.network)
        self.inbox = Inbox(ids, metrics, settings.quantities, self._reports_on_change)
        self.outbox = Outbox(metrics)
        self.clock = TickClock(self.inbox, settings.tick)
        self.reach = Reach(self.inbox)
        self.links = Links(metrics, self.outbox)
        self.directory = Directory(settings)
        self.state_dir: Path | None = None
        self.units: dict[int, str | None] = {}
        """What each quantity's presets or payloads say, by its place. Any thread may read it."""
        self.folded: dict[str, str] = {}
        """Names with a dot, by what a broker that takes it for a slash makes of them."""

    @property
    def settings(self) -> Settings:
        return self.directory.settings

    def node_of(self, name: str) -> str | None:
        """The node that a name in a message stands for, known or not."""
        return self.directory.node_of(self.folded.get(name, name))

    def _reports_on_change(self, node: str) -> bool:
        profile = self.directory.profile_of(node)
        return profile.control == "change" or bool(profile.kind.thresholds)
