"""A file for each family of devices."""

from gfs_sim.fleet.device import Device, Habits
from gfs_sim.fleet.families.lorawan import ChirpStack, ThingsStack
from gfs_sim.fleet.families.own import Esphome, Listener, Sleeper
from gfs_sim.fleet.families.shelly import Shelly
from gfs_sim.fleet.families.tasmota import Tasmota
from gfs_sim.fleet.families.zigbee import Zigbee

PRESETS: dict[str, type[Device]] = {
    "tasmota": Tasmota,
    "zigbee2mqtt": Zigbee,
    "esphome": Esphome,
    "shelly": Shelly,
    "ttn": ThingsStack,
    "chirpstack": ChirpStack,
}


def family_of(habits: Habits) -> type[Device]:
    if habits.preset is not None:
        return PRESETS[habits.preset]
    return Listener if habits.control == "now" and not habits.slow else Sleeper
