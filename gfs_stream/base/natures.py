"""The values that a quantity can take, and the numbers that stand for "no reading"."""

import math
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Mask


class Nature(NamedTuple):
    """A quantity's natural range, and whether it is a field that neighbours say something about.

    A `direction` wraps round at 360, and a `counter` only adds up until it is reset. `low` is None
    when nothing is known of the quantity.
    """

    kind: Literal["field", "direction", "counter"] = "field"
    low: float | None = None
    high: float = math.inf


_SIGNED = Nature(low=-math.inf)
_AMOUNT = Nature(low=0.0)
_PERCENTAGE = Nature(low=0.0, high=100.0)
_DIRECTION = Nature("direction", 0.0, 360.0)
_COUNTER = Nature("counter", 0.0)

# "total_power" is negative while a house exports, and "wind_u" while the wind is from the east.
_EITHER_SIGN = re.compile(r"\b(power|wind [uvw])\b")
# The first match counts, so "rain_rate" is an amount and "rain_mm" a counter.
_WORDS = (
    (r"temp|temperature|dew|dewpoint|chill|windchill", _SIGNED),
    (r"dir|direction|winddir|windrichtung|wd|bearing|azimuth|heading", _DIRECTION),
    (r"rate|rainrate|intensity|speed|windspeed|gust|absolute", _AMOUNT),
    (r"counter|total|energy|odometer|pulses|rain (mm|in)|kwh|wh", _COUNTER),
    (r"humidity|humid|hum|rh|humidit[eé]|(luft)?feucht(e|igkeit)", _PERCENTAGE),
    (r"illuminance|light|lux|lx|uv|uvi|radiation|irradiance|solar|lumen", _AMOUNT),
    (r"rain|rainfall|precipitation|precip", _AMOUNT),
    (r"pm\d*|dust|co2|e?co|t?voc|aqi|ppm|ppb|[µμu]g|moisture|wind", _AMOUNT),
)

FAILURE_CODES = np.sort(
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
_MIDPOINTS = (FAILURE_CODES[1:] + FAILURE_CODES[:-1]) / 2


def nature_of(*descriptions: str | None) -> Nature:
    """The nature that the first telling description gives: a name, a payload's key or a unit."""
    for description in filter(None, descriptions):
        if description.strip() == "°":
            return _DIRECTION
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", description)
        words = " ".join(re.findall(r"[^\W_]+", spaced.lower()))
        if _EITHER_SIGN.search(words):
            continue
        for pattern, nature in _WORDS:
            if re.search(rf"\b({pattern})\b", words):
                return nature
    return Nature()


def is_failure_code(values: Floats) -> Mask:
    """Which values could be a failure code. Each can be a true reading too, as 85% or 255 lx."""
    found = np.asarray(np.abs(values) > 84)  # most readings are settled by this alone
    large = values[found]
    # The tolerance is for a device that prints a 32-bit float in full.
    found[found] = np.abs(large / FAILURE_CODES[np.searchsorted(_MIDPOINTS, large)] - 1) < 1e-6
    return found


def failure_codes(sensors: Iterable[Floats], nature: Nature) -> list[Mask]:
    """Which of each sensor's readings, in order of time, are failure codes.

    A possible code is one if the quantity cannot take that value, if no other reading of any
    sensor gets halfway to it, or if a probe whose range it is near jumps to it and back.
    """
    suspects = [(values, is_failure_code(values)) for values in sensors]
    low = high = np.nan
    for values, found in suspects:
        low = np.fmin.reduce(values[~found], initial=low)
        high = np.fmax.reduce(values[~found], initial=high)
    for values, found in suspects:
        if (codes := values[found]).size:
            is_far = np.maximum(low / codes, high / codes) < 0.5
            # Light or dust may well read 85 or 255, and so may a quantity that has no name.
            if nature.low == 0:
                found[found] = (is_far & (codes > 255)) | (codes < 0) | (codes > nature.high)
            else:
                is_far &= (codes != 255) | (nature.low is not None)
                is_probes = (np.abs(codes) < 200) & ((codes < 0) | (high < 1.5 * codes))
                found[found] = is_far | (is_probes & _is_jumped_to(values, found))
    return [found for _, found in suspects]


def _is_jumped_to(values: Floats, is_suspect: Mask) -> Mask:
    """A true reading is approached. A code is far from the readings before and after it."""
    is_other = ~is_suspect & np.isfinite(values)
    codes, others = values[is_suspect], values[is_other]
    # Whole numbers hit a code by chance.
    if others.size < 5 or (others % 1 != 0).mean() < 0.25:
        return np.zeros(codes.size, dtype=bool)
    after = np.cumsum(is_other)[is_suspect]
    jump = np.abs(others.take(np.stack([after - 1, after]), mode="clip") - codes).min(axis=0)
    usual = np.quantile(np.abs(np.diff(others)), 0.75)
    return np.asarray(jump > max(3 * usual, 5))
