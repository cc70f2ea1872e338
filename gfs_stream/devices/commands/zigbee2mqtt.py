"""Zigbee2MQTT. An interval is set by configuring how the device reports an attribute."""

from typing import Any

import orjson

from gfs_stream.devices.paths import first
from gfs_stream.devices.pattern import under
from gfs_stream.devices.table import Devices
from gfs_stream.devices.timers import Timer

# The cluster, and the change in its own units at which a device usually reports.
_CLUSTERS = {
    "temperature": ("msTemperatureMeasurement", 100),
    "humidity": ("msRelativeHumidity", 100),
    "pressure": ("msPressureMeasurement", 50),
    "illuminance": ("msIlluminanceMeasurement", 5),
    "soil_moisture": ("msSoilMoisture", 100),
}
_USUAL_INTERVALS = 10, 3600
_OURS = "gfs-stream:"


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    request, response = under(
        prefix,
        "zigbee2mqtt",
        "bridge/request/device/reporting/configure",
        "bridge/response/device/reporting/configure",
    )

    def configure(least: int, most: int, name: str) -> bytes:
        cluster, change = _CLUSTERS[quantity.lower()]
        return orjson.dumps(
            {
                "id": name,
                "endpoint": 1,
                "cluster": cluster,
                "attribute": "measuredValue",
                "minimum_report_interval": least,
                "maximum_report_interval": most,
                "reportable_change": change,
                "transaction": _OURS + name,
            }
        )

    def timer(table: Devices, control: str) -> Timer | None:
        if control != "interval" or quantity.lower() not in _CLUSTERS:
            return None
        return Timer(
            request,
            lambda seconds, name: configure(seconds, seconds, name),
            longest=65_000,  # 65,535 would stop its reports
            usual_payload=lambda name: configure(*_USUAL_INTERVALS, name),
            reply_topic=response,
            failed_id=_failed_id,
        )

    return {"timers": timer}


def _failed_id(reply: Any) -> str | None:
    transaction = str(first([reply], "transaction"))
    failed = first([reply], "status") == "error" and transaction.startswith(_OURS)
    return transaction.removeprefix(_OURS) if failed else None
