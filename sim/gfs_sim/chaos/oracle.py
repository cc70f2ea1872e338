"""The promises, checked after every field. This shares no code with the daemon.

The oracle knows the truth, and every message that reached the daemon. A wrong value is excused
only while nothing that reached the daemon could have told it otherwise.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

from gfs_sim.chaos.alarms import AlarmOracle
from gfs_sim.chaos.broker import Message
from gfs_sim.chaos.evidence import Evidence
from gfs_sim.chaos.line import Origin
from gfs_sim.chaos.scenario import PLACE, STEP, Fault
from gfs_sim.chaos.site import CODE, GLITCHES, Site

PROMISES = {
    "measured": "a measured value is its reading",
    "quiet": "a quiet value is within its bounds and --max-error",
    "missing": "a dead sensor is missing soon after its report is due, until it reports",
    "failing": "a sensor that sends a failure code is not trusted",
    "honest": "no estimate is sure and wrong",
    "trusted": "a heartbeat after its last fault, a sound device is trusted",
    "verdict": "a healthy fleet has a verdict on its error",
    "raised": "no crossing that reached the daemon goes unraised",
    "ended": "every alarm begins once, and ends",
    "released": "a release gives every device its own settings back, and none is harmed",
    "contested": "the log says when another daemon has changed a device's threshold",
    "places": "a place is estimated, and is never taken for a sensor",
    "forecast": "a forecast has a column for each sensor",
    "runs": "the daemon publishes a field in every tick, with no internal error",
}
TRUSTED = ("measured", "quiet", "resting")
_ROOT = "gfs/default/"
_ROUNDING = 0.006
_MISSED_HEARTBEATS = 1.5
_MISSED_REPORTS = 3  # of a device with a period, where one may well be lost
_TICKS_TO_NOTICE = 8
_TICKS_TO_TRUST = 3
_FIELDS_TO_SHOW = 2
_REPORTS_TO_BEAR_OUT = 6
_SURE = 6  # standard deviations
_TICKS_SURE_AND_WRONG = 12
_UNSEEN_BY_NEIGHBOURS = ("swings", "leaps", "sticks", "glitches")
_CHANGES_THRESHOLD = ("disobeys", "reboots", "rival")
_TOLD = re.compile(rb'"(change|reportable_change|report_thr_C|report_thr)": ?([\d.]+)')


class Breach(NamedTuple):
    promise: str
    tick: float
    detail: str


class Shown(NamedTuple):
    """What a field says of one node."""

    state: str
    value: float
    std: float

    def __str__(self) -> str:
        return f"{self.state}, {self.value:.2f} ± {self.std:.2f}"


@dataclass
class _Sensor:
    node: int
    place: int  # of its quantity
    quantity: str
    evidence: Evidence = field(default_factory=Evidence)
    must_be_missing: bool = False
    was_missing: bool = False
    in_reach_since: float = 0
    ticks_wrong: int = 0
    fields_unshown: float = -math.inf  # since a report that no field has shown as measured


class Oracle:
    """`scored` counts the values in each state, and `held` those within their 95% band."""

    def __init__(self, site: Site) -> None:
        self.breaches: list[Breach] = []
        self.scored: Counter[str] = Counter()
        self.held: Counter[str] = Counter()
        self._site = site
        self._scenario = scenario = site.scenario
        self._sensors = [
            [_Sensor(node, place, name) for place, name in enumerate(scenario.quantities)]
            for node in range(len(scenario.ids))
        ]
        limits = scenario.options.get("max-error", {}) if scenario.sends_commands else {}
        self._max_error = min(limits.values(), default=math.inf)
        self._alarms = AlarmOracle(scenario, self.breach)
        self._order: list[str] = []
        self._ticks: dict[int, int] = {}  # of each quantity's last field
        self._opened_at = 0.0
        self._field_at = 0.0
        self._widest = 0.0  # of the thresholds that a device came with or was told
        self._contested: set[int] = set()  # by a rival's setting that the log has not named
        self._said_to_be_estimated: set[int] = set()
        self._refused_for_its_unit: int | None = None
        self._known_to_be_reset: set[int] = set()

    @property
    def _now(self) -> float:
        return float(self._site.env.now)

    def breach(self, promise: str, detail: str) -> None:
        self.breaches.append(Breach(promise, self._now / STEP, detail))

    def note_arrival(self, message: Message) -> None:
        """The daemon has been handed this."""
        topic = message.topic
        origin = message.note
        if topic == "zigbee2mqtt/bridge/state":
            self._note_bridge(is_online=b"online" in message.payload)
        if not isinstance(origin, Origin):
            return
        node = origin.node
        for report in () if message.retain else origin.reports:
            sensor = self._sensors[node][self._scenario.quantities.index(report.quantity)]
            before = sensor.evidence.heard
            if self._site.devices[node].threshold_of(report.quantity) <= self._max_error:
                sensor.evidence.large_moves = 0
            if sensor.evidence.hear(report, self._now, self._max_error):
                is_usable = node != self._scenario.in_fahrenheit and not self._is_excluded(node)
                if sensor.place == 0 and is_usable:
                    name = self._scenario.ids[node]
                    self._alarms.note_reading(name, report.value, before.value if before else None)
                sensor.must_be_missing = False
                sensor.was_missing = False
                sensor.fields_unshown = 0
        if topic.endswith("/availability") and b"offline" in message.payload:
            self._warn(node, "it said offline")
        elif b"device_announce" in message.payload:
            self._warn(node, "it joined again")
            self._known_to_be_reset.add(node)
        elif "/response/" in topic and b'"ok"' in message.payload and b"msTemp" in message.payload:
            self._note_setting(node, is_rivals=b'"rival"' in message.payload)

    def note_connection(self, has_session: bool, saw_broker_down: bool) -> None:
        """Only QoS 1 outlasts a gap, in a session that survived on a broker that stayed up."""
        self._field_at = self._now
        self._contested.clear()
        for node, line in enumerate(self._site.lines):
            for sensor in self._sensors[node]:
                sensor.in_reach_since = self._now
            if saw_broker_down or not (has_session and line.client.qos):
                self._warn(node, "the daemon had not been listening")

    def note_log(self, entry: dict[str, Any]) -> None:
        if entry["log_level"] == "error":
            self.breach("runs", f"it logged {entry['event']!r}: {entry.get('exception', '')}")
        words = set(re.findall(r"[\w-]+", " ".join(map(str, entry.values()))))
        nodes = {node for node, name in enumerate(self._scenario.ids) if name in words}
        if "is now estimated" in entry["event"] and "humidity" not in words:
            self._said_to_be_estimated |= nodes
        elif "no longer suspect" in entry["event"]:
            self._said_to_be_estimated -= nodes
        elif "--network" in entry["event"]:
            self._contested -= nodes
        elif "give --unit" in entry["event"]:
            self._refused_for_its_unit = self._scenario.in_fahrenheit

    def note_published(self, message: Message) -> None:
        leaf = message.topic.removeprefix(_ROOT)
        if leaf == "nodes" and message.payload:
            self._order = orjson.loads(message.payload)["nodes"]
        elif leaf == "events":
            self._alarms.note_event(orjson.loads(message.payload))
        elif leaf == "selection":
            self._opened_at = self._now
            if PLACE.encode() in message.payload:
                self.breach("places", "it is asked to report")
        elif leaf == "forecast" and message.payload:
            widths = set(map(len, orjson.loads(message.payload)["values"]))
            if not widths <= {len(set(self._order) - {PLACE}), len(self._order)}:
                self.breach("forecast", f"its rows have {widths} values, for {self._order}")
        elif leaf.partition("/")[0] == "field" and message.payload:
            self._check_field(leaf.partition("/")[2], orjson.loads(message.payload))
        elif leaf not in ("state", "devices"):
            for key, number in _TOLD.findall(message.payload):
                scale = 100 if key == b"reportable_change" else 1
                self._widest = max(self._widest, float(number) / scale)

    def check_daemon(self, has_verdict: bool) -> None:
        """Now and then, while it is connected."""
        if self._now - self._field_at > 3 * STEP and self._order:
            self.breach("runs", "there has been no field for three ticks")
        listed = self._site.broker.retained.get(f"{_ROOT}alarms")
        self._alarms.check_listed(orjson.loads(listed.payload)["active"] if listed else [])
        nodes = range(len(self._sensors))
        has_target = "target-error" in self._scenario.options
        is_learned = self._now > 100 * STEP
        sound = sum(self._is_sound(node) for node in nodes)
        if has_target and is_learned and sound > 0.75 * len(nodes) and not has_verdict:
            self.breach("verdict", f"there is none, though {sound} devices are sound")

    def check_release(self) -> None:
        for device, own in zip(self._site.devices, self._site.own_settings, strict=True):
            if device.harm:
                self.breach("released", f"{device.name}: {device.harm}")
            elif device.working and device.settings != own:
                was_told_by_rival = any(self._faults_of(self._site.devices.index(device), "rival"))
                if not was_told_by_rival:
                    self.breach("released", f"{device.name} has {device.settings}, not {own}")

    def _note_setting(self, node: int, is_rivals: bool) -> None:
        if is_rivals:
            self._known_to_be_reset.add(node)
            self._contested.add(node)
            return
        self._known_to_be_reset.discard(node)
        if node in self._contested and not self._faults_of(node, "reboots"):
            self.breach("contested", f"{self._scenario.ids[node]} was set back without a word")

    def _note_bridge(self, is_online: bool) -> None:
        for node, family in enumerate(self._scenario.families):
            for sensor in self._sensors[node] if family == "zigbee2mqtt" else ():
                if is_online:
                    sensor.was_missing = False  # that may have been for the bridge's sake alone
                    sensor.in_reach_since = self._now
                else:
                    sensor.evidence.warn("its gateway said offline")

    def _warn(self, node: int, warning: str) -> None:
        for sensor in self._sensors[node]:
            sensor.evidence.warn(warning)

    def _check_field(self, quantity: str, content: dict[str, Any]) -> None:
        self._field_at = self._now
        place = self._scenario.quantities.index(quantity) if quantity else 0
        if content["tick"] in (self._ticks.get(place), -1):
            return  # repeated for a broker that may have lost it, or blank
        self._ticks[place] = content["tick"]
        if place == 0:
            self._alarms.note_field()
        columns = content["states"], content["values"], content["std"]
        rows = dict(zip(self._order, zip(*columns, strict=True), strict=True))
        if "places" in self._scenario.options:
            state, value, _ = rows.get(PLACE, ("absent", None, None))
            trusted = sum(each in TRUSTED for each in content["states"])
            if state != "place" or (value is None and trusted > 3 and self._now > 30 * STEP):
                self.breach("places", f"it is {state}, with the value {value}")
        for node, name in enumerate(self._scenario.ids):
            sensor = self._sensors[node][place]
            state, value, std = rows.get(name, ("absent", None, None))
            shown = Shown(
                state, math.nan if value is None else value, math.inf if std is None else std
            )
            for promise, check in (
                ("measured", self._check_measured),
                ("quiet", self._check_quiet),
                ("missing", self._check_missing),
                ("failing", self._check_failing),
                ("honest", self._check_honest),
                ("trusted", self._check_trusted),
            ):
                if problem := check(sensor, shown):
                    self.breach(promise, f"{name}'s {sensor.quantity} is {shown}, but {problem}")
            sensor.evidence.age()
            if state in TRUSTED and self._is_sound(node):
                self._alarms.note_trusted(name, sensor.quantity)
            if value is not None:
                error = abs(value - self._truth(sensor, shown))
                self.scored[state] += 1
                self.held[state] += error <= 1.96 * shown.std + _ROUNDING

    def _truth(self, sensor: _Sensor, shown: Shown) -> float:
        """What a working sensor last measured, if the state rests on that."""
        device = self._site.devices[sensor.node]
        if shown.state in ("measured", "quiet") and device.working:
            return device.measured.get(sensor.quantity, math.nan)
        row = int(self._opened_at / STEP + 0.5)
        return float(self._site.truth[row, sensor.place, sensor.node])

    def _check_measured(self, sensor: _Sensor, shown: Shown) -> str:
        readings = [*sensor.evidence.earlier_readings, *sensor.evidence.readings]
        if shown.state != "measured":
            sensor.fields_unshown += 1
            is_ignored = sensor.fields_unshown == _FIELDS_TO_SHOW and self._is_sound(sensor.node)
            if is_ignored and not self._scenario.sends_commands:
                return f"it has sent {readings} to a daemon that only watches"
            return ""
        sensor.fields_unshown = -math.inf
        if any(abs(shown.value - reading) < _ROUNDING for reading in readings):
            return ""
        return f"its latest readings were {readings}"

    def _check_quiet(self, sensor: _Sensor, shown: Shown) -> str:
        evidence = sensor.evidence
        if shown.state != "quiet":
            return ""
        if evidence.heard is None:
            return "it has never been heard"
        device = self._site.devices[sensor.node]
        threshold = max(device.threshold_of(sensor.quantity), 0)
        self._widest = max(self._widest, *device.own_thresholds.values(), 0)
        read = self._truth(sensor, shown)
        last = evidence.heard.value
        if self._now > self._due(sensor, 2):
            evidence.warn("its heartbeat is overdue")
        if abs(read - last) > threshold + _ROUNDING:
            # A report is lost or late, or the device is dead. Only a warning can tell of that.
            is_wrong = abs(shown.value - read) > min(self._max_error, 2 * threshold) + _ROUNDING
            if evidence.warning and is_wrong:
                return f"it reads {read:.2f}, and {evidence.warning}"
            return ""
        was_changed = any(self._faults_of(sensor.node, *_CHANGES_THRESHOLD))
        if abs(shown.value - last) > max(self._widest, threshold) + _ROUNDING and not was_changed:
            return f"its last report was {last:.2f}, and no threshold is over {self._widest:.2f}"
        if abs(shown.value - read) <= self._max_error + _ROUNDING:
            return ""
        is_known = sensor.node in self._known_to_be_reset
        if was_changed and not is_known and evidence.large_moves < _REPORTS_TO_BEAR_OUT:
            return ""
        return f"it reads {read:.2f} under a threshold of {threshold:.2f}"

    def _check_missing(self, sensor: _Sensor, shown: Shown) -> str:
        if sensor.evidence.heard is None or self._is_excluded(sensor.node):
            return ""
        if self._site.devices[sensor.node].working:
            sensor.must_be_missing = sensor.was_missing = False
            return ""
        sensor.must_be_missing |= self._now > self._due(sensor, _TICKS_TO_NOTICE)
        is_given_up = shown.state in ("missing", "failing", "absent")
        if (sensor.must_be_missing and not is_given_up) or (
            sensor.was_missing and shown.state in TRUSTED
        ):
            return f"it is dead, and was last heard at {sensor.evidence.heard_at / STEP:.2f}"
        sensor.was_missing |= shown.state == "missing"
        return ""

    def _check_failing(self, sensor: _Sensor, shown: Shown) -> str:
        heard = sensor.evidence.heard
        is_absurd = shown.state == "measured" and shown.value >= GLITCHES[0]
        if is_absurd and sensor.node in self._said_to_be_estimated:
            return "the log has said that it is estimated"
        if heard is None or heard.value != CODE or self._is_excluded(sensor.node):
            return ""
        is_earlier_reading = shown.state == "measured" and shown.value > CODE + 1
        return f"it has sent {CODE}" if shown.state in TRUSTED and not is_earlier_reading else ""

    def _check_honest(self, sensor: _Sensor, shown: Shown) -> str:
        if shown.state in ("measured", "quiet") or math.isnan(shown.value):
            sensor.ticks_wrong = 0
            return ""
        if shown.std == 0:
            return "an estimate cannot be exact"
        truth = self._truth(sensor, shown)
        heard = sensor.evidence.heard
        since = heard.sent_at / STEP - 1 if heard else 0
        events = self._faults_of(sensor.node, *_UNSEEN_BY_NEIGHBOURS)
        is_unknowable = any(fault.end + 1 >= since for fault in events)
        is_wrong = abs(shown.value - truth) > _SURE * shown.std and not is_unknowable
        sensor.ticks_wrong = sensor.ticks_wrong + 1 if is_wrong else 0
        if sensor.ticks_wrong < _TICKS_SURE_AND_WRONG:
            return ""
        return f"the truth is {truth:.2f}, and has been far off for {sensor.ticks_wrong} ticks"

    def _check_trusted(self, sensor: _Sensor, shown: Shown) -> str:
        if shown.state in TRUSTED or not self._is_sound(sensor.node):
            return ""
        return f"it is sound, and was last heard at {sensor.evidence.heard_at / STEP:.2f}"

    def _is_sound(self, node: int) -> bool:
        """It works, and has had a heartbeat's time since the start and since its last fault."""
        if not self._site.devices[node].working or self._is_excluded(node):
            return False
        families = self._scenario.families
        calm_since = max(
            (
                self._end_of(fault)
                for fault in self._scenario.faults
                if fault.start * STEP <= self._now and fault.kind != "strays"
                if fault.node in (None, node)
                or (fault.kind == "gateway" and families[fault.node or 0] == families[node])
            ),
            default=0,
        )
        return self._now > (calm_since + _TICKS_TO_TRUST) * STEP + 1.05 * self._longest_silence(
            node
        )

    def _end_of(self, fault: Fault) -> float:
        """A clock that goes back does its harm with the next report, which looks old."""
        if fault.kind == "clock" and fault.node is not None:
            return fault.end + self._longest_silence(fault.node) / STEP
        return fault.end

    def _longest_silence(self, node: int) -> float:
        own = self._site.devices[node].own_period
        return float(max(own, self._scenario.options["max-sleep"] * STEP))

    def _due(self, sensor: _Sensor, ticks: int) -> float:
        """When its report is plainly overdue. One may have been lost in a known outage."""
        since = max(sensor.evidence.heard_at, sensor.in_reach_since)
        scenario = self._scenario
        controls = {scenario.control_of(scenario.families[sensor.node])}
        controls.update(fault.control for fault in scenario.faults)
        silences = _MISSED_REPORTS if controls & {"interval", "ahead"} else _MISSED_HEARTBEATS
        return since + silences * self._longest_silence(sensor.node) + ticks * STEP

    def _is_excluded(self, node: int) -> bool:
        """Its readings are not to be used: by an option, or for want of --unit."""
        excluded = self._scenario.options.get("exclude", ())
        return self._scenario.ids[node] in excluded or node == self._refused_for_its_unit

    def _faults_of(self, node: int, *kinds: str) -> list[Fault]:
        """Those that have begun."""
        return [
            fault
            for fault in self._scenario.faults
            if fault.node == node and fault.kind in kinds and fault.start * STEP <= self._now
        ]
