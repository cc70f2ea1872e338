"""The Things Stack, version 3."""

from typing import Any

from gfs_stream.devices.families import lorawan
from gfs_stream.devices.wire.pattern import under


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    (up,) = under(prefix, "v3", "{app}/devices/{id}/up")
    return {
        "reading_topic": (up,),
        "reading_path": lorawan.paths("uplink_message.decoded_payload", quantity),
        "time_path": "received_at",
        "battery_topic": (up,),
        "battery_path": "uplink_message.last_battery_percentage.value",
    }
