"""A recording's faults, worst first, in plain words."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gfs_stream.base.arguments import ReadingsLike, as_readings
from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.notes import counted, listed
from gfs_stream.base.types import Readings
from gfs_stream.engine.offline.checking.alone import Fault
from gfs_stream.engine.offline.checking.survey import ROUNDS, Survey

_DEPARTS = "It departs from its peers, "
_IF_FAULTY = " If nothing changed there, correct it by {correction}."
_SENTENCES = {
    "missing": "It has no usable reading for {steps} in which others have.",
    "implausible": "It leaps out of range and back in {steps}, by up to {size}.",
    "stuck": "It stays at {value} while its peers move, and is up to {size} from what they imply.",
    "offset": _DEPARTS + "and reads {size} {side}." + _IF_FAULTY,
    "drifting": _DEPARTS + "more and more, until it reads {size} {side}.",
    "noisy": "Its readings scatter by {size}, far more than those of its peers.",
    "apart": _DEPARTS + "and reads {size} {side} throughout. Unless its place is special, "
    "correct it by {correction}.",
}


@dataclass(frozen=True)
class Finding:
    """A fault from `start` to `end`, which is None while it lasts. A gap has no `size`."""

    node: str
    quantity: str
    kind: str
    start: str
    end: str | None
    size: float | None
    text: str

    @property
    def period(self) -> str:
        """The start and the end, in words."""
        return f"{self.start} to {self.end or 'the end'}"


class Examination:
    """`findings` go with `faults`, and `notes` say what could not be judged."""

    @one_blas_thread()
    def __init__(
        self, readings: Readings, progress: Callable[[int, int], None] = lambda *_: None
    ) -> None:
        if np.isnan(readings.values).all():
            raise InputError("there are no readings to check")
        self.readings = readings
        done = itertools.count(1)
        self._survey = Survey(
            readings.values.T.clip(-LARGEST_READING, LARGEST_READING, order="C"),
            readings.nature,
            lambda: progress(next(done), ROUNDS * len(readings.ids)),
        )
        self.faults = sorted(self._survey.faults, key=self._harm, reverse=True)
        self.findings = [self._finding(fault) for fault in self.faults]
        named = len({fault.node for fault in self.faults})
        self.summary = (
            f"{readings.quantity or 'Readings'}: {counted(len(readings.ids), 'sensor')} checked, "
            + (f"{named:,} with findings." if named else "and nothing wrong was found.")
        )
        self.notes = [
            f"Not judged {doubt}: {listed([readings.ids[node] for node in nodes])}."
            for doubt, nodes in self._survey.doubts.items()
        ]

    def mended(self) -> Readings:
        """The readings with gaps in place of the faulty ones, and a note of each such gap."""
        is_faulty = np.isnan(self._survey.sound.T)
        notes = []
        for fault, each in zip(self.faults, self.findings, strict=True):
            # A sensor that was never sound has nothing to be estimated by.
            verb = "Replaced" if is_faulty[fault.steps[0], fault.node] else "Kept"
            if fault.kind != "missing":
                notes.append(f"{verb} {each.node!r} from {each.period}. {each.text}")
        values = np.where(is_faulty, np.nan, self.readings.values)
        return replace(self.readings, values=values, notes=(*notes, *self.notes))

    def beside_peers(self, fault: Fault) -> Floats:
        """Two rows: the sensor's readings, and what its peers imply."""
        implied = self._survey.implied(fault.node).values - self._is_apart(fault) * fault.size
        return np.array([self._survey.table[fault.node], implied])

    def _is_apart(self, fault: Fault) -> bool:
        return fault.kind == "offset" and len(fault.steps) == len(self.readings.times)

    def _harm(self, fault: Fault) -> tuple[bool, float, int]:
        """What lasts is worst, and then what adds up to most error. A gap misleads nobody."""
        return self._lasts(fault), len(fault.steps) * abs(fault.size), len(fault.steps)

    def _lasts(self, fault: Fault) -> bool:
        return bool(np.isnan(self.readings.values[fault.steps[-1] + 1 :, fault.node]).all())

    def _finding(self, fault: Fault) -> Finding:
        readings = self.readings
        first, last = fault.steps[[0, -1]]
        size = float(f"{fault.size:.3g}")
        unit = readings.unit and f" {readings.unit}"
        text = _SENTENCES["apart" if self._is_apart(fault) else fault.kind].format(
            steps=counted(len(fault.steps), "step"),
            value=f"{readings.values[first, fault.node]:g}{unit}",
            size=f"{abs(size):g}{unit}",
            side="higher" if size > 0 else "lower",
            correction=f"{-size:+g}{unit}",
        )
        end = None if self._lasts(fault) else readings.times[last]
        node = readings.ids[fault.node]
        start = readings.times[first]
        return Finding(node, readings.quantity, fault.kind, start, end, size or None, text)


def check_readings(readings: ReadingsLike) -> list[Finding]:
    """The sensors that are missing, implausible, stuck, offset, drifting or noisy, worst first."""
    return Examination(as_readings(readings)).findings
