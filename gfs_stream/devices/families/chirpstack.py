"""ChirpStack, version 4. A node goes by its device's name, or by its EUI."""

from typing import Any

from gfs_stream.devices.families import lorawan
from gfs_stream.devices.wire.paths import first
from gfs_stream.devices.wire.pattern import under


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    leaves = "event/up", "event/status"
    up, status = under(prefix, "application", *(f"{{app}}/device/{{id}}/{leaf}" for leaf in leaves))
    return {
        "reading_topic": (up,),
        "reading_path": lorawan.paths("object", quantity),
        "id_path": "deviceInfo.deviceName",
        "time_path": "time",
        "battery_topic": (status,),
        "battery": _battery,
    }


def _battery(status: Any) -> Any:
    if first([status], "externalPowerSource") or first([status], "batteryLevelUnavailable"):
        return None
    return first([status], "batteryLevel")


class ChirpStackDownlinks(lorawan.Downlinks):
    _base = "application"
    _leaf = "{app}/device/{id}/command/down"
    _counter_path = "fCnt"
    _spreading_path = "txInfo.modulation.lora.spreadingFactor"
    _model_path = "deviceInfo.deviceProfileName"

    def _wrap(self, device: str, port: int, data: str) -> dict[str, Any]:
        return {"devEui": device, "fPort": port, "confirmed": False, "data": data}
