"""The presets. A family is a file with a function `fields`, and a line in `FAMILIES`.

`fields(quantity, prefix)` gives the fields of its `Devices`. `prefix` is the user's base topic, or
None.
"""

import re
from collections.abc import Callable
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.devices.families import (
    chirpstack,
    esphome,
    homie,
    rtl_433,
    senml,
    shelly,
    tasmota,
    theengs,
    ttn,
    zigbee2mqtt,
)

FAMILIES: dict[str, Callable[[str, str | None], dict[str, Any]]] = {
    "zigbee2mqtt": zigbee2mqtt.fields,
    "tasmota": tasmota.fields,
    "esphome": esphome.fields,
    "shelly": shelly.fields,
    "homie": homie.fields,
    "ttn": ttn.fields,
    "chirpstack": chirpstack.fields,
    "rtl_433": rtl_433.fields,
    "theengs": theengs.fields,
    "senml": senml.fields,
}


def preset(name: str, quantity: str | None = None, prefix: str | None = None) -> dict[str, Any]:
    """A family's `Devices` fields, for one `quantity`: `NAME=KEY`, or a key that gives the name."""
    if (family := name.lower()) not in FAMILIES:
        raise InputError(f"unknown preset {name!r}: choose from {', '.join(FAMILIES)}")
    key, given = quantity or "temperature", {}
    if named := re.fullmatch(r"([\w-]+)=(.+)", key):
        given["quantity"], key = named.groups()
    # DS18B20.Temperature, air/temperature and temperature:1 are all `temperature`.
    last_word = re.split(r"[./](?=\D)", key)[-1].partition(":")[0].lower()
    fields = FAMILIES[family](key, prefix) | {"key": key, "prefix": prefix}
    return {"family": family, "quantity": last_word} | fields | given
