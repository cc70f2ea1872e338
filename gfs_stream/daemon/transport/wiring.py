"""What every connection of a daemon plugs into."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any

from gfs_stream.daemon.monitoring.metrics import Metrics
from gfs_stream.daemon.settings import Settings
from gfs_stream.daemon.transport.dialect import Dialect
from gfs_stream.daemon.transport.links import Links, Listener
from gfs_stream.daemon.transport.outbox import Outbox
from gfs_stream.daemon.transport.probe import Identity


class BrokerFault(Exception):
    """Ends a connection; the message is for the log and for /readyz."""


class AnotherDaemon(Exception):
    """The network is already served."""


@dataclass
class Wiring:
    settings: Settings
    router: Listener
    outbox: Outbox
    links: Links
    metrics: Metrics
    identity: Identity = field(default_factory=Identity.new)
    dialect: Dialect = field(default_factory=Dialect)
    resubscribe: asyncio.Event = field(default_factory=asyncio.Event)
    """Set when the router's filters may have changed."""
    must_refetch: bool = False
    """With `resubscribe`: retained availability that meant nothing before may now."""

    connected: Callable[[dict[str, bytes]], list[str]] = field(init=False)
    """Takes our own retained messages, by their topics' names. Returns topics for `found`."""
    found: Callable[[dict[str, bytes]], None] = field(init=False)
    keep_time: Callable[[], Coroutine[Any, Any, None]] = field(init=False)
    set_problem: Callable[[str | None], None] = field(init=False)
    leaving: Callable[[], None] = field(init=False)
    """The last chance to put a message."""
