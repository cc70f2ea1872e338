"""What the engine's thread tells the event loop. Positions count in the latest `NodesChanged`."""

from dataclasses import dataclass
from typing import TypeAlias

from gfs_stream.daemon.core.batch import Nodes
from gfs_stream.daemon.core.events import Event
from gfs_stream.daemon.core.outbox import Message
from gfs_stream.daemon.core.view import View
from gfs_stream.engine.controller import Field, Selection


@dataclass(frozen=True)
class NodesChanged:
    nodes: Nodes


@dataclass(frozen=True)
class TickOpened:
    selection: Selection


@dataclass(frozen=True)
class TickReviewed:
    """The view is new. This follows each `TickOpened`, and precedes each `TickClosed`."""

    view: View


@dataclass(frozen=True)
class TickClosed:
    """`fields` are by the quantity's place."""

    fields: dict[int, Field]


@dataclass(frozen=True)
class EventsFound:
    """`active` are all that have begun and not ended, after these `events`."""

    events: tuple[Event, ...]
    active: tuple[Event, ...]


Decision: TypeAlias = Message | EventsFound | NodesChanged | TickOpened | TickReviewed | TickClosed
