"""Algorithms 1 and 2: filling empty slots, and the two orders of improving exchanges."""

import numpy as np

from gfs_stream.arrays import Floats, Indices
from gfs_stream.sampling.pool import Pool

WORTH_WAKING = 1e-4  # `best` stops below this relative gain
_ROUNDING = 1e-10
_FEW_PAIRS = 10_000
_SHORT_SLOTS = 24
_NEAR_MISS = 2 * WORTH_WAKING


def fill(pool: Pool, slot: int) -> bool:
    """Put the best free node in the empty `slot`, if there is one."""
    gains = pool.gains()
    position = int(gains.argmax())
    if gains[position] == -np.inf:
        return False
    pool.add(slot, position)
    return True


def make_room_for(pool: Pool, slots: Indices, position: int) -> None:
    """Put the node at `position` in whichever of `slots` leaves the lowest objective."""
    gains = _pair_gains(pool, slots, np.array([position]))
    _exchange(pool, int(slots[gains.argmax()]), position)


def improve_in_order(pool: Pool, slots: Indices, limit: int) -> int:
    """Algorithm 2's second phase, on a pool of every node. Returns how many slots changed.

    Scanning a slot's candidates accepts each that beats all before it, and each counts against
    `limit`. The other slots stay the same meanwhile, so only the last needs to be carried out.
    """
    sample, changed = pool.sample, 0
    for slot in slots.tolist():
        if limit <= 0:
            break
        gains = pool.exchange_gains(slot)
        rounding = _ROUNDING * sample.objective
        best_gain, best = 0.0, None
        for position in np.flatnonzero(gains > rounding).tolist():
            if limit > 0 and gains[position] > best_gain + rounding:
                best_gain, best, limit = gains[position], position, limit - 1
        if best is not None:
            _exchange(pool, slot, best)
            changed += 1
    return changed


def improve_best_first(pool: Pool, slots: Indices, limit: int) -> tuple[int, Indices]:
    """Make up to `limit` exchanges, the best first. Returns their count and promising nodes.

    Many pairs are first screened in single precision; the exact scores then decide among the
    survivors. A pair that only an exchange of this call makes worthwhile may wait for the next.
    """
    positions = np.flatnonzero(pool.free)
    promising = positions[:0]
    if len(slots) * len(positions) > _FEW_PAIRS:
        margins, promising = _screen(pool, slots, positions)
        ranked = np.argsort(-margins)[: max(_SHORT_SLOTS, np.count_nonzero(margins > 0))]
        ranked = ranked[margins[ranked] > -_NEAR_MISS] if margins.max() > 0 else ranked[:0]
        slots, positions = slots[ranked], np.unique(promising[ranked])

    count = 0
    while count < limit and len(slots) and len(positions):
        gains = _pair_gains(pool, slots, positions)
        row, column = divmod(int(gains.argmax()), len(positions))
        if not gains[row, column] > WORTH_WAKING * pool.sample.objective:
            break
        released = _exchange(pool, int(slots[row]), int(positions[column]))
        positions[column] = released
        count += 1
    return count, pool.nodes[promising]


def _exchange(pool: Pool, slot: int, position: int) -> int:
    """Returns the position of the node that left, which is free again."""
    released = int(np.searchsorted(pool.nodes, pool.sample.slots[slot]))
    pool.remove(slot)
    pool.add(slot, position)
    pool.free[released] = True
    return released


def _leaving(pool: Pool, slots: Indices) -> tuple[Floats, Floats, Floats]:
    """`SampleSet.leaving` for many slots: u, echo and value, a row each."""
    sample = pool.sample
    scales = sample.mu * np.sqrt(sample.inverse[slots, slots])
    u = sample.rows[slots] @ sample.covariance / scales[:, None]
    weighted = u @ sample.gram
    return u, weighted @ sample.covariance, np.vecdot(u, weighted)


def _pair_gains(pool: Pool, slots: Indices, positions: Indices) -> Floats:
    u, echo, losses = _leaving(pool, slots)
    columns, e = pool.rows[positions].T, pool.e[positions]
    a, b = u @ columns, echo @ columns
    return (pool.r[positions] + 2 * a * b - losses[:, None] * e) / (e + a * a)


def _screen(pool: Pool, slots: Indices, positions: Indices) -> tuple[Floats, Indices]:
    """Each slot's best candidate, and a margin that is positive if the exchange is worthwhile.

    With rows scaled by 1/√e, gain > τ is g − l − τ + a·(2b − τa) > 0: two products and no division.
    """
    objective = pool.sample.objective
    u, echo, losses = _leaving(pool, slots)
    e = pool.e[positions]
    columns = (pool.rows[positions] / np.sqrt(e)[:, None]).astype(np.float32).T
    margins = u.astype(np.float32) @ columns
    margins *= (echo * (2 / objective) - WORTH_WAKING * u).astype(np.float32) @ columns
    margins += (pool.r[positions] / (e * objective)).astype(np.float32)
    best = margins.argmax(axis=1)
    return margins[np.arange(len(slots)), best] - losses / objective - WORTH_WAKING, positions[best]
