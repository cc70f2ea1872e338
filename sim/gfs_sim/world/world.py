"""The simulated sensors, with no I/O: SimPy processes change them, and a tick is a look at them.

SimPy's unit of time is the tick. Periodic processes act at whole times, failures and repairs at
any time, and tick n is the state at time n − ½. Every random draw is made for all nodes, asked or
not, so a seed gives the same world whatever the daemon selects.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import simpy

from gfs_stream.base.arrays import Floats, Indices, Mask

Process: TypeAlias = Generator[simpy.Event, None, None]


@dataclass(frozen=True, eq=False)
class Delivery:
    """Readings that reach the broker together, and the tick they were taken in."""

    tick: int
    nodes: Indices
    values: Floats


class World:
    """The state of every sensor. A scenario's and the troubles' processes write to it."""

    def __init__(self, ids: tuple[str, ...]) -> None:
        node_count = len(ids)
        self.ids = ids
        self.env = simpy.Environment()
        self.tick = 0
        # A tick's length in seconds and its Unix time, by the keys of the `tick` topic, if known.
        self.clock: Callable[[int], dict[str, float]] = lambda _: {}
        # Processes replace these three, never edit them: a tick's arrays outlive it.
        self.available: Mask = np.ones(node_count, bool)
        self.truth: Floats = np.zeros(node_count)
        self.measured: Floats = np.zeros(node_count)
        # Failures overlap, so each kind is a count per node.
        self.outages: Indices = np.zeros(node_count, np.intp)
        self.deaths: Indices = np.zeros(node_count, np.intp)
        self.jams: Indices = np.zeros(node_count, np.intp)
        self.stuck_at: Floats = np.zeros(node_count)
        # What becomes of a reading sent in this tick.
        self.lost: Mask = np.zeros(node_count, bool)
        self.duplicated: Mask = np.zeros(node_count, bool)
        self.delay: Indices = np.zeros(node_count, np.intp)
        self._overdue: list[Delivery] = []
        self._delayed: Mask = np.zeros(node_count, bool)

    @property
    def online(self) -> Mask:
        """The nodes that announce themselves online. A silently dead one still does."""
        return np.where(self.outages > 0, False, self.available)

    def advance(self) -> list[Delivery]:
        """Move on to the next tick. Returns the late readings that arrive in it."""
        self.tick += 1
        self._delayed[:] = False
        self.env.run(until=self.tick - 0.5)
        overdue, self._overdue = self._overdue, []
        return overdue

    def report(self, asked: Indices) -> list[Delivery]:
        """The readings of the `asked` nodes that arrive within this tick. Asking again is safe."""
        sent = asked[self.online[asked] & (self.deaths[asked] == 0) & ~self.lost[asked]]
        for node in sent[(self.delay[sent] > 0) & ~self._delayed[sent]]:
            self._delayed[node] = True
            self.env.process(self._deliver_late(self._read(np.array([node])), self.delay[node]))
        on_time = sent[self.delay[sent] == 0]
        batches = (on_time, on_time[self.duplicated[on_time]])
        return [self._read(nodes) for nodes in batches if len(nodes)]

    def _read(self, nodes: Indices) -> Delivery:
        stuck = (self.jams[nodes] > 0) & ~np.isnan(self.stuck_at[nodes])
        values = np.where(stuck, self.stuck_at[nodes], self.measured[nodes])
        return Delivery(self.tick, nodes, values)

    def _deliver_late(self, delivery: Delivery, delay: int) -> Process:
        yield self.env.timeout(delay - 0.5)
        self._overdue.append(delivery)
