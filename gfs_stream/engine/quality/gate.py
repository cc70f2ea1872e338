"""The validation gate: the one place where a run with memory decides to believe a reading.

A reading y of a node whose prediction is N(m, σ²) is an outlier if

    |y − m| > 8σ    and    |y − last reading| > 3 × the range of the node's recent readings

One range is enough for an exact zero, which is what many sensors send after a reboot.

An outlier is held back for one reading. The node's next one is believed whatever it says, so a real
change is late by one reading, and a glitch never shows. A node that often glitches must follow an
outlier with several different readings near it, since two glitches may lie close by chance. A
failure code is never believed. When most of a tick's readings are outliers and differ, they bear
each other out and are believed at once.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.natures import Nature, is_failure_code
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.quality.detector import quantile
from gfs_stream.engine.snapshot import Keys, Stateful

_SIGMAS = 8.0  # fewer would delay real changes, since real fields have heavy tails
_FORGETTING = 0.01  # of a node's range, per reading; slower lets a glitch hide in last season's
_ABSURD = 3.0  # ranges; a glitch is so far out, and a real spike seldom is
_REMOTE = 0.7  # of the last reading; less would take a real step to a round number for a code
_GLITCHES = 2.3  # recent ones that make a sensor implausible; fewer would name it for two reboots
_GLITCH_MEMORY = 0.98  # per reading; longer finds rarer glitches, but is slower to clear a node
_CONFIRMED = 0.7  # each confirming reading multiplies a node's count of glitches by this
_HIGHEST_NEGATIVE_CODE = -99
_LARGEST_ORDINARY_CODE = 999  # 85%, 255 lx and 999 ppm are ordinary readings of an amount
_LARGEST_POSSIBLE_CODE = 1000  # dust at 999.9 may be true, and no sensor reads 6553.5 by chance


class Verdict(NamedTuple):
    """On some readings. One that `refutes` shows that the node's last one was a glitch.

    One that `confirms` is held back, and lies near the last one that was.
    """

    codes: Mask
    held_back: Mask
    refutes: Mask
    confirms: Mask

    @property
    def believed(self) -> Mask:
        """The readings that are neither a failure code nor held back."""
        return ~(self.codes | self.held_back)


class Gate(Stateful):
    """`doubted` is each node's latest reading if that was not believed, and otherwise NaN."""

    per_node: ClassVar[Keys] = {
        "last": "_last",
        "range": "_range",
        "doubted": "doubted",
        "codes": "_codes",
        "glitches": "_glitches",
        "erratic": "_erratic",
    }

    def __init__(self, node_count: int, nature: Nature) -> None:
        self._nature = nature
        self._last = np.full(node_count, np.nan)
        self._range = np.full((2, node_count), np.nan)
        self.doubted = np.full(node_count, np.nan)
        self._codes = np.zeros(node_count, np.int64)  # failure codes in a row
        self._glitches = np.zeros(node_count)
        self._erratic = np.zeros(node_count, bool)

    @property
    def coded(self) -> Mask:
        """The nodes whose latest reading was taken for a failure code."""
        return self._codes > 0

    @property
    def failed(self) -> Mask:
        """The nodes that keep sending a failure code, or that often glitch and are doing so now."""
        failed: Mask = (self._codes > 1) | (self._erratic & ~np.isnan(self.doubted))
        return failed

    @property
    def implausible(self) -> Mask:
        """The nodes that have failed, or that often send an absurd reading."""
        return self.failed | self._erratic

    @property
    def undecided(self) -> Mask:
        """The nodes whose latest reading was not believed, and may yet be true."""
        held_back: Mask = ~np.isnan(self.doubted) & ~self.coded & ~self._erratic
        if self._nature.low == -np.inf:  # a temperature's codes are far from any weather
            return held_back
        highest = min(self._nature.high, _LARGEST_POSSIBLE_CODE)
        undecided: Mask = held_back | (self.coded & (self.doubted >= 0) & (self.doubted <= highest))
        return undecided

    @property
    def usual_range(self) -> float:
        """How far apart a typical node's recent readings lie."""
        return quantile(self._range[1] - self._range[0])

    def judge(self, nodes: Indices, readings: Floats, prior: Marginals, at_once: Mask) -> Verdict:
        """Changes nothing. The nodes marked `at_once` send no second reading to wait for."""
        last = self._last[nodes]
        doubted = self.doubted[nodes]
        follows_doubt = ~np.isnan(doubted)
        widths = self._range[1, nodes] - self._range[0, nodes]
        moves = np.abs(readings - last)
        is_ordinary = (moves <= widths) & (readings > _HIGHEST_NEGATIVE_CODE)
        if is_ordinary.all() and not follows_doubt.any():
            return Verdict(*np.zeros((4, len(nodes)), bool))

        # A node that has been calm so far may well do what the others do.
        spread = quantile(self._last, 0.75) - quantile(self._last, 0.25)
        widths = np.fmax(widths, max(self.usual_range, spread))
        codes = self._are_codes(nodes, readings, widths, at_once[nodes])
        moves = np.nan_to_num(moves, nan=np.inf)  # a first reading may be anywhere
        is_absurd = moves > np.where(readings == 0, 1, _ABSURD) * widths
        errors = np.abs(readings - prior.values[nodes])
        is_unexpected = errors > _SIGMAS * np.sqrt(prior.variances[nodes])
        outliers = is_absurd & is_unexpected & ~codes

        confirms = (np.abs(readings - doubted) <= widths) & (readings != doubted)
        is_cleared = confirms & (_CONFIRMED * self._glitches[nodes] <= 1)
        is_accepted = np.where(self._erratic[nodes], is_cleared, follows_doubt | at_once[nodes])
        is_real_event = len(set(readings[outliers].tolist())) > max(len(nodes) / 2, 1)
        held_back = outliers & ~(is_accepted | is_real_event)
        refutes = follows_doubt & (moves <= widths) & (widths > 0)
        return Verdict(codes, held_back, refutes, confirms & held_back)

    def check(self, nodes: Indices, readings: Floats, prior: Marginals, at_once: Mask) -> Mask:
        """Judge the readings, and remember them. Returns which to believe."""
        verdict = self.judge(nodes, readings, prior, at_once)
        believed = verdict.believed
        if not (believed.all() and np.isnan(self.doubted[nodes]).all()):
            glitches = self._glitches[nodes] + verdict.refutes
            glitches[verdict.confirms] *= _CONFIRMED
            self._glitches[nodes] = np.minimum(glitches, 2 * _GLITCHES)
            self._codes[nodes] = np.where(verdict.codes, self._codes[nodes] + 1, 0)
            self.doubted[nodes] = np.where(believed, np.nan, readings)
        self._learn(nodes[believed], readings[believed])
        return believed

    def _learn(self, nodes: Indices, readings: Floats) -> None:
        low, high = self._range[:, nodes]
        self._last[nodes] = readings
        self._range[0, nodes] = np.fmin(low + _FORGETTING * (readings - low), readings)
        self._range[1, nodes] = np.fmax(high + _FORGETTING * (readings - high), readings)
        if self._glitches.any():
            glitches = _GLITCH_MEMORY * self._glitches[nodes]
            self._glitches[nodes] = np.where(glitches > 0.1, glitches, 0)
            self._erratic = self._glitches > np.where(self._erratic, 1, _GLITCHES)

    def _are_codes(self, nodes: Indices, readings: Floats, widths: Floats, at_once: Mask) -> Mask:
        """A code is far outside its node's range. It is well known, or impossible, or repeats."""
        nature = self._nature
        is_listed = is_failure_code(readings)
        is_known = is_listed & ((readings > _LARGEST_ORDINARY_CODE) | (nature.low != 0))
        if nature.low is not None:
            is_known |= (readings < nature.low) | (readings > nature.high)
        repeats = readings == self.doubted[nodes]
        if not (is_known | repeats).any():
            return is_known

        low, high = self._range[:, nodes]
        if (is_new := np.isnan(low)).any():  # it is held against the other nodes' readings
            others = np.append(self._last, readings[~is_known])
            low = np.where(is_new, np.fmin.reduce(others), low)
            high = np.where(is_new, np.fmax.reduce(others), high)
            widths = np.where(is_new, np.abs(high) + np.abs(low), widths)
            is_known &= ~np.isnan(low) | is_listed
        last = self._last[nodes]
        beyond = np.maximum(low - readings, readings - high)
        is_in_range = beyond <= widths
        is_near = beyond <= _REMOTE * np.abs(last)
        # 85 °F after 70 is a reading, where no second one will come to say so.
        well_known = is_known & ~is_in_range & ~(is_near & at_once)
        if nature.low == -np.inf:  # a hot glitch widens the range, but brings -127 no nearer
            well_known |= is_listed & (readings < 0) & (low > readings / 2)

        # Other codes are round numbers, about as far from the last reading as that is from zero.
        # But an amount, such as light, really can leap to a round number or to zero, and stay.
        may_be_unlisted = (nature.low != 0) & ((readings != 0) | (nature.low == -np.inf))
        turns_round = (readings == np.round(readings)) & (last % 1 != 0)
        is_absurd = (beyond > _ABSURD * widths) & ~is_near
        unlisted = may_be_unlisted & repeats & turns_round & is_absurd & ~at_once
        codes: Mask = well_known | unlisted | (repeats & self.coded[nodes])
        return codes
