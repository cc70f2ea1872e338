"""One unit for each quantity, whatever its devices say."""

from gfs_stream.devices.payloads import Rejected

# What one degree is in Celsius, and what the scale reads at 0 °C.
_CELSIUS, _FAHRENHEIT, _KELVIN = (1.0, 0.0), (5 / 9, 32.0), (1.0, 273.15)
_SCALES = (
    dict.fromkeys(("c", "cel", "celsius", "℃"), _CELSIUS)
    | dict.fromkeys(("f", "fahrenheit", "℉"), _FAHRENHEIT)
    | dict.fromkeys(("k", "kelvin"), _KELVIN)
)


class Unit:
    """Temperatures are converted to `wanted`. Otherwise all must agree with the first heard."""

    def __init__(self, wanted: str | None) -> None:
        self._scale = None if wanted is None else _SCALES.get(_plain(wanted))
        self._first: str | None = None

    def convert(self, value: float, unit: str | None) -> float:
        if not unit:
            return value
        scale = _SCALES.get(_plain(unit))
        if self._scale is not None:
            if scale is None:
                raise Rejected("wrong_unit", f"{unit[:20]!r} is not a unit of temperature")
            if scale == self._scale:
                return value
            return (value - scale[1]) * scale[0] / self._scale[0] + self._scale[1]
        self._first = self._first or unit
        if (scale or _plain(unit)) != _SCALES.get(_plain(self._first), _plain(self._first)):
            mend = "give --unit °C or °F, and they are converted" if scale else "set them alike"
            raise Rejected(
                "wrong_unit", f"devices report in {self._first[:20]} and in {unit[:20]}: {mend}"
            )
        return value


def _plain(unit: str) -> str:
    return unit.lower().strip("°º ").removeprefix("degrees").removeprefix("deg").strip("_ ")
