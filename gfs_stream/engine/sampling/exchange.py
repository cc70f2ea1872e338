"""Algorithms 1 and 2: filling empty slots, and the two orders of improving exchanges."""

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.sampling.pool import Pool
from gfs_stream.engine.sampling.sample_set import SampleSet

WORTH_WAKING = 1e-4  # `best` stops below this relative gain
_ROUNDING = 1e-10
_FEW_PAIRS = 10_000
_FINALISTS = 16
_MOST_USEFUL = 8
_LOOK_AGAIN = 0.01  # exchanges that gain this much have changed which pairs are good


def fill(pool: Pool, slot: int) -> bool:
    """Put the best free node in the empty `slot`, if there is one."""
    if not pool.free.any():
        return False
    pool.add(slot, int(pool.gains().argmax()))
    return True


def make_room_for(pool: Pool, slots: Indices, position: int) -> None:
    """Put the node at `position` in whichever of `slots` leaves the lowest objective."""
    gains = _pair_gains(pool.sample, slots, pool.nodes[[position]])
    slot = int(slots[gains.argmax()])
    pool.remove(slot)
    pool.add(slot, position)


def improve_in_order(pool: Pool, slots: Indices, limit: int) -> int:
    """Algorithm 2's second phase. Returns how many slots changed.

    Scanning a slot's candidates accepts each that beats all before it, and each counts against
    `limit`. The other slots stay the same meanwhile, so only the last needs to be carried out.
    """
    changed = 0
    for slot in slots.tolist():
        if limit <= 0:
            break
        gains = pool.exchange_gains(slot)
        rounding = _ROUNDING * pool.sample.objective
        best_gain = 0.0
        best = None
        for position in np.flatnonzero(gains > rounding).tolist():
            if limit > 0 and gains[position] > best_gain + rounding:
                best_gain = gains[position]
                best = position
                limit = limit - 1
        if best is not None:
            pool.exchange(slot, best)
            changed += 1
    return changed


def improve_best_first(pool: Pool, slots: Indices, limit: int) -> tuple[int, Indices]:
    """Make up to `limit` exchanges, the best first. Returns their count, and promising nodes.

    Many pairs are first screened in single precision; exact scores then decide among the
    finalists. A small gain that only an exchange of this call opens up may wait for the next.
    The pool's scores are out of date afterwards.
    """
    sample = pool.sample
    count = 0
    usable = pool.free | sample.contains[pool.nodes]
    while True:
        positions = pool.free.nonzero()[0]
        if len(slots) * len(positions) <= _FEW_PAIRS:
            nodes = pool.nodes[positions]
            return count + _take_best_pairs(sample, slots, nodes, limit - count), nodes
        before = sample.objective
        margins, best, gains = _screen(pool, slots, positions)
        worthwhile = int(np.count_nonzero(margins > 0))
        if worthwhile:
            finalists = (-margins).argsort()[: max(_FINALISTS, worthwhile)]
            # When one node is every slot's best, these are the ones that it hides.
            useful = (-gains).argsort()[:_MOST_USEFUL]
            nodes = pool.nodes[positions[list({*best[finalists].tolist(), *useful.tolist()})]]
            count += _take_best_pairs(sample, slots[finalists], nodes, limit - count)
        if count == limit or sample.objective > (1 - _LOOK_AGAIN) * before:
            return count, pool.nodes[positions[best]]
        pool.free = usable & ~sample.contains[pool.nodes]
        pool.rescore()


def _take_best_pairs(sample: SampleSet, slots: Indices, nodes: Indices, limit: int) -> int:
    """A member that leaves takes the place in `nodes` of the one that replaces it."""
    count = 0
    while count < limit and len(slots) and len(nodes):
        gains = _pair_gains(sample, slots, nodes)
        row, column = divmod(int(gains.argmax()), len(nodes))
        if not gains[row, column] > WORTH_WAKING * sample.objective:
            break
        slot = int(slots[row])
        node = int(nodes[column])
        nodes[column] = sample.slots[slot]
        sample.remove(slot)
        sample.add(slot, node)
        count += 1
    return count


def _leaving(sample: SampleSet, slots: Indices) -> tuple[Floats, Floats, Floats]:
    """`SampleSet.leaving` for many slots: u, Wu and the value, a row each."""
    u = sample.rows.take(slots, axis=0).dot(sample.covariance)
    u *= (sample.inverse.diagonal().take(slots) ** -0.5 / sample.mu)[:, None]
    weighted = sample.weigh(u)
    return u, weighted, np.vecdot(u, weighted)


def _pair_gains(sample: SampleSet, slots: Indices, nodes: Indices) -> Floats:
    """The formula of `pool`, for each slot and node, from Σ alone."""
    u, weighted, losses = _leaving(sample, slots)
    rows = sample.factor.take(nodes, axis=0)
    pulls = rows.dot(sample.covariance)
    e = sample.mu + np.vecdot(pulls, rows)
    r = np.vecdot(sample.weigh(pulls), pulls)
    a = u.dot(rows.T)
    b = weighted.dot(pulls.T)
    gains: Floats = (r + 2 * a * b - losses[:, None] * e) / (e + a * a)
    return gains


def _screen(pool: Pool, slots: Indices, positions: Indices) -> tuple[Floats, Indices, Floats]:
    """For each slot, a margin that is positive if an exchange is worthwhile, and its best
    candidate; and each candidate's gain.

    With rows scaled by 1/√e, gain > τ is g − l − τ + a·(2b − τa) > 0: two products, no division.
    """
    sample = pool.sample
    u, weighted, losses = _leaving(sample, slots)
    e = pool.e[positions]
    gains = pool.r[positions] / (e * sample.objective)
    rows = pool.rows.take(positions, axis=0).astype(np.float32)
    rows *= (e**-0.5).astype(np.float32)[:, None]
    echo = weighted.dot(sample.covariance * (2 / sample.objective))
    both = np.concatenate([u, echo - WORTH_WAKING * u], dtype=np.float32).dot(rows.T)
    margins = both[: len(slots)]
    margins *= both[len(slots) :]
    margins += gains.astype(np.float32)
    best = margins.argmax(axis=1)
    costs = losses / sample.objective + WORTH_WAKING
    return margins[np.arange(len(slots)), best] - costs, best, gains
