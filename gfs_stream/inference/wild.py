"""Readings that the others contradict, such as a failed probe's −127.

Two wild readings hide each other, so the most surprising are set aside one by one, and each is
judged by the scale of those that remain (Rosner's generalised ESD test, on leave-one-out misses).
"""

import numpy as np
from scipy.special import stdtrit

from gfs_stream.arrays import Floats, Indices, Mask
from gfs_stream.inference.calibration import Calibration
from gfs_stream.inference.design import Design, Projection

_SIGMAS = 8.0  # real fields have far heavier tails than a Gaussian
_FALSE_ALARMS = 1e-3  # per tick; this sets the bar when readings are few
_SPREADS = 2.0  # a miss within the field's own spread is news, however surprising
_MOST = 32


def find_wild(
    design: Design, readings: Floats, projection: Projection, calibration: Calibration
) -> Indices:
    """The positions of the wild `readings`: at most about a quarter of them."""
    scale, weight = calibration.expected_scale()
    if weight and design.surprises(projection, calibration.beta).max() < _SIGMAS**2 * scale:
        return np.empty(0, np.intp)

    precision = design.precision(calibration.beta)
    kept = np.ones(len(readings), bool)
    suspects: list[int] = []
    wild_count = 0
    for freedom in range(design.freedom - 1, -1, -1)[: min(_MOST, (len(readings) + 1) // 4)]:
        if freedom + weight < 2:
            break
        pulls = precision @ _centred(readings, kept, design.free_level)
        diagonal = np.where(kept, np.maximum(np.diag(precision), 1e-300), np.inf)
        suspect = int((np.abs(pulls) / np.sqrt(diagonal)).argmax())
        if not kept[suspect]:
            break
        suspects.append(suspect)
        kept[suspect] = False
        precision -= np.outer(precision[suspect], precision[suspect] / diagonal[suspect])

        others = _centred(readings, kept, design.free_level)
        others_scale = (max(others @ precision @ others, 0) + weight * scale) / (freedom + weight)
        bar = max(_SIGMAS, -stdtrit(freedom + weight, _FALSE_ALARMS / 2 / len(readings)))
        miss = abs(pulls[suspect] / diagonal[suspect])
        least = max(
            bar * np.sqrt(others_scale / diagonal[suspect]), _SPREADS * readings[kept].std()
        )
        if others_scale == 0:
            # Nothing has ever varied, so only the level tells 85 from 19.1 among readings of 19.
            least = abs(readings[kept][0]) or np.inf
        if miss > least:
            wild_count = len(suspects)
    return np.array(suspects[:wild_count], np.intp)


def _centred(readings: Floats, kept: Mask, free_level: bool) -> Floats:
    """Zero where set aside, so that an enormous value leaves no rounding error in the rest."""
    return np.where(kept, readings - (np.median(readings[kept]) if free_level else 0), 0)
