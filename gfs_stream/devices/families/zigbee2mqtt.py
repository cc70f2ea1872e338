"""Zigbee2MQTT. An interval or a threshold is set by configuring how a device reports a cluster."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import orjson

from gfs_stream.devices.driver import Command, Driver, Listener, Reply, Reporting
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.paths import find, first
from gfs_stream.devices.wire.pattern import Address, under
from gfs_stream.devices.wire.payloads import content_of
from gfs_stream.devices.wire.records import Record, by_paths
from gfs_stream.devices.wire.units import celsius_if_temperature

_NEW_IN_EVERY_MESSAGE = ("last_seen", "linkquality", "elapsed")
# The cluster, its steps in one unit of a reading, and the steps at which a device usually reports.
# Illuminance is logarithmic, so no number of steps stands for a fixed change.
_CLUSTERS = {
    "temperature": ("msTemperatureMeasurement", 100, 100),
    "humidity": ("msRelativeHumidity", 100, 100),
    "pressure": ("msPressureMeasurement", 10, 50),
    "illuminance": ("msIlluminanceMeasurement", 0, 5),
    "soil_moisture": ("msSoilMoisture", 100, 100),
}
# These count humidity in tenths of a percent, by zigbee-herdsman-converters' tuya.ts.
_IN_TENTHS = tuple(
    f"_TZ{maker}"
    for maker in (
        "3210_ncw88jfq",
        "3000_ywagc4rj",
        "3000_isw9u95y",
        "3000_yupc0pb7",
        "3000_wol32olt",
    )
)
_LEAST = "minimum_report_interval"
_MOST = "maximum_report_interval"
_CHANGE = "reportable_change"
_USUAL_LEAST = 10
_USUAL_MOST = 3600
_NEVER = 65_535  # as the maximum interval, it stops all reports
_LARGEST_CHANGE = 32_767
# The newer name, reporting/configure, is ignored without a reply before version 2.7.
_REQUEST = "device/configure_reporting"


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    device, availability, state = under(
        prefix, "zigbee2mqtt", "{id}", "{id}/availability", "bridge/state"
    )

    return {
        "reading_topic": (device,),
        "reading_path": (quantity,),
        "unit": celsius_if_temperature(quantity),
        "records": _records,
        "time_path": "last_seen",
        "availability_topic": (availability,),
        "bridge_topic": state,
        "battery_topic": (device,),
        "battery_path": "battery",
        "not_devices": r"bridge(/.*)?|.*/(set|get|availability)(/.*)?",
        "id_levels": 3,
    }


def _records(table: Devices, device: str, content: Any) -> Iterator[Record]:
    """Whatever a device reports, Zigbee2MQTT publishes all of its latest values again."""
    values = content.items() if isinstance(content, dict) else ()
    others = frozenset(
        (key, str(value))  # as numbers, -1 and -2 have the same hash
        for key, value in values
        if key not in _NEW_IN_EVERY_MESSAGE and not isinstance(value, dict | list)
    )
    for record in by_paths(table, device, content):
        yield record._replace(others=hash(others))


@dataclass
class _Cluster:
    """One cluster of one device, as the bridge describes it."""

    endpoint: int
    steps: int
    reporting: dict[str, int] | None


@dataclass
class _Device:
    """`delay` is the bridge's throttle or debounce. `least` has each cluster's own minimum."""

    clusters: dict[str, _Cluster] | None = None
    delay: float = 0.0
    least: dict[str, int] = field(default_factory=dict)


class ZigbeeReporting(Driver):
    """A device's `original` has the keys of a request: its endpoint, and its reporting if known."""

    longest = 65_000
    acknowledges = True
    allows_for_sleep = True

    def __post_init__(self) -> None:
        name = (self.table.key or "").lower()
        self.key, self._steps, self._usual_change = _CLUSTERS.get(name, ("", 0, 0))
        self._transaction = f"gfs-stream:{self.key}:"
        self.unit = "°C" if name == "temperature" else self.table.unit or ""

    @property
    def steers(self) -> bool:
        return bool({"interval": self.key, "change": self._steps}.get(self.control))

    @property
    def shortest_tick(self) -> int:
        return _USUAL_LEAST

    def tell(self, address: Address, reporting: Reporting) -> list[Command]:
        seconds = reporting.seconds or self.longest
        if reporting.change is None:
            return self._request(address.id, {_LEAST: seconds, _MOST: seconds})
        steps = round(reporting.change * self._of(address.id).steps)
        least = self._least(address.id)
        return self._request(address.id, {_LEAST: least, _MOST: seconds, _CHANGE: steps})

    def undo(self, address: Address, original: Any) -> list[Command]:
        if not isinstance(original, dict):  # an older release told it, or nobody did
            original = self.original(address.id) if self.control == "interval" else {}
            is_absent = any(map(self._clusters, self.facts)) and not self._has_cluster(address.id)
            if _CHANGE in original or is_absent:
                return []
        if _CHANGE not in original and self.is_unchanged(address.id, original):
            return []  # it has never taken any configuration
        if own := self.table.own_interval:
            original = original | {_LEAST: own, _MOST: own}
        return self._request(address.id, original)

    def is_guess(self, original: Any) -> bool:
        return not self.table.own_interval and first([original], _CHANGE) is None

    def is_unchanged(self, device: str, original: Any) -> bool:
        cluster = self._of(device)
        now = {"endpoint": cluster.endpoint} | (cluster.reporting or {})
        return self._clusters(device) is not None and now == original

    def nearest(self, device: str, wanted: Reporting) -> Reporting:
        seconds = super().nearest(device, wanted).seconds or self.longest
        least = self._least(device)
        if wanted.change is None:
            return Reporting(max(seconds, least))
        # A change has an effect only if the minimum interval is below the maximum.
        seconds = min(max(seconds, 2 * least), self.longest)
        steps = self._of(device).steps
        change = min(max(math.floor(wanted.change * steps + 1e-9), 1), _LARGEST_CHANGE)
        return Reporting(seconds, change / steps)

    def original(self, device: str) -> Any:
        """Equal intervals are the mark of an earlier run, and not the device's own."""
        cluster = self._of(device)
        reporting = cluster.reporting or {}
        is_own = reporting.get(_LEAST) != reporting.get(_MOST)
        return {"endpoint": cluster.endpoint} | (reporting if is_own else {})

    def recall(self, device: str, original: Any) -> None:
        if type(least := first([original], _LEAST)) is int:
            self.facts.setdefault(device, _Device()).least[self.key] = least

    def delay(self, device: str) -> float:
        least = (self._of(device).reporting or {}).get(_LEAST, 0)
        return float(least + self.facts.get(device, _Device()).delay)

    def in_force(self, device: str) -> Reporting | None:
        cluster = self._of(device)
        if cluster.reporting is None or (most := cluster.reporting[_MOST]) == _NEVER:
            return None
        if not cluster.steps or 0 < most <= cluster.reporting[_LEAST]:
            return Reporting(most or None)
        return Reporting(most or None, cluster.reporting[_CHANGE] / cluster.steps)

    def obstacle(self, device: str) -> str | None:
        if self._clusters(device) is not None and not self._has_cluster(device):
            return f"Zigbee2MQTT lists no {self.key} cluster for it"
        return None

    def listeners(self) -> dict[str, Listener]:
        listeners: dict[str, Listener] = {
            "devices": self._note_devices,
            "event": self._note_event,
            "info": self._note_options,
            f"response/{_REQUEST}": self._note_reply,
        }
        (bridge,) = under(self.table.prefix, "zigbee2mqtt", "bridge")
        return {f"{bridge}/{leaf}": each for leaf, each in listeners.items() if self.key}

    def _request(self, device: str, fields: dict[str, Any]) -> list[Command]:
        request = {
            "id": device,
            "endpoint": self._of(device).endpoint,
            "cluster": self.key,
            "attribute": "measuredValue",
            _LEAST: _USUAL_LEAST,
            _MOST: _USUAL_MOST,
            _CHANGE: self._usual_change,
            "transaction": self._transaction + device,
        }
        (topic,) = under(self.table.prefix, "zigbee2mqtt", f"bridge/request/{_REQUEST}")
        return [Command(topic, orjson.dumps(request | fields))]

    def _clusters(self, device: str) -> dict[str, _Cluster] | None:
        """None until the bridge has described the device."""
        known: _Device = self.facts.get(device, _Device())
        return known.clusters

    def _has_cluster(self, device: str) -> bool:
        return self.key in (self._clusters(device) or {})

    def _of(self, device: str) -> _Cluster:
        return (self._clusters(device) or {}).get(self.key) or _Cluster(1, self._steps, None)

    def _least(self, device: str) -> int:
        """Its own minimum interval, which a model may need in order to work or to last."""
        recalled = self.facts.get(device, _Device()).least.get(self.key)
        return int(
            self.original(device).get(_LEAST, _USUAL_LEAST) if recalled is None else recalled
        )

    def _note_options(self, _: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        config = first([content_of(payload)], "config")
        with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError):
            for own in config["devices"].values():
                options = config.get("device_options", {}) | own
                delay = float(options.get("debounce") or options.get("throttle") or 0)
                self.facts.setdefault(str(own["friendly_name"]), _Device()).delay = delay
                yield Reply(str(own["friendly_name"]))

    def _note_devices(self, _: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        devices = content_of(payload)
        for device in devices if isinstance(devices, list) else ():
            with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError):
                if device["endpoints"]:  # it has none until it has been interviewed
                    name = str(device["friendly_name"])
                    self.facts.setdefault(name, _Device()).clusters = _clusters_of(device)
                    yield Reply(name)

    def _note_event(self, _: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        event = content_of(payload)
        if not retained and first([event], "type") == "device_announce":
            yield Reply(str(first([event], "data.friendly_name")), has_restarted=True)

    def _note_reply(self, _: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        reply = content_of(payload)
        transaction = str(first([reply], "transaction"))
        if retained or not transaction.startswith(self._transaction):
            return
        device = transaction.removeprefix(self._transaction)
        if accepted := first([reply], "status") == "ok":
            self._of(device).reporting = _reporting_in(first([reply], "data"))
        yield Reply(device, accepted, str(first([reply], "error"))[:300])


def _clusters_of(device: dict[str, Any]) -> dict[str, _Cluster]:
    """Each on the endpoint that is set to report it, or else on the first that has it."""
    clusters: dict[str, _Cluster] = {}
    for quantity, (name, steps, _) in _CLUSTERS.items():
        # A step of pressure is one hectopascal, and most converters publish kilopascals.
        exposes = find(device, "definition.exposes")
        in_steps = any(
            (feature.get("property"), feature.get("unit")) == (quantity, "hPa")
            for features in exposes
            for feature in features
        )
        if in_steps:
            steps = 1
        elif quantity == "humidity" and device.get("manufacturer") in _IN_TENTHS:
            steps = 10
        found = []
        for number, endpoint in device["endpoints"].items():
            reportings = [
                _reporting_in(reporting)
                for reporting in endpoint.get("configured_reportings", ())
                if (reporting["cluster"], reporting["attribute"]) == (name, "measuredValue")
            ]
            if reportings or name in (first([endpoint], "clusters.input") or ()):
                reporting = reportings[-1] if reportings else None
                found.append(_Cluster(int(number), steps, reporting))
        if found:
            clusters[name] = min(found, key=lambda cluster: cluster.reporting is None)
    return clusters


def _reporting_in(fields: Any) -> dict[str, int] | None:
    numbers = {key: first([fields], key) for key in (_LEAST, _MOST, _CHANGE)}
    if all(type(number) in (int, float) and number >= 0 for number in numbers.values()):
        return {key: int(number) for key, number in numbers.items()}
    return None
