"""The validation gate: the one place where a run with memory decides to believe a reading.

A reading y of a node whose prediction is N(m, σ²) is an outlier if

    |y − m| > 8σ    and    |y − last reading| > 3 × the range of the node's recent readings

One range is enough for an exact zero, which is what many sensors send after a reboot.

An outlier is held back for one reading. The node's next one is believed whatever it says, so a real
change is late by one reading, and a glitch never shows. A failure code is never believed. When most
of a tick's readings are outliers and differ, they bear each other out and are believed at once.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.codes import is_failure_code
from gfs_stream.base.natures import Nature
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.quality.detector import quantile
from gfs_stream.engine.snapshot import Keys, Stateful

_SIGMAS = 8.0  # fewer would delay real changes, since real fields have heavy tails
_FORGETTING = 0.01  # of a node's range, per reading; slower lets a glitch hide in last season's
_ABSURD = 3.0  # ranges; a glitch is so far out, and a real spike seldom is
_REMOTE = 0.7  # of the last reading; less would take a real step to a round number for a code
_GLITCHES = 2.3  # recent ones that make a sensor implausible; fewer would name it for two reboots
_GLITCH_MEMORY = 0.98  # per reading; longer finds rarer glitches, but is slower to clear a node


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
    def failed(self) -> Mask:
        """The nodes that keep sending a failure code."""
        return self._codes > 1

    @property
    def implausible(self) -> Mask:
        """The nodes that have failed, or that often send an absurd reading."""
        return self.failed | self._erratic

    @property
    def undecided(self) -> Mask:
        """The nodes whose latest reading is held back, and may yet prove true."""
        undecided: Mask = ~np.isnan(self.doubted) & (self._codes == 0)
        return undecided

    def check(self, nodes: Indices, readings: Floats, prior: Marginals, at_once: Mask) -> Mask:
        """Which readings to believe. Those of the nodes marked `at_once` are never held back."""
        low, high = self._range[:, nodes]
        leaps = np.abs(readings - self._last[nodes])
        believed: Mask = leaps <= high - low
        if not (believed.all() and np.isnan(self.doubted[nodes]).all()):
            believed = self._judge(nodes, readings, prior, at_once)
            self.doubted[nodes] = np.where(believed, np.nan, readings)
            nodes = nodes[believed]
            readings = readings[believed]
            low, high = self._range[:, nodes]
        self._last[nodes] = readings
        self._range[0, nodes] = np.fmin(low + _FORGETTING * (readings - low), readings)
        self._range[1, nodes] = np.fmax(high + _FORGETTING * (readings - high), readings)
        if self._glitches.any():
            glitches = _GLITCH_MEMORY * self._glitches[nodes]
            self._glitches[nodes] = glitches * (glitches > 0.1)
            self._erratic = self._glitches > np.where(self._erratic, 1, _GLITCHES)
        return believed

    def _judge(self, nodes: Indices, readings: Floats, prior: Marginals, at_once: Mask) -> Mask:
        doubted = self.doubted[nodes]
        last = self._last[nodes]
        # A node that has been calm so far may well do what the others do.
        widths = self._range[1] - self._range[0]
        spread = quantile(self._last, 0.75) - quantile(self._last, 0.25)
        widths = np.fmax(widths[nodes], max(quantile(widths), spread))
        is_leap = ~(np.abs(readings - last) <= widths)
        codes = self._are_codes(nodes, readings, widths, at_once[nodes])
        errors = np.abs(readings - prior.values[nodes])
        is_absurd = ~(np.abs(readings - last) <= _ABSURD * widths) | (is_leap & (readings == 0))
        outliers = is_absurd & (errors > _SIGMAS * np.sqrt(prior.variances[nodes]))
        outliers &= ~codes
        held_back = outliers & np.isnan(doubted) & ~at_once[nodes]
        if len(set(readings[outliers].tolist())) > max(len(nodes) / 2, 1):
            held_back[:] = False  # most have jumped, each to a value of its own: a real event

        refuted = ~is_leap & ~np.isnan(doubted) & (widths > 0)
        self._glitches[nodes] = np.minimum(self._glitches[nodes] + refuted, 2 * _GLITCHES)
        self._codes[nodes] = codes * (self._codes[nodes] + 1)
        believed: Mask = ~(held_back | codes)
        return believed

    def _are_codes(self, nodes: Indices, readings: Floats, widths: Floats, at_once: Mask) -> Mask:
        """A code is far outside its node's range. It is well known, or impossible, or repeats."""
        nature = self._nature
        known = is_failure_code(readings)
        if nature.low == 0:  # 85%, 255 lx and 999 ppm are ordinary readings
            known &= readings > 999
        if nature.low is not None:
            known |= (readings < nature.low) | (readings > nature.high)
        repeats = readings == self.doubted[nodes]
        if not (known | repeats).any():
            return known

        low, high = self._range[:, nodes]
        if (is_new := np.isnan(low)).any():
            others = np.append(self._last, readings[~known])
            low = np.where(is_new, np.fmin.reduce(others), low)
            high = np.where(is_new, np.fmax.reduce(others), high)
            widths = np.where(is_new, np.abs(high) + np.abs(low), widths)
            known &= ~np.isnan(low) | is_failure_code(readings)
        beyond = np.maximum(low - readings, readings - high)
        # Other codes are round numbers, about as far from the last reading as that is from zero.
        # But an amount, such as light, really can leap to a round number or to zero, and stay.
        is_round = (readings == np.round(readings)) & ((readings != 0) | (nature.low == -np.inf))
        is_round &= nature.low != 0
        is_remote = ~(beyond <= _REMOTE * np.abs(self._last[nodes]))
        is_absurd = (beyond > _ABSURD * widths) & is_remote
        known &= is_remote | ~at_once  # 85 °F after 70 is a reading, and no second will come
        unlisted = repeats & is_round & is_absurd & ~at_once & (self._last[nodes] % 1 != 0)
        codes: Mask = (
            (known & ~(beyond <= widths)) | unlisted | (repeats & (self._codes[nodes] > 0))
        )
        return codes
