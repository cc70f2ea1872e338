"""What returns a device to its own schedule."""

from collections.abc import Iterator

from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.ledger import Entry
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.devices.pattern import topic_for
from gfs_stream.devices.topics import Topics


def wake(topics: Topics, directory: Directory, node: str) -> Iterator[Message]:
    """One that is listening hears `sample`, and one that comes later finds no command.

    A table's own command stays retained, since its device may have stored the opposite.
    """
    own = topics.node(directory.device_of(node), "command")
    yield Message(own, b"sample", retain=False)
    yield Message(own, b"")
    address = directory.origin_of(node).address
    for table, topic in directory.templates_for(node):
        payload = table.command_sample.encode()
        yield Message(topic_for(topic, address), payload, table.command_retain, via=table.broker)


def reset_timers(directory: Directory, node: str, entry: Entry) -> Iterator[Message]:
    """Nothing, if it was never sent one or no table describes it any more."""
    if not was_timed(entry):
        return
    address = entry.origin.address
    for table, timer in directory.timers_of(node, entry.origin.sources, entry.control):
        payload = timer.release(table.own_interval, address.id)
        topic = topic_for(timer.topic, address)
        yield Message(topic, payload, timer.retains_release, via=table.broker)


def was_timed(entry: Entry) -> bool:
    return entry.control == "ahead" or entry.seconds is not None
