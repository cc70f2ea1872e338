"""The simulated network's side of the conversation with the daemon, with no I/O.

Messages can be lost whenever the daemon or the broker restarts, and nothing tells which. So each
time the daemon is seen to be ready, the gateway says everything about the present again: all
availability, the open tick and its readings. A daemon that had heard it loses nothing by that.

Retained messages may be left from an earlier run, or from a daemon that is long gone. Only a
selection that arrives live proves that a daemon is there.

A daemon that knows only some of the nodes may be discovering them, so the strangers report unasked.
"""

import operator
import struct
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import orjson
import structlog

from gfs_sim.player.ledger import Entry, Ledger
from gfs_sim.player.outbox import Outbox
from gfs_sim.player.results import TickResult
from gfs_sim.world.world import World
from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.base.errors import InputError
from gfs_stream.devices.wire.outgoing import decode_field
from gfs_stream.devices.wire.topics import Topics

# One can be a restarted daemon repeating itself; several in a row come from another clock.
_MOST_FOREIGN_TICKS = 3
_TICKS_TO_DISCOVER = 5

log = structlog.get_logger()


class Gateway:
    """Speaks for the sensors of `world`: `receive` what the daemon says, and send `outbox`."""

    def __init__(
        self,
        world: World,
        topics: Topics,
        on_tick: Callable[[TickResult], None],
        *,
        per_node: bool = False,
        truth_every: int = 1,
    ) -> None:
        self.outbox = Outbox(topics, world.ids, per_node)
        self.ledger = Ledger(on_tick)
        self.current: Entry | None = None
        self.daemon_online = False
        self.mismatch: str | None = None  # how the daemon's nodes differ from the world's
        self.greetings = 0
        self.selections_heard = 0
        self._world = world
        self._topics = topics
        self._truth_every = truth_every
        self._position = {name: node for node, name in enumerate(world.ids)}
        self._daemon_order: Indices | None = None  # our position of each of the daemon's nodes
        self._known: Mask = np.zeros(len(world.ids), bool)
        self._discovers = False
        self._ticks_of_strangers = 0
        self._announced: Mask | None = None
        self._daemon_tick = 0
        self._foreign_ticks = 0
        self._reconnected = False
        self._finishing = False

    @property
    def subscriptions(self) -> list[str]:
        """`status` is last, so that the other retained messages are in before we act on it."""
        topics = self._topics
        return [topics.selection, topics.field, topics.summary, topics.nodes, topics.status]

    @property
    def ready(self) -> bool:
        return self.daemon_online and self._daemon_order is not None

    def open_tick(self) -> Entry:
        """Move the world on by a tick, and tell the daemon if it is there."""
        overdue = self._world.advance()
        result = TickResult(self._world.tick, int(np.count_nonzero(self._world.online)))
        self.current = entry = Entry(result, self._world.truth)
        self.ledger.add(entry)
        if self.ready:
            self._announce()
            self._send_tick(entry)
            for delivery in overdue:
                self.outbox.readings(delivery)
        return entry

    def finish(self) -> None:
        """Have the daemon close the last tick, which only the next one's opening can do."""
        self._finishing = True
        if self.ready:
            self._open(self._world.tick + 1)

    def disconnected(self) -> None:
        self.daemon_online = False
        self.outbox.messages.clear()
        self._reconnected = self.current is not None

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        """Take in a message. Raises InputError if this daemon cannot be played against."""
        topics = self._topics
        # After a lost connection, what is retained is this run's, and may be an answer we missed.
        fresh = not retained or self._reconnected
        try:
            if topic == topics.status:
                self._on_status(payload == b"online")
            elif not payload:
                return
            elif topic == topics.nodes:
                lists = orjson.loads(payload)
                self._on_nodes(lists["nodes"][: len(lists["nodes"]) - len(lists.get("places", ()))])
            elif topic == topics.selection:
                self._on_selection(orjson.loads(payload), fresh, retained)
            elif topic == topics.field and fresh:
                self._on_reconstruction(decode_field(payload))
            elif topic == topics.summary and fresh:
                self._on_reconstruction(orjson.loads(payload))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, struct.error) as error:
            log.warning("ignored a message that is not the daemon's", topic=topic, why=repr(error))

    def _on_status(self, online: bool) -> None:
        if self.daemon_online and not online:
            log.warning("the daemon went offline", tick=self._world.tick)
        self.daemon_online = online
        self._greet()

    def _on_nodes(self, names: Sequence[str]) -> None:
        order = np.array([self._position.get(name, -1) for name in names], np.intp)
        if (order >= 0).all() and len(np.unique(order)) == len(order):
            if self._daemon_order is not None and np.array_equal(order, self._daemon_order):
                return
            self._discovers |= self.selections_heard > 0
            self._daemon_order, self.mismatch = order, None
            self._known[:] = False
            self._known[order] = True
        else:
            self._daemon_order, self.mismatch = None, _difference(self._world.ids, names)
        self._greet()

    def _greet(self) -> None:
        if self.daemon_online and self.mismatch:
            # An answer shows that these nodes are a running daemon's, not left-overs.
            self._open(max(self._daemon_tick, 1) + 1)
        if not self.ready:
            return
        self.greetings += 1
        self._announced = None
        if self.current is None:
            return
        self._announce()
        if not self.current.result.reconstructed:
            self._send_tick(self.current)
            self._report(self.current)
        if self._finishing:
            self.finish()

    def _announce(self) -> None:
        online = self._world.online
        news = True if self._announced is None else online != self._announced
        self.outbox.availability(np.flatnonzero(news & self._known), online)
        self._announced = online

    def _open(self, tick: int) -> None:
        self.outbox.tick(tick, self._world.clock(tick))

    def _send_tick(self, entry: Entry) -> None:
        tick = entry.result.tick
        if tick == self._daemon_tick and not self.selections_heard:
            # An earlier run left the daemon at this very number, and it would ignore a repeat.
            self._open(tick - 1)
        self._open(tick)
        # A stranger may join as this tick opens, and the truth would be too short.
        if self._truth_every and tick % self._truth_every == 0 and not len(self._strangers()):
            self.outbox.truth(tick, entry.truth[self._daemon_order])

    def _on_selection(self, selection: dict[str, Any], fresh: bool, retained: bool) -> None:
        self._daemon_tick = tick = operator.index(selection["tick"])
        if self.mismatch and self.daemon_online and not retained:
            raise InputError(self.mismatch)
        if not fresh or self.current is None:
            return
        if tick > self._world.tick + self._finishing:
            self._foreign_ticks += not retained
            if self._foreign_ticks >= _MOST_FOREIGN_TICKS:
                raise InputError(
                    f"the daemon is at tick {tick}, which this simulator did not send: start the "
                    "daemon with --tick external, and one simulator per --network"
                )
            return
        self._foreign_ticks = 0
        self.selections_heard += tick > 0
        entry = self.ledger.open.get(tick)
        if entry is not None and self._daemon_order is not None:
            selected, audit = self._nodes(selection["nodes"]), self._nodes(selection["audit"])
            entry.result.selected, entry.result.exchanges = selected, len(selection["added"])
            # A selection that comes after its tick has ended wakes nobody.
            if entry is self.current:
                entry.asked = np.concatenate([selected, audit, self._strangers()])
                self._check_discovery()
                self._report(entry)
        self.ledger.settle(tick - 2)

    def _strangers(self) -> Indices:
        return np.flatnonzero(self._world.online & ~self._known)

    def _check_discovery(self) -> None:
        self._ticks_of_strangers += bool(len(self._strangers()))
        if self._ticks_of_strangers > _TICKS_TO_DISCOVER and not self._discovers:
            ids = self._world.ids
            raise InputError(_difference(ids, [ids[node] for node in np.flatnonzero(self._known)]))

    def _report(self, entry: Entry) -> None:
        if entry.asked is None or entry.result.selected is None:
            return
        deliveries = self._world.report(entry.asked)
        for delivery in deliveries:
            self.outbox.readings(delivery)
        reported = deliveries[0].nodes if deliveries else entry.asked[:0]
        entry.sampled = np.intersect1d(reported, entry.result.selected, assume_unique=True)
        entry.delivered = entry.delivered or bool(deliveries)
        complete = 0 < len(reported) == len(entry.asked) and self._known[reported].all()
        entry.completed_at = time.perf_counter() if complete else None

    def _on_reconstruction(self, answer: dict[str, Any]) -> None:
        """Take a field, or else the summary that follows it or stands in for it."""
        entry = self.ledger.open.get(answer["tick"])
        if entry is None or not entry.delivered or self._daemon_order is None:
            return
        entry.reconstructed(answer["estimated_mse"])
        if "values" in answer:
            field = np.full(len(entry.truth), np.nan)
            field[self._daemon_order] = answer["values"][
                : len(self._daemon_order)
            ]  # places come last
            entry.result.compare(field, entry.truth, entry.sampled)
        self.ledger.settle(entry.result.tick)

    def _nodes(self, names: Sequence[str]) -> Indices:
        return np.array([self._position[name] for name in names], np.intp)


def _difference(ours: Sequence[str], theirs: Sequence[str]) -> str:
    examples = [
        f"only the {owner} has {next(name for name in names if name in extra)!r}"
        for owner, names, others in (("daemon", theirs, ours), ("simulator", ours, theirs))
        if (extra := set(names) - set(others))
    ]
    return (
        f"the daemon's {len(theirs):,} nodes are not the simulator's {len(ours):,} "
        f"({', '.join(examples) or 'one is listed twice'}): "
        "spell the ids alike, or give both the same --graph"
    )
