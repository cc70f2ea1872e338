"""ChirpStack, version 4. A node goes by its device's name, or by its EUI."""

from functools import partial
from typing import Any

from gfs_stream.devices.families import lorawan
from gfs_stream.devices.families.common import under
from gfs_stream.devices.paths import first


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    leaves = "event/up", "event/status", "command/down"
    up, status, down = under(
        prefix, "application", *(f"{{app}}/device/{{id}}/{leaf}" for leaf in leaves)
    )
    return {
        "reading_topic": (up,),
        "reading_path": lorawan.paths("object", quantity),
        "id_path": "deviceInfo.deviceName",
        "time_path": "time",
        "battery_topic": (status,),
        "battery": _battery,
        "timers": partial(lorawan.timer, down, _downlink),
    }


def _battery(status: Any) -> Any:
    if first([status], "externalPowerSource") or first([status], "batteryLevelUnavailable"):
        return None
    return first([status], "batteryLevel")


def _downlink(device: str, port: int, data: str) -> dict[str, Any]:
    return {"devEui": device, "fPort": port, "confirmed": False, "data": data}
