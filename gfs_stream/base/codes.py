"""Numbers that stand for "no reading"."""

import numpy as np

from gfs_stream.base.arrays import Floats, Mask

NO_DATA_CODES = (
    -99999,
    -9999.9,
    -9999,
    -999.99,
    -999.9,
    -999,
    -99.9,
    -99,
    99999,
    9999.9,
    9999,
    999.9,
)
# A DS18B20 says 85 until its first conversion, and its library -127 when it is unplugged.
_PROBE_CODES = (85.0, -127.0)


def probe_codes(values: Floats) -> Mask:
    """Which cells of a time × node table are a probe's codes. 85 can be a true reading too."""
    found = np.zeros(values.shape, dtype=bool)
    for code in _PROBE_CODES:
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
