"""What each family of devices can be told, and how that is undone. A family is a `Driver`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gfs_stream.devices.commands.driver import Driver
from gfs_stream.devices.commands.lorawan import ChirpStackDownlinks, ThingsStackDownlinks
from gfs_stream.devices.commands.shelly import ShellyThreshold
from gfs_stream.devices.commands.tasmota import tasmota_driver
from gfs_stream.devices.commands.template import Template
from gfs_stream.devices.commands.zigbee2mqtt import ZigbeeReporting

if TYPE_CHECKING:
    from gfs_stream.devices.table import Devices

DRIVERS: dict[str | None, Callable[["Devices", str, dict[str, Any]], Driver]] = {
    "zigbee2mqtt": ZigbeeReporting,
    "tasmota": tasmota_driver,
    "shelly": ShellyThreshold,
    "ttn": ThingsStackDownlinks,
    "chirpstack": ChirpStackDownlinks,
}


def driver_for(table: "Devices", control: str, facts: dict[str, Any]) -> Driver | None:
    """The table's own template, or else its family's driver."""
    if table.interval_topic is not None:
        return Template(table, control, facts)
    # A prefix with a wildcard can be read, but nothing can be sent to it.
    if table.family not in DRIVERS or "+" in (table.prefix or ""):
        return None
    return DRIVERS[table.family](table, control, facts)
