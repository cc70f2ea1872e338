"""What the LoRaWAN servers share: the makers' decoded keys, and their downlinks for a period."""

import base64
import re
from typing import Any, Literal

import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.devices.driver import Command, Driver, Reporting
from gfs_stream.devices.wire.paths import first
from gfs_stream.devices.wire.pattern import Address, topic_for, under

# As most decoders, Dragino's and Cayenne LPP name them.
_KEYS = {
    "temperature": ("temperature", "TempC_SHT", "temperature_1"),
    "humidity": ("humidity", "Hum_SHT"),
}
# The bytes, the port and the longest interval.
_MAKERS = {
    "dragino": ("01{seconds:3be}", 1, 2**24 - 1),
    "milesight": ("FF03{seconds:2le}", 85, 64_800),
    "elsys": ("3E0514{seconds:4be}", 6, 2**31 - 1),
    "milesight-minutes": ("FF8E00{minutes:2le}", 85, 64_800),
    "milesight-em320-th-v2": ("FF8E01{minutes:2le}", 85, 64_800),
}
_MILESIGHT_IN_MINUTES = re.compile(r"ts-?(201|301|302)", re.IGNORECASE)
_HEX = "((?:[0-9a-f]{2})*)"
_TEMPLATE = re.compile(_HEX + r"\{(seconds|minutes):([1-4])(be|le)\}" + _HEX, re.IGNORECASE)
_USUAL_SECONDS = 600


def paths(decoded: str, quantity: str) -> tuple[str, ...]:
    return tuple(f"{decoded}.{key}" for key in _KEYS.get(quantity.lower(), (quantity,)))


class _DownlinkLayout:
    """The bytes of a downlink, from a maker's name or a template."""

    def __init__(self, downlink: str, port: int | None) -> None:
        text, usual_port, longest = _MAKERS.get(downlink.lower(), (downlink, 0, 2**31 - 1))
        if not (template := _TEMPLATE.fullmatch(text.replace(" ", ""))):
            raise InputError(
                f"downlink is one of {', '.join(_MAKERS)}, or hexadecimal bytes such as "
                f"01{{seconds:3be}}, not {text!r}"
            )
        self.port = port or usual_port
        if not 1 <= self.port <= 223:
            raise InputError("this downlink needs a downlink-port, from 1 to 223")
        self._before, unit, size, end, self._after = (part.lower() for part in template.groups())
        self._size = int(size)
        self._order: Literal["big", "little"] = "big" if end == "be" else "little"
        self.step = 60 if unit == "minutes" else 1
        self.longest = min(longest, (256**self._size - 1) * self.step)

    def in_base64(self, seconds: int) -> str:
        number = (min(seconds, self.longest) // self.step).to_bytes(self._size, self._order)
        return base64.b64encode(bytes.fromhex(self._before + number.hex() + self._after)).decode()


class Downlinks(Driver):
    """A device's `original` names its downlink, where that depends on its model."""

    key = "downlink"
    shortest = 60  # a fault of ours must not use up a band's duty cycle
    queued = True
    _base: str
    _leaf: str
    _model_path: str

    def __post_init__(self) -> None:
        self._is_milesight = (self.table.downlink or "").lower() == "milesight"
        if self.table.downlink is not None:
            self.longest = self._layout(None).longest

    @property
    def steers(self) -> bool:
        """A device hears a command only after its next uplink, which is too late for `ahead`."""
        return self.control == "interval" and self.table.downlink is not None

    def tell(self, address: Address, reporting: Reporting) -> list[Command]:
        return self._command(address, reporting.seconds, self.original(address.id))

    def undo(self, address: Address, original: Any) -> list[Command]:
        return self._command(address, self.table.own_interval, original)

    def nearest(self, device: str, wanted: Reporting) -> Reporting:
        step = self._layout(self.original(device)).step
        return Reporting((super().nearest(device, wanted).seconds or step) // step * step)

    def original(self, device: str) -> Any:
        return self.facts.get(device) if self._is_milesight else None

    def note_reading(self, device: str, content: Any) -> None:
        if self._is_milesight:
            in_minutes = _MILESIGHT_IN_MINUTES.search(str(first([content], self._model_path)))
            self.facts[device] = "milesight-minutes" if in_minutes else "milesight"

    def can_reach(self, address: Address) -> bool:
        return bool(address.app) and (address.id in self.facts or not self._is_milesight)

    def _layout(self, name: Any) -> _DownlinkLayout:
        downlink = str(name) if str(name) in _MAKERS else self.table.downlink
        return _DownlinkLayout(downlink or "", self.table.downlink_port)

    def _command(self, address: Address, seconds: int | None, name: Any) -> list[Command]:
        layout = self._layout(name)
        message = self._wrap(address.id, layout.port, layout.in_base64(seconds or _USUAL_SECONDS))
        (topic,) = under(self.table.prefix, self._base, self._leaf)
        return [Command(topic_for(topic, address), orjson.dumps(message))]

    def _wrap(self, device: str, port: int, data: str) -> dict[str, Any]:
        raise NotImplementedError
