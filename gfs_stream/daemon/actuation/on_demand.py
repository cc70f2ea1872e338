"""`--control now`: a device listens while it rests, and is told `sample` or `sleep`."""

from collections.abc import Iterator, Sequence

from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.devices.wire.pattern import topic_for


def tell(fleet: Fleet, node: str, awake: set[str]) -> Iterator[Message]:
    """`awake` is read anew for each message, since the last took time and it may have changed."""
    own = fleet.topics.node(fleet.device_of(node), "command")
    yield Message(own, b"sample" if node in awake else b"sleep")
    for table, topic in fleet.templates_for(node, "now"):
        is_wanted = not awake.isdisjoint(fleet.sharing_with(node))
        payload = (table.command_sample if is_wanted else table.command_sleep).encode()
        address = fleet.origin_of(node).address
        yield Message(topic_for(topic, address), payload, table.command_retain, via=table.broker)


def undo(fleet: Fleet, node: str) -> Iterator[Message]:
    """A device that is listening hears `sample`, and one that comes later finds no command.

    A table's own command stays retained, since its device may have stored the opposite.
    """
    own, *templates = tell(fleet, node, {node})
    yield own._replace(retain=False)
    yield own._replace(payload=b"")
    yield from templates


class OnDemand:
    """`resting` are the nodes whose retained command is `sleep`."""

    def __init__(self, fleet: Fleet, inbox: Inbox, outbox: Outbox) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._outbox = outbox
        self.resting: set[str] = set()
        self._awake: set[str] = set()
        self._heard: set[str] = set()
        self._joined: list[str] = []  # since the last selection
        self._has_started = False
        self._feed = self._outbox.new_feed(self._inbox.nodes.ids, self._messages)

    @property
    def has_passive_tables(self) -> bool:
        """Whether a node may turn out, when it is heard, to be one that must be told nothing."""
        settings = self._fleet.settings
        return any(
            table.control_in(settings.control) == "none"
            for table in settings.devices
            if table.reading_topic and not table.nodes
        )

    def follow_nodes(self, ids: Sequence[str], joined: Sequence[str]) -> None:
        self._feed.set_nodes(ids)
        self._heard.intersection_update(ids)
        self._joined += joined if self._has_started else ()

    def follow_selection(self, asked: set[str]) -> None:
        asked |= self._fleet.settings.included.intersection(self._inbox.nodes.index)
        if not self._has_started:
            self._feed.send_all()
        self._feed.send_first([*(asked - self._awake), *(self._awake - asked), *self._joined])
        self._awake.clear()
        self._awake |= asked
        self._joined = []
        self._has_started = True

    def heard(self, node: str) -> None:
        if node not in self._heard:
            self._heard.add(node)
            if self.has_passive_tables:
                self.tell_again(node)

    def tell_again(self, node: str | None = None) -> None:
        """One node, or all."""
        if not self._has_started:
            return
        if node is None:
            self._feed.send_all()
        else:
            self._feed.send_first([node])

    def wake(self, node: str, fleet: Fleet) -> None:
        self.resting.discard(node)
        self._outbox.deliver(*undo(fleet, node))

    def _messages(self, node: str) -> Iterator[Message]:
        fleet = self._fleet
        if not fleet.settings.commands or fleet.profile_of(node).control != "now":
            return
        if node in self._awake:
            self.resting.discard(node)
        elif node in self._heard or not self.has_passive_tables:
            self.resting.add(node)
        else:
            return
        yield from tell(fleet, node, self._awake)
