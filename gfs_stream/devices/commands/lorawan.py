"""LoRaWAN: the makers' interval downlinks, as each network server takes them."""

import base64
import re
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.devices.pattern import under
from gfs_stream.devices.table import Devices
from gfs_stream.devices.timers import Timer

# The bytes, the port and the longest interval.
_MAKERS = {
    "dragino": ("01{seconds:3be}", 1, 2**24 - 1),
    "milesight": ("FF03{seconds:2le}", 85, 64_800),
    "elsys": ("3E0514{seconds:4be}", 6, 2**31 - 1),
}
_HEX = "((?:[0-9a-f]{2})*)"
_TEMPLATE = re.compile(_HEX + r"\{(seconds|minutes):([1-4])(be|le)\}" + _HEX, re.IGNORECASE)
_SHORTEST = 60  # a fault of ours must not use up a band's duty cycle


def ttn_fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    # `replace` drops an earlier interval that is still queued.
    (topic,) = under(prefix, "v3", "{app}/devices/{id}/down/replace")
    return {"timers": partial(_timer, topic, _ttn_message)}


def chirpstack_fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    (topic,) = under(prefix, "application", "{app}/device/{id}/command/down")
    return {"timers": partial(_timer, topic, _chirpstack_message)}


def _ttn_message(device: str, port: int, data: str) -> dict[str, Any]:
    return {"downlinks": [{"f_port": port, "frm_payload": data, "priority": "NORMAL"}]}


def _chirpstack_message(device: str, port: int, data: str) -> dict[str, Any]:
    return {"devEui": device, "fPort": port, "confirmed": False, "data": data}


def _timer(
    topic: str, wrap: Callable[[str, int, str], Any], table: Devices, control: str
) -> Timer | None:
    """`wrap` makes the server's message of the device, the port and the bytes in Base64.

    A device hears a command only after its next uplink, which is too late for `ahead`.
    """
    if control != "interval" or table.downlink is None:
        return None
    text, port, longest = _MAKERS.get(table.downlink.lower(), (table.downlink, 0, 2**31 - 1))
    if not (template := _TEMPLATE.fullmatch(text.replace(" ", ""))):
        raise InputError(
            f"downlink is one of {', '.join(_MAKERS)}, or hexadecimal bytes such as "
            f"01{{seconds:3be}}, not {text!r}"
        )
    if not 1 <= (port := table.downlink_port or port) <= 223:
        raise InputError("this downlink needs a downlink-port, from 1 to 223")
    before, unit, size, end, after = (part.lower() for part in template.groups())
    step = 60 if unit == "minutes" else 1
    order: Literal["big", "little"] = "big" if end == "be" else "little"

    def payload(seconds: int, device: str) -> bytes:
        data = bytes.fromhex(before + (seconds // step).to_bytes(int(size), order).hex() + after)
        return orjson.dumps(wrap(device, port, base64.b64encode(data).decode()))

    longest = min(longest, (256 ** int(size) - 1) * step)
    return Timer(topic, payload, _SHORTEST, longest, min(Timer.usual, longest), queued=True)
