"""A file for each family of devices."""

from gfs_sim.fleet.device import Device, Habits
from gfs_sim.fleet.families.lorawan import ChirpStack, ThingsStack
from gfs_sim.fleet.families.own import Esphome, Listener, Sleeper
from gfs_sim.fleet.families.shelly import Shelly
from gfs_sim.fleet.families.tasmota import MainsPlug, Tasmota, UnwiredBoard
from gfs_sim.fleet.families.zigbee import Zigbee

PRESETS: dict[str, type[Device]] = {
    "tasmota": Tasmota,
    "zigbee2mqtt": Zigbee,
    "esphome": Esphome,
    "shelly": Shelly,
    "ttn": ThingsStack,
    "chirpstack": ChirpStack,
}


_MIXED_IN: list[type[Device]] = [MainsPlug, UnwiredBoard]


def kinds_of(habits: Habits, count: int) -> list[type[Device]]:
    """The class of each device. A mixed fleet keeps at least one battery board."""
    is_mixed = habits.mixed and habits.preset == "tasmota" and count > len(_MIXED_IN)
    others = _MIXED_IN if is_mixed else []
    return [family_of(habits)] * (count - len(others)) + others


def family_of(habits: Habits) -> type[Device]:
    if habits.preset is not None:
        return PRESETS[habits.preset]
    return Listener if habits.control == "now" and not habits.slow else Sleeper
