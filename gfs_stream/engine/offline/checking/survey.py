"""Finding every sensor's faults in one table, which has a row for each sensor.

Faults that show in a sensor's own readings are taken out first. The rest show against its peers.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.natures import Nature
from gfs_stream.engine.offline.checking import alone
from gfs_stream.engine.offline.checking.alone import Fault
from gfs_stream.engine.offline.checking.consensus import Implied, implied_by, most_alike
from gfs_stream.engine.offline.checking.shifts import Shift, best_shift
from gfs_stream.engine.quality.detector import quantile
from gfs_stream.engine.quality.noise import NOISIER, roughness
from gfs_stream.engine.quality.peers import FEWEST, medians

ROUNDS = 3  # the last leaves out what the second found, so that a fault frames no sound peer
_ALIKE = 0.3  # a concordance
_CLEAR = 1.25  # times its wander, that a plain shift must explain; any other, twice that
_APART = 2.0  # standard deviations, both of a sensor's readings and of the sensors' levels
_STEADY = 5.0  # times its wander, that a sensor must lie apart; one outdoors swings far more
_ZIGZAGS = 0.55  # of the steps turn back: two thirds for white noise, and half for a random walk
_BEND = 1.65  # the median second difference of Gaussian noise, in standard deviations


class Survey:
    """`sound` is the table less its faulty stretches. `doubts` has nodes by what is left unjudged.

    Only a field has more faults than gaps.
    """

    def __init__(self, table: Floats, nature: Nature, advance: Callable[[], None]) -> None:
        self.table = self._plausible = self.sound = table
        self._advance = advance
        self._has_true_zero = nature.low != -np.inf
        is_field = nature.kind == "field"
        self._peers = most_alike(table)
        self._step = quantile(np.array([alone.resolution(row) or np.nan for row in table]))
        self.doubts: dict[str, dict[int, None]] = defaultdict(dict)
        own = list(alone.gaps(table))
        if is_field:
            own += self._own_faults()
            self._plausible = self.sound = self._without(own)
            self._peers = most_alike(self.sound)
        spreads = np.ma.masked_invalid(self.sound).std(axis=1)
        self._sigma = quantile(spreads.filled(np.nan))
        self.faults = own
        everyone = dict.fromkeys(range(len(table)))
        if not is_field:
            self.doubts["for more than gaps, as a direction or a counter"] = everyone
        elif len(table) < FEWEST:
            self.doubts[f"against peers, which takes {FEWEST} sensors"] = everyone
        else:
            for _ in range(ROUNDS - 1):
                found = list(self._departures())
                self.faults = own + found
                self.sound = self._without([f for f in found if len(f.steps) < table.shape[1]])

    def implied(self, node: int) -> Implied:
        """What the sound readings of its peers imply for a node."""
        return implied_by(self.sound[self._peers[node][0]], self.sound[node])

    def _without(self, faults: list[Fault]) -> Floats:
        table = self._plausible.copy()
        for fault in faults:
            table[fault.node, fault.steps] = np.nan
        return table

    def _own_faults(self) -> Iterator[Fault]:
        reach = alone.reaches(self._plausible)
        longest = quantile(np.array([alone.longest_hold(row) for row in self._plausible]))
        for node, readings in enumerate(self._plausible.copy()):
            expected = self.implied(node).values
            for fault in list(alone.flat_lines(node, readings, expected, longest, self._step)):
                readings[fault.steps] = np.nan
                yield fault
            yield from alone.spikes(node, readings, reach)
            self._advance()

    def _departures(self) -> Iterator[Fault]:
        fits = []
        for node, readings in enumerate(self._plausible):
            implied = self.implied(node)
            # A reading at an end of the sensor's range may be saturated, as in fog.
            is_inside = (readings > quantile(readings, 0)) & (readings < quantile(readings, 1))
            residuals = np.where(is_inside, readings - implied.values, np.nan)
            if shift := self._shift(node, residuals, implied.discord):
                fits.append((node, shift, self._noise(node, residuals, implied.peers)))
            else:
                self.doubts["against peers, for too few readings beside theirs"][node] = None
            self._advance()
        usual = max(quantile(np.array([shift.wander for _, shift, _ in fits])), self._step)
        levels = medians(self._plausible.T)
        middle = quantile(levels)
        spread = max(quantile(np.abs(levels - middle), 0.68), self._sigma)
        for node, shift, noise in fits:
            peers, likeness = self._peers[node]
            is_plain = likeness > _ALIKE and abs(shift.size) > self._sigma / 2 and shift.is_sharp
            # Places differ, so a level is suspect only from half again, or two thirds, the usual.
            # Such a ratio says nothing of a temperature.
            gap = levels[node] - middle
            from_peers = levels[node] - quantile(levels[peers])
            least = max(
                _APART * spread, _STEADY * shift.wander, min(abs(levels[node]), abs(middle)) / 2
            )
            if _is_clear(shift, usual, is_plain):
                yield Fault(node, shift.kind, shift.steps, shift.size)
            elif noise:
                yield noise
            elif likeness <= _ALIKE:
                self.doubts["for a small offset or drift, being like no other sensor"][node] = None
            elif self._has_true_zero and min(abs(gap), 2 * abs(from_peers)) > least:
                yield Fault(node, "offset", np.arange(self._plausible.shape[1]), gap)

    def _shift(self, node: int, series: Floats, discord: Floats) -> Shift | None:
        """One that lasts takes in the sensor's last readings, which the series may leave out."""
        shift = best_shift(series, discord)
        if shift is None or not shift.lasts:
            return shift
        last = np.flatnonzero(~np.isnan(self._plausible[node]))[-1]
        return shift._replace(steps=np.arange(shift.steps[0], last + 1))

    def _noise(self, node: int, residuals: Floats, peers: Floats) -> Fault | None:
        """A rise in the live detector's roughness, or one that is far too high all along."""
        heard = np.flatnonzero(~np.isnan(residuals))
        series = np.vstack([self._plausible[node], residuals, peers])
        own, departure, *others = np.diff(series[:, heard], 2)
        typical = medians(np.abs(np.array(others) - own + departure))
        ratios = np.full(len(residuals), np.nan)
        ratios[heard[2:]] = roughness(own, departure, typical, max(self._step, self._sigma / 20))
        shift = self._shift(node, ratios, np.ones(len(ratios)))
        steps = np.arange(len(ratios))
        least = 2 * NOISIER
        if shift and shift.size > NOISIER and _is_clear(shift, 0, is_plain=True):
            steps = shift.steps
            least = NOISIER
        if quantile(ratios[steps]) < least:
            return None
        moves = np.diff(residuals[np.intersect1d(steps, heard)])
        size = quantile(np.abs(np.diff(moves))) / _BEND
        # A plume is ragged too, but lies to one side of the peers.
        is_centred = abs(quantile(residuals[steps])) < 2 * size
        zigzags = np.mean(moves[1:] * moves[:-1] < 0) > _ZIGZAGS
        return Fault(node, "noisy", steps, size) if is_centred and zigzags else None


def _is_clear(shift: Shift, usual_wander: float, is_plain: bool) -> bool:
    """One that has ended is not plain: a real event mends itself, and a fault seldom does."""
    caution = 1 if is_plain and shift.lasts else 2
    return shift.explained > caution * _CLEAR * max(shift.wander, usual_wander)
