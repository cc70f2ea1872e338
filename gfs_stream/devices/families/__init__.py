"""The presets. A family is a file with a function `fields`, and a line in `FAMILIES`.

`fields(quantity, prefix)` gives the fields of its `Devices`. `prefix` is the user's base topic, or
None. A family whose devices can be told something also has a `Driver`, and a line in `DRIVERS`.
"""

import re
from collections.abc import Callable
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.devices.driver import Driver
from gfs_stream.devices.families import (
    chirpstack,
    esphome,
    homeassistant,
    homie,
    rtl_433,
    senml,
    shelly,
    tasmota,
    theengs,
    ttn,
    zigbee2mqtt,
)
from gfs_stream.devices.table import Devices
from gfs_stream.devices.template import Template

FAMILIES: dict[str, Callable[[str, str | None], dict[str, Any]]] = {
    "zigbee2mqtt": zigbee2mqtt.fields,
    "tasmota": tasmota.fields,
    "esphome": esphome.fields,
    "shelly": shelly.fields,
    "homeassistant": homeassistant.fields,
    "homie": homie.fields,
    "ttn": ttn.fields,
    "chirpstack": chirpstack.fields,
    "rtl_433": rtl_433.fields,
    "theengs": theengs.fields,
    "senml": senml.fields,
}
DRIVERS: dict[str | None, Callable[[Devices, str, dict[str, Any]], Driver]] = {
    "zigbee2mqtt": zigbee2mqtt.ZigbeeReporting,
    "tasmota": tasmota.tasmota_driver,
    "shelly": shelly.ShellyThreshold,
    "homeassistant": homeassistant.StateStream,
    "ttn": ttn.ThingsStackDownlinks,
    "chirpstack": chirpstack.ChirpStackDownlinks,
}
_WITH_DOWNLINK = ("ttn", "chirpstack", "tasmota")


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


def driver_for(table: Devices, control: str, facts: dict[str, Any]) -> Driver | None:
    """The table's own template, or else its family's driver."""
    if table.interval_topic is not None:
        return Template(table, control, facts)
    # A prefix with a wildcard can be read, but nothing can be sent to it.
    if table.family not in DRIVERS or "+" in (table.prefix or ""):
        return None
    return DRIVERS[table.family](table, control, facts)


def checked(table: Devices) -> Devices:
    """The table, if its keys for commands suit its family."""
    driver = driver_for(table, "ahead" if table.control == "ahead" else "interval", {})
    if table.downlink and table.family not in _WITH_DOWNLINK:
        raise InputError(f"downlink goes with the presets {', '.join(_WITH_DOWNLINK)}")
    own = table.own_interval
    if driver and own and not driver.shortest <= own <= driver.longest:
        raise InputError(
            f"own-interval is {driver.shortest} to {driver.longest} seconds here, not {own}"
        )
    return table
