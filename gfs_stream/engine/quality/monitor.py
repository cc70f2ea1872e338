"""Fault detection by analytical redundancy: each reading is weighed against its peers' consensus.

The detectors take their residuals from here, and a node that one of them finds is named a suspect.
"""

from typing import ClassVar

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask, picked
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.engine.estimation.interface import NO_VALUES, Marginals
from gfs_stream.engine.quality.bias import BiasDetector
from gfs_stream.engine.quality.detector import Detector, Evidence, Suspicion, quantile
from gfs_stream.engine.quality.noise import NoiseDetector
from gfs_stream.engine.quality.peers import FEWEST, Peers
from gfs_stream.engine.quality.stuck import StuckDetector
from gfs_stream.engine.snapshot import Keys, Move, Snapshot, Stateful, positions_in
from gfs_stream.model.field_model import FieldModel

_STRIDE = 4  # ticks between reviews; faults take dozens to show, and a review costs a whole tick
_MOST_NAMED = 1 / 3  # beyond this share, it is likelier that the field has changed
# More readings make a node's usual residual steadier, but slower to follow the seasons.
_FIRST_READINGS = 30  # all of which count, whatever their size
_MODEL_READINGS = 100  # what a model counts for
_MOST_READINGS = 1000
_LARGEST_RESIDUAL = 2.5  # standard deviations; counting larger ones would let a fault become usual
_ASTRAY = 1.5  # standard deviations, beyond which a refit may have learned a node's fault
_FAR = 15.0  # standard deviations, beyond which a little-known node simply lives elsewhere
_REJOINING = 0.2  # of its residual, per reading, that a node forgives itself by nearing the rest
_YOUNG = 400  # ticks; a model learned from so few has seen half of what nodes do
_UPPER_QUARTILE = 1.15  # of a Gaussian's size
_DISCORD = 1.5  # a Gaussian's standard deviation, over its median size


class FaultMonitor(Stateful):
    """`named` are the suspects. `readings` has each node's latest, believed or not."""

    per_node: ClassVar[Keys] = {
        "named": "named",
        "unread": "_unreviewed",
        "ages": "_ages",
        "last": "_last",
        "variances": "_variances",
        "counts": "_counts",
        "doubts": "_inflations",
        "fitted": "_fitted",
        "implausible": "implausible",
        "readings": "readings",
        "waiting": "_waiting",
        "fields": "_fields",
    }
    shared: ClassVar[Keys] = {"phase": "_phase"}
    parts: ClassVar[Keys] = {
        "peers": "_peers",
        "stuck": "_stuck",
        "roughness": "_noise",
        "bias": "_bias",
    }

    def __init__(self, ids: tuple[str, ...], model: FieldModel | None) -> None:
        count = len(ids)
        self._ids = ids
        self._peers = Peers(count)
        self._stuck = StuckDetector(count)
        self._noise = NoiseDetector(count)
        self._bias = BiasDetector(count)
        self.named, self.implausible = np.zeros((2, count), bool)
        self._unreviewed, self._ages, self._variances, self._counts = np.zeros((4, count))
        self._last = np.full((3, count), np.nan)  # reading, residual, and that in deviations
        self._inflations = np.full(count, np.inf)  # of the deviation, for a young model
        self._fitted = np.full(count, np.nan)  # the model's means, to know it again by
        self.readings = np.full(count, np.nan)
        self._waiting = np.full(count, -1)  # the row of `_fields` in which a node was read
        self._fields = np.full((_STRIDE, count), np.nan)
        self._phase = 0
        if model is not None:
            self.adopt(model)

    @property
    def stuck(self) -> Mask:
        """The suspects that still read what they are stuck at."""
        return self.named & self._still_stuck

    @property
    def suspicions(self) -> dict[int, Suspicion]:
        """What is held against each suspect."""
        if not len(nodes := np.flatnonzero(self.named)):
            return {}
        implied = self.expectations(nodes)[0].tolist()
        return {
            node: Suspicion(
                self._reason(node), int(self._ages[node]), float(self.readings[node]), value
            )
            for node, value in zip(nodes.tolist(), implied, strict=True)
        }

    @property
    def watched(self) -> Mask:
        """The nodes that are named, or nearly so."""
        return self.named | self._stuck.pending | self._bias.pending

    def expectations(self, nodes: Indices) -> tuple[Floats, Floats]:
        """What each node's peers implied in the last field, and how far off that may be."""
        expected, _, allowed, _ = self._expect(nodes, np.full(len(nodes), self._phase - 1))
        return expected, allowed

    @property
    def has_peers(self) -> Mask:
        """The nodes whose peers a model has learned.

        Any other is compared with the field's median, which moves whenever nodes join.
        """
        return self._peers.known

    def failing_for(self, node: int) -> int:
        """The ticks since a suspect's fault seems to have begun."""
        return int(max(part.ticks[node] * part.found[node] for part in self._detectors)) + 1

    def adopt(self, model: FieldModel, ticks: float = np.inf) -> None:
        """Take in a model learned from so many `ticks`.

        It has absorbed part of any fault so far, so nodes astray keep their lines, unless young.
        """
        astray = (self._last[2] > _ASTRAY) & (self._inflations < 2)
        inflation = 1 + _YOUNG / ticks
        left = self._peers.learn(model, self._ids, ~(astray | self.watched), 1 / inflation)
        drawn = ~np.isnan(left)
        self._inflations[drawn] = np.minimum(self._inflations[drawn], inflation)
        self._variances[drawn] = np.maximum(self._variances, left)[drawn]
        self._counts[drawn & (self._counts == 0)] = _MODEL_READINGS
        self._last[1, drawn] = np.nan
        if model.mean is not None:
            self._fitted = picked(model.mean, positions_in(model.ids, self._ids))

    def stand_ins(self, nodes: Indices, modelled: Marginals) -> Marginals:
        """Estimates of suspects from the others: the model's, as far as their peers bear it out."""
        expected, allowed = self.expectations(nodes)
        allowed = np.minimum(allowed, LARGEST_READING)  # so that its square is finite
        values = modelled.values[nodes]
        borne_out = np.abs(values - expected) < 2 * allowed
        own = np.fmax(modelled.variances[nodes], (allowed / self._inflations[nodes]) ** 2)
        own = np.maximum(own, self._variances[nodes]) + (values - expected) ** 2 / 2
        return Marginals(
            np.where(borne_out, values, expected), np.where(borne_out, own, allowed**2)
        )

    def advance(self, ticks: float) -> None:
        """Let time pass."""
        ticks = ticks if ticks < np.inf else 1
        self._unreviewed += ticks
        self._ages = self.named * (self._ages + ticks)

    def hear(self, nodes: Indices, readings: Floats) -> None:
        """Note readings, of which only those that `update` calls believed will be weighed."""
        self.readings[nodes] = readings
        self._waiting[nodes] = -1

    def update(self, believed: Indices, field: Floats, implausible: Mask) -> Indices:
        """Take in a tick's field, and the nodes whose `readings` were believed in it.

        `implausible` are those that the gate has found. Returns the nodes just named or cleared.
        """
        self._fields[self._phase] = field
        self._waiting[believed] = self._phase
        self._phase = (self._phase + 1) % _STRIDE
        if not self._phase and len(nodes := np.flatnonzero(self._waiting >= 0)):
            seen = self._weigh(nodes)
            for detector in self._detectors:
                detector.update(seen)
            self._learn(seen)
        elif not (self.named.any() or implausible.any()):
            return NO_NODES
        self.implausible = implausible
        found = self._still_stuck | self._noise.found | self._bias.found | implausible
        before = self.named
        self.named = before & found | implausible
        size = np.count_nonzero(~np.isnan(field))
        room = int(_MOST_NAMED * size) * (size >= FEWEST) - np.count_nonzero(self.named)
        self.named[np.flatnonzero(found & ~self.named)[: max(room, 0)]] = True
        for node in np.flatnonzero(self.named & ~before).tolist():
            self._ages[node] = self.failing_for(node) - 1
        return np.flatnonzero(before != self.named)

    def accept_steady_offsets(self) -> tuple[Indices, Floats]:
        """Make each offset that has long been steady the new normal. Returns nodes and offsets."""
        if self._phase or not self.named.any():
            return NO_NODES, NO_VALUES
        nodes, offsets = self._bias.accept_steady()
        self._peers.shift(nodes, offsets)
        self._last[1:, nodes] = 0
        return nodes, offsets

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A model that the user has put in is the new standard, by which a suspect may clear."""
        fitted = self._fitted.copy()
        same = np.array_equal(fitted[move.new], stored["fitted"][move.old], equal_nan=True)
        of_the_model = dict.fromkeys(() if same else ("peers", "variances", "counts", "doubts"))
        super().restore(stored | of_the_model, move)
        self._fitted = fitted

    @property
    def _still_stuck(self) -> Mask:
        stuck: Mask = self._stuck.found & (self.readings == self._last[0])
        return stuck

    @property
    def _detectors(self) -> tuple[Detector, ...]:
        return self._stuck, self._noise, self._bias

    def _reason(self, node: int) -> str:
        if self.implausible[node]:
            return "implausible"
        if self._stuck.found[node]:
            return "stuck"
        if self._noise.found[node]:
            return "noisy"
        return "offset" if self._bias.leaps[node] else "drifting"

    def _expect(self, nodes: Indices, rows: Indices) -> tuple[Floats, Floats, Floats, float]:
        """Values, their usual and their present standard deviations, and the field's own."""
        fields = np.where(self.named, np.nan, self._fields)
        expected, discord = self._peers.consensus(nodes, fields, rows)
        field = fields[self._phase - 1]
        spread = quantile(np.abs(field - quantile(field)), 0.75) / _UPPER_QUARTILE
        # A node that has been calm so far may well do what the others do.
        variances = np.maximum(self._variances[nodes], quantile(self._variances))
        least = 1e-9 * np.abs(expected) + max(self._stuck.resolution / 2, 1e-30)
        usual = np.maximum(np.sqrt(variances), least)
        usual = np.maximum(usual, np.minimum(usual * self._inflations[nodes], spread))
        liveliness = max(quantile(self._last[2, ~self.named], 0.75) / _UPPER_QUARTILE, 1)
        return expected, usual, np.maximum(usual * liveliness, _DISCORD * discord), spread

    def _weigh(self, nodes: Indices) -> Evidence:
        readings = self.readings[nodes]
        expected, usual, allowed, spread = self._expect(nodes, self._waiting[nodes])
        self._waiting[nodes] = -1
        residuals = readings - expected
        far = np.abs(residuals) > _FAR * np.maximum(allowed, spread)
        # A node that nothing is known of may live anywhere, as a freezer does among offices.
        # But one that leapt there has shown where it lived.
        counts = self._counts[nodes]
        steps = readings - self._last[0, nodes]
        leapt = (np.abs(steps) > np.abs(residuals) / 2) | (self._bias.leaps[nodes] != 0)
        settles = (far & (counts < _FIRST_READINGS) & ~self.named[nodes] & ~leapt) | (counts == 0)
        # A young model may have met a node in a rare state. Rejoining the rest is then no fault.
        middle = quantile(self._fields[-1])
        nearness = np.abs(readings - middle) / (np.abs(expected - middle) + 1e-100)
        is_young = self._inflations[nodes] > 1
        settles |= far & is_young & (nearness < 1 / 10)
        rejoins = is_young & (nearness < 1 / 2)
        self._peers.means[nodes] += np.where(settles, 1, _REJOINING * rejoins) * residuals
        expected = np.where(settles, readings, expected)
        residuals = ~settles * residuals
        residual_steps = residuals - self._last[1, nodes]
        gaps = self._unreviewed[nodes]
        self._unreviewed[nodes] = 0
        self._last[:, nodes] = readings, residuals, np.abs(residuals) / usual
        return Evidence(
            nodes, readings, expected, residuals, usual, allowed, steps, residual_steps, gaps
        )

    def _learn(self, seen: Evidence) -> None:
        """How far the peers usually miss, and where a node lies if no model says."""
        nodes = seen.nodes
        counts = self._counts[nodes]
        is_new = counts < _FIRST_READINGS
        sizes = np.abs(seen.residuals)
        ordinary = is_new | (sizes < _LARGEST_RESIDUAL * seen.allowed)
        ordinary &= ~self.named[nodes] & (self._bias.leaps[nodes] == 0)
        sizes = np.where(is_new, sizes, np.minimum(sizes, _LARGEST_RESIDUAL * seen.usual))
        self._counts[nodes] = counts = np.minimum(counts + ordinary, _MOST_READINGS)
        rates = ordinary / np.maximum(counts, 1)
        self._variances[nodes] += rates * (sizes**2 - self._variances[nodes])
        self._peers.means[nodes] += ~self._peers.known[nodes] * rates * seen.residuals
