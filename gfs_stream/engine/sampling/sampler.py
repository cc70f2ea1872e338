"""GFS-NE: a sample set that follows the eligible nodes from tick to tick."""

from collections.abc import Sequence

import numpy as np

from gfs_stream.base.arrays import Indices, Mask
from gfs_stream.engine.policy import Order
from gfs_stream.engine.sampling.exchange import (
    fill,
    improve_best_first,
    improve_in_order,
    make_room_for,
)
from gfs_stream.engine.sampling.pool import Pool
from gfs_stream.engine.sampling.rounds import fill_in_rounds, suits_rounds
from gfs_stream.engine.sampling.sample_set import EMPTY, SampleSet
from gfs_stream.engine.sampling.shortlist import Shortlist
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.scan import LARGE

_MOST_POLISHING = 20


class Sampler:
    """Holds `budget` eligible nodes, or all if there are fewer. `include` goes in first."""

    def __init__(
        self,
        model: FieldModel,
        budget: int,
        *,
        max_exchanges: int = 0,
        order: Order = "best",
        include: Sequence[int] = (),
    ) -> None:
        node_count = len(model.ids)
        self.sample = SampleSet(model, min(budget, node_count))
        self._max_exchanges = max_exchanges
        self._order = order
        self._included = sorted(set(include))
        self._pinned = np.zeros(node_count, bool)
        self._pinned[self._included] = True
        self._eligible = np.zeros(node_count, bool)
        self._settled = False
        self._polishes = model.behaviour.polished
        self._large = node_count >= LARGE
        self._shortlist = Shortlist(self.sample, model) if self._large and order == "best" else None

    def load(self, nodes: Indices) -> None:
        """Start from `nodes` instead of from a greedy selection."""
        self.sample.load(nodes)
        self._settled = False

    def update(self, eligible: Mask) -> tuple[int, int]:
        """Run one tick. Returns how many members were replaced, and how many improved upon."""
        from_scratch = not self.sample.contains.any()
        if from_scratch and self._order == "best" and suits_rounds(self.sample, eligible):
            fill_in_rounds(self.sample, eligible, self._included)
            self._eligible = eligible.copy()
            self._settled = False
            counts = (0, 0)
        else:
            counts = self._step(eligible)
        # Exchanges cost nothing before any sensor is awake. The paper starts from Algorithm 1.
        if from_scratch and self._polishes:
            for _ in range(_MOST_POLISHING):
                if self._step(eligible) == (0, 0):
                    break
        return counts

    def _step(self, eligible: Mask) -> tuple[int, int]:
        sample = self.sample
        returned = eligible & ~self._eligible
        self._eligible = eligible.copy()
        occupied = sample.slots != EMPTY
        leaving = np.flatnonzero(occupied & ~eligible[sample.slots])
        if self._settled and not len(leaving) and not returned.any():
            return 0, 0

        # Growing, and the loss of a whole region, call for nodes that no shortlist would hold.
        upheaval = not occupied.all() or len(leaving) > max(16, len(occupied) // 8)
        if self._shortlist is None or upheaval:
            # In paper order, a member that leaves is a candidate for the slots after its own.
            scored = eligible if self._order == "paper" else eligible & ~sample.contains
            # Scoring every node is cheaper than copying most of a large factor.
            pool = Pool(sample, eligible, None if self._large else scored.nonzero()[0])
        else:
            returned[self._included] = True
            pool = self._shortlist.pool(eligible, np.flatnonzero(returned), leaving)

        replaced = self._refill(pool, leaving)
        improved = 0
        self._settled = self._order == "paper" or not self._max_exchanges or not pool.free.any()
        if self._order == "paper" and len(leaving):
            improved = improve_in_order(pool, self._movable_slots(), self._max_exchanges)
        elif occupied.any() and not self._settled:
            improved = self._improve(pool, upheaval)
        if sample.stale:
            sample.refactor()
        return replaced, improved

    def _refill(self, pool: Pool, leaving: Indices) -> int:
        """Replace the members that left, grow to the budget, and take in the included nodes."""
        sample = self.sample
        missing = [n for n in self._included if self._eligible[n] and not sample.contains[n]]
        waiting = [int(np.searchsorted(pool.nodes, node)) for node in missing]

        def occupy(slot: int) -> bool:
            if not waiting:
                return fill(pool, slot)
            pool.add(slot, waiting.pop(0))
            return True

        vacant = np.flatnonzero(sample.slots == EMPTY).tolist()
        replaced = 0
        for slot in leaving.tolist():
            pool.remove(slot)
            replaced += occupy(slot)
        for slot in vacant:
            if not occupy(slot):
                break
        for position in waiting:
            make_room_for(pool, self._movable_slots(), position)
        return replaced

    def _improve(self, pool: Pool, upheaval: bool) -> int:
        slots = self._movable_slots()
        if self._shortlist is not None and upheaval:
            pool = self._shortlist.pool(self._eligible, slots[:0], slots[:0])
        count, promising = improve_best_first(pool, slots, self._max_exchanges)
        if self._shortlist is None:
            self._settled = count == 0
        else:
            self._shortlist.carried = promising
        return count

    def _movable_slots(self) -> Indices:
        slots = self.sample.slots
        return np.flatnonzero((slots != EMPTY) & ~self._pinned[slots])
