"""The Things Stack, version 3."""

from functools import partial
from typing import Any

from gfs_stream.devices.families import lorawan
from gfs_stream.devices.families.common import under


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    # `replace` drops an earlier interval that is still queued.
    up, down = under(prefix, "v3", "{app}/devices/{id}/up", "{app}/devices/{id}/down/replace")
    return {
        "reading_topic": (up,),
        "reading_path": lorawan.paths("uplink_message.decoded_payload", quantity),
        "time_path": "received_at",
        "battery_topic": (up,),
        "battery_path": "uplink_message.last_battery_percentage.value",
        "timers": partial(lorawan.timer, down, _downlink),
    }


def _downlink(device: str, port: int, data: str) -> dict[str, Any]:
    return {"downlinks": [{"f_port": port, "frm_payload": data, "priority": "NORMAL"}]}
