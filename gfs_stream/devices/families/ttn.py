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


class ThingsStackDownlinks(lorawan.Downlinks):
    _base = "v3"
    _leaf = "{app}/devices/{id}/down/push"  # `replace` would drop the user's own downlinks
    _counter_path = "uplink_message.f_cnt"
    _spreading_path = "uplink_message.settings.data_rate.lora.spreading_factor"
    _model_path = "uplink_message.version_ids.model_id"

    def _wrap(self, device: str, port: int, data: str) -> dict[str, Any]:
        return {"downlinks": [{"f_port": port, "frm_payload": data, "priority": "NORMAL"}]}
