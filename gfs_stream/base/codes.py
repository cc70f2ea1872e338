"""Numbers that stand for "no reading"."""

import numpy as np

from gfs_stream.base.arrays import Floats, Mask

FAILURE_CODES = np.array(
    [
        # A DS18B20 before its first conversion and when it is unplugged, in °C and °F.
        *(85, -127, 185, -196.6),
        # The ends of integer ranges, also in tenths and hundredths.
        *(255, 65535, 6553.5, 655.35, 32767, 3276.7, 327.67, -32768, -3276.8, -327.68),
        # What loggers and firmware write for "no data".
        *(-99, -99.9, -99.99, -100, -999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -99999),
        *(999, 999.9, 6999, 7999, 9999, 9999.9, 99999),
    ]
)


def is_failure_code(values: Floats) -> Mask:
    """Which values could be a failure code. Each can be a true reading too, as 85% or 255 lx."""
    # The tolerance is for a device that prints a 32-bit float in full.
    return np.asarray(np.isclose(values[..., None], FAILURE_CODES, rtol=1e-6).any(axis=-1))


def probe_codes(values: Floats) -> Mask:
    """Which cells of a time × node table are a probe's codes. 85 can be a true reading too."""
    found = np.zeros(values.shape, dtype=bool)
    for code in FAILURE_CODES[:2]:
        for node in np.flatnonzero((values == code).any(axis=0)):
            rows = np.flatnonzero(np.isfinite(values[:, node]))
            found[rows, node] |= _is_jumped_to(values[rows, node], code)
    return found


def _is_jumped_to(readings: Floats, code: float) -> Mask:
    """A true reading is approached. A code is far from the readings before and after it."""
    is_code = readings == code
    others = readings[~is_code]
    if others.size < 5:
        return np.zeros(readings.size, dtype=bool)
    usual = np.quantile(np.abs(np.diff(others)), 0.75)
    after = np.cumsum(~is_code)
    around = others[np.clip([after - 1, after], 0, others.size - 1)]
    jump = np.abs(around - code).min(axis=0)
    # Whole numbers hit 85 by chance, so there the code must also be the only value near it.
    is_alone = (others % 1 != 0).mean() > 0.25 or not (np.abs(others - code) < 10).any()
    return np.asarray(is_code & (jump > max(3 * usual, 5)) & is_alone)
