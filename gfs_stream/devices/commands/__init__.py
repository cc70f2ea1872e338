"""What each family of devices can be told, and in which words."""

from typing import Any

from gfs_stream.devices.commands import lorawan, tasmota, zigbee2mqtt

_FAMILIES = {
    "zigbee2mqtt": zigbee2mqtt.fields,
    "tasmota": tasmota.fields,
    "ttn": lorawan.ttn_fields,
    "chirpstack": lorawan.chirpstack_fields,
}


def command_fields(family: str, quantity: str, prefix: str | None) -> dict[str, Any]:
    """The fields of a preset's `Devices` that concern commands."""
    return _FAMILIES[family](quantity, prefix) if family in _FAMILIES else {}
