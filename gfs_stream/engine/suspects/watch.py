"""Weighing each reading against its peers, and naming the nodes that show a sign of failing."""

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.snapshot import Move, Snapshot, Stateful, positions_in
from gfs_stream.engine.suspects.departures import Departures
from gfs_stream.engine.suspects.peers import Peers
from gfs_stream.engine.suspects.repeats import Repeats
from gfs_stream.engine.suspects.signs import Evidence, Sign, Suspicion, typical
from gfs_stream.engine.suspects.spikes import Spikes
from gfs_stream.engine.suspects.zigzags import Zigzags
from gfs_stream.model.field_model import FieldModel

_FEWEST = 4  # nodes; among fewer, nobody can be outvoted
_MOST_NAMED = 1 / 3  # beyond this share, it is likelier that the field has changed
_FAR = 15.0
_MODEL_READINGS, _MOST_READINGS = 100, 1000  # what a model counts for, and the memory of misses
_FIRST_READINGS = 30
_LARGEST_MISS = 2.5  # standard deviations that a miss counts for, in learning their size
_UPPER_QUARTILE = 1.15  # of a Gaussian's size
_DISCORD = 1.5  # a Gaussian's standard deviation, over its median size
_ASTRAY, _NEAR = 1.5, 2.0  # standard deviations
_UNSUPPORTED, _AWAY = 8.0, 4  # standard deviations, and ticks
_REJOINING = 0.2  # of its miss, per reading
_YOUNG = 400  # ticks; a model learned from so few has not seen half of what nodes do


class Watch(Stateful):
    """`named` are the suspects."""

    per_node = ("named", "_unread", "_ages", "_last", "_variances", "_counts", "_doubts", "_fitted")
    parts = ("_peers", "_spikes", "_repeats", "_zigzags", "_departures")

    def __init__(self, ids: tuple[str, ...], model: FieldModel | None) -> None:
        self._ids, count = ids, len(ids)
        self._peers, self.named = Peers(count), np.zeros(count, bool)
        self._spikes, self._repeats = Spikes(count), Repeats(count)
        self._zigzags, self._departures = Zigzags(count), Departures(count)
        self._unread, self._ages, self._variances, self._counts = np.zeros((4, count))
        self._last = np.full((3, count), np.nan)  # reading, miss, and the miss in deviations
        self._doubts = np.full(count, np.inf)  # a factor on the standard deviation
        self._fitted = np.full(count, np.nan)  # the model's means, to know it again by
        if model is not None:
            self.adopt(model)

    @property
    def suspicions(self) -> dict[int, Suspicion]:
        nodes = np.flatnonzero(self.named).tolist()
        return {node: Suspicion(self._reason(node), int(self._ages[node])) for node in nodes}

    def due(self, every: int) -> Indices:
        """Who to ask now, so that nodes named or nearly so are asked `every` so many ticks."""
        return np.flatnonzero(self._watched & (self._unread % every == 0))

    def abandoned(self, present: Mask) -> Indices:
        """The nodes that said something nobody bore out, and then went away. Each is told once."""
        nodes = np.flatnonzero((self._last[2] > _UNSUPPORTED) & ~present & (self._unread >= _AWAY))
        self._last[2, nodes] = np.nan
        return nodes

    def failing_for(self, node: int) -> int:
        """The ticks since a suspect's fault seems to have begun."""
        return int(max(sign.ticks[node] for sign in self._signs if sign.shown[node])) + 1

    def adopt(self, model: FieldModel, ticks: float = np.inf) -> None:
        """Take in a model learned from so many `ticks`.

        It has absorbed part of any fault so far, so nodes astray keep their lines, unless young.
        """
        astray = (self._last[2] > _ASTRAY) & (self._doubts < 2)
        doubt = 1 + _YOUNG / ticks
        left = self._peers.learn(model, self._ids, ~(astray | self._watched), 1 / doubt)
        drawn = ~np.isnan(left)
        self._doubts[drawn] = np.minimum(self._doubts[drawn], doubt)
        self._variances[drawn] = np.maximum(self._variances, left)[drawn]
        self._counts[drawn & (self._counts == 0)] = _MODEL_READINGS
        self._last[1, drawn] = np.nan
        if model.mean is not None:
            self._fitted = np.append(model.mean, np.nan)[positions_in(model.ids, self._ids)]

    def advance(self, ticks: float) -> None:
        ticks = ticks if np.isfinite(ticks) else 1
        self._unread += ticks
        self._ages = self.named * (self._ages + ticks)

    def stand_ins(self, field: Floats, variances: Floats, modelled: Mask) -> tuple[Floats, Floats]:
        """The suspects' values and variances: a model's, as far as their peers bear it out."""
        nodes = np.flatnonzero(self.named)
        expected, _, allowed, _ = self._expect(nodes, field)
        values = field[nodes]
        borne_out = modelled[nodes] & (np.abs(values - expected) < _NEAR * allowed)
        own = np.fmax(variances[nodes], (allowed / self._doubts[nodes]) ** 2)
        own = np.maximum(own, self._variances[nodes]) + (values - expected) ** 2 / 2
        return np.where(borne_out, values, expected), np.where(borne_out, own, allowed**2)

    def update(self, nodes: Indices, readings: Floats, field: Floats, wild: Indices) -> Indices:
        """Take in a tick's readings and its field. Returns the nodes just named or cleared."""
        if not len(nodes) or not (size := np.count_nonzero(~np.isnan(field))):
            return NO_NODES
        seen = self._weigh(nodes, readings, field, wild)
        for sign in self._signs:
            sign.update(seen)
        self._learn(seen)
        shown = np.any([sign.shown[nodes] for sign in self._signs], axis=0)
        cleared, new = nodes[self.named[nodes] > shown], nodes[shown > self.named[nodes]]
        self.named[cleared] = False
        room = int(_MOST_NAMED * size) * (size >= _FEWEST) - int(self.named.sum())
        self.named[new := new[: max(room, 0)]] = True
        return np.append(cleared, new)

    def restore(self, stored: Snapshot, move: Move) -> None:
        """A model that the user has put in is the new standard, by which a suspect may clear."""
        fitted = self._fitted.copy()
        same = np.array_equal(fitted[move.new], stored["fitted"][move.old], equal_nan=True)
        of_the_model = dict.fromkeys(() if same else ("peers", "variances", "counts", "doubts"))
        super().restore(stored | of_the_model, move)
        self._fitted = fitted

    @property
    def _signs(self) -> tuple[Sign, ...]:
        return self._spikes, self._repeats, self._zigzags, self._departures

    @property
    def _watched(self) -> Mask:
        watched: Mask = np.any([self.named, *(sign.brewing for sign in self._signs)], axis=0)
        return watched

    def _reason(self, node: int) -> str:
        for sign, reason in zip(self._signs, ("implausible", "stuck", "noisy"), strict=False):
            if sign.shown[node]:
                return reason
        return "offset" if self._departures.leaps[node] else "drifting"

    def _expect(self, nodes: Indices, field: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Values, their usual and their present standard deviations, and the field's own."""
        field = np.where(self.named, np.nan, field)
        expected, discord = self._peers.consensus(nodes, field)
        spread = typical(np.abs(field - typical(field)), 0.75) / _UPPER_QUARTILE
        # A node that has been calm so far may well do what the others do.
        variances = np.maximum(self._variances[nodes], typical(self._variances))
        least = 1e-9 * np.abs(expected) + max(self._repeats.quantum / 2, 1e-30)
        usual = np.maximum(np.sqrt(variances), least)
        usual = np.maximum(usual, np.minimum(usual * self._doubts[nodes], spread))
        liveliness = max(typical(self._last[2, ~self.named], 0.75) / _UPPER_QUARTILE, 1)
        return expected, usual, np.maximum(usual * liveliness, _DISCORD * discord), spread

    def _weigh(self, nodes: Indices, readings: Floats, field: Floats, wild: Indices) -> Evidence:
        expected, usual, allowed, spread = self._expect(nodes, field)
        misses = readings - expected
        far = np.abs(misses) > _FAR * np.maximum(allowed, spread)
        # A node that nothing is known of may live anywhere, as a freezer does among offices.
        stays = far & (self._last[2, nodes] > _FAR) & (self._counts[nodes] < _FIRST_READINGS)
        is_wild = np.isin(nodes, wild)
        settles = (stays & ~is_wild & ~self.named[nodes]) | (self._counts[nodes] == 0)
        # A young model may have met a node in a rare state. Rejoining the rest is then no fault.
        middle, is_young = typical(field), (self._doubts[nodes] > 1) & ~is_wild
        near, was = np.abs(readings - middle), np.abs(expected - middle)
        rejoins = is_young & (near < was / 2)
        settles |= far & is_young & (near < was / 10)
        self._peers.means[nodes] += np.where(settles, 1, _REJOINING * rejoins) * misses
        expected, misses = np.where(settles, readings, expected), ~settles * misses
        steps, miss_steps = readings - self._last[0, nodes], misses - self._last[1, nodes]
        gaps, self._unread[nodes] = self._unread[nodes], 0
        self._last[:, nodes] = readings, misses, np.abs(misses) / usual
        return Evidence(
            *(nodes, readings, expected, misses, usual, allowed),
            *(steps, miss_steps, gaps, far & ~settles, is_wild),
        )

    def _learn(self, seen: Evidence) -> None:
        """How far the peers usually miss, and where a node lies if no model says."""
        nodes, counts = seen.nodes, self._counts[seen.nodes]
        is_new, sizes = counts < _FIRST_READINGS, np.abs(seen.misses)
        ordinary = np.where(is_new, ~seen.far, sizes < _LARGEST_MISS * seen.allowed)
        ordinary &= ~self.named[nodes] & (self._departures.leaps[nodes] == 0)
        sizes = np.where(is_new, sizes, np.minimum(sizes, _LARGEST_MISS * seen.usual))
        self._counts[nodes] = counts = np.minimum(counts + ordinary, _MOST_READINGS)
        rates = ordinary / np.maximum(counts, 1)
        self._variances[nodes] += rates * (sizes**2 - self._variances[nodes])
        self._peers.means[nodes] += ~self._peers.known[nodes] * rates * seen.misses
