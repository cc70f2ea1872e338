"""Discovery, in a fixed amount of memory.

A name with a valid reading is a candidate, and joins when the next tick opens if there is room.
What tells a sensor from a flood is that it comes again: a candidate heard in two ticks is a
regular, and when the list is full, a regular takes the place of a node that was heard only once.
"""

from itertools import islice

from gfs_stream.daemon.core.batch import Batch, Nodes
from gfs_stream.daemon.core.metrics import Metrics


class Admission:
    """Who joins. It depends on the order of the messages, never their pace."""

    def __init__(self, metrics: Metrics) -> None:
        self._first = Batch()
        self._metrics = metrics
        self._candidates = Batch()
        self._heard_once: dict[str, None] = {}

    def screen(self, batch: Batch, nodes: Nodes) -> None:
        """Take what candidates said out of a batch, and keep it until the tick ends."""
        others = batch.split_off(nodes.index)
        self._candidates.add_states(others)
        self._candidates.add_readings(others)
        self._candidates.regulars |= batch.regulars
        for quantity, readings in batch.readings.items():
            first = self._first.readings.get(quantity, {})
            for name in readings if first or self._heard_once else ():
                first.pop(name, None)
                self._heard_once.pop(name, None)
            self._first.mend(quantity, readings)
        if self._first.count:  # they are later than those readings, which are yet to be taken
            self._first.add_breaks(batch)

    def first_readings(self, nodes: Nodes) -> Batch:
        """What new nodes read as candidates, where no fresher reading has come.

        It waits for the end of their first tick, or it would close that field on an old value.
        """
        self._first.split_off(nodes.index)
        return self._first

    def decide(self, batch: Batch, nodes: Nodes, most: int | None) -> None:
        """Say in the batch that opens a tick who joins, and who makes way for them."""
        candidates = self._candidates
        self._candidates = Batch()
        self._first = Batch()
        if most is None:
            return
        self._heard_once = {name: None for name in self._heard_once if name in nodes.index}
        names = dict.fromkeys(name for some in candidates.readings.values() for name in some)
        regulars = [name for name in names if name in candidates.regulars]
        ranked = regulars + [name for name in names if name not in candidates.regulars]
        room = max(most - len(nodes.ids), 0)
        batch.left = list(islice(self._heard_once, max(len(regulars) - room, 0)))
        chosen = set(ranked[: room + len(batch.left)])
        if refused := ranked[len(chosen) :]:
            detail = f"{refused[0]!r} cannot join, since the network has its --max-nodes"
            self._metrics.reject("unknown_node", detail, len(refused))
        batch.joined = [name for name in names if name in chosen]
        self._heard_once |= {name: None for name in batch.joined if name not in candidates.regulars}
        candidates.split_off(chosen)
        self._first.add_readings(candidates)
        candidates.add_states(batch)  # the batch's own are later
        batch.add_states(candidates)
