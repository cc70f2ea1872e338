"""What a quantity's name or unit says about the values that it can take."""

import math
import re
from typing import Literal, NamedTuple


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
