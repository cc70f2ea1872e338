"""The oracle, on fields that are written by hand. No daemon runs."""

import json
from dataclasses import replace

import pytest

from gfs_sim.chaos.broker import Message
from gfs_sim.chaos.line import Origin, Report
from gfs_sim.chaos.oracle import Oracle
from gfs_sim.chaos.scenario import STEP, Fault, draw
from gfs_sim.chaos.site import CODE, Site


class Stage:
    """One device under a threshold of 0.5, with a heartbeat of 8 ticks and a limit of 0."""

    def __init__(self, *faults):
        options = {"control": "change", "max-sleep": 8, "max-error": {"temperature": 0.5}}
        options["alarm-below"] = {"temperature": 0}
        scenario = replace(
            draw(0),
            ids=("attic",),
            families=("connected",),
            quantities=("temperature",),
            places=draw(0).places[:1],
            options=options,
            tables={},
            faults=faults,
        )
        self.site = Site(scenario)
        self.site.truth[:] = 1
        self.site.env = type("Clock", (), {"now": 0})()
        self.device = self.site.devices[0]
        self.device.thresholds = {"temperature": 0.5}
        self.oracle = Oracle(self.site)
        self.publish("nodes", {"nodes": ["attic"]})
        self.hear(1)

    def publish(self, leaf, content):
        self.oracle.note_published(Message(f"gfs/default/{leaf}", json.dumps(content).encode()))

    def reads(self, value):
        self.device.measured = {"temperature": value}

    def hear(self, value):
        self.reads(value)
        report = Report("temperature", value, self.site.env.now, None)
        self.oracle.note_arrival(Message("reading", b"", note=Origin(0, (report,))))

    def dies(self):
        self.device.air.truth[:] = float("nan")

    def show(self, state, value=1, std=0.2, ticks=1):
        """The first promise that such fields break."""
        for _ in range(ticks):
            self.site.env.now += STEP
            tick = self.site.env.now // STEP
            self.publish(
                "field", {"tick": tick, "states": [state], "values": [value], "std": [std]}
            )
        return next((breach.promise for breach in self.oracle.breaches), None)


def test_a_measured_value_must_be_a_reading_that_has_just_come():
    assert Stage().show("measured", 1, 0) is None
    assert Stage().show("measured", 1.1, 0) == "measured"
    assert Stage().show("measured", 1, 0, ticks=3) == "measured"


@pytest.mark.parametrize(
    "tell",
    [
        lambda it: it.oracle.note_arrival(Message("a/availability", b"offline", note=Origin(0))),
        lambda it: it.oracle.note_connection(has_session=False, saw_broker_down=False),
        lambda it: it.show("quiet", ticks=12),
    ],
    ids=["offline", "restart", "heartbeat"],
)
def test_a_lost_report_is_an_excuse_only_until_something_tells_of_it(tell):
    stage = Stage()
    stage.reads(3)
    assert stage.show("quiet", ticks=3) is None
    tell(stage)
    assert stage.show("quiet") == "quiet"


def test_nothing_excuses_a_value_beyond_the_maximum_error_of_a_sound_device():
    stage = Stage()
    stage.publish("nodes/attic/threshold", {"change": 0.5})
    stage.reads(1.4)
    assert stage.show("quiet", 1) is None
    assert stage.show("quiet", 0.8) == "quiet"


def test_a_wide_threshold_is_an_excuse_until_six_reports_have_shown_it():
    stage = Stage(Fault("disobeys", 0, 99, 0))
    stage.device.least_threshold = 3
    for number in range(1, 7):
        stage.hear(value := 1 + 3.1 * number)
        stage.reads(value + 2)
        assert stage.show("quiet", value) == ("quiet" if number == 6 else None)


def test_a_dead_sensor_must_turn_missing_and_stay_so():
    late = Stage()
    late.dies()
    assert late.show("unsure", ticks=20) is None
    assert late.show("unsure") == "missing"
    back = Stage()
    back.dies()
    assert back.show("missing") is None
    assert back.show("resting") == "missing"


def test_a_code_is_never_trusted():
    for state, promise in ("unsure", None), ("quiet", "quiet"), ("resting", "failing"):
        stage = Stage()
        stage.hear(CODE)
        assert stage.show(state) == promise


def test_an_estimate_is_neither_exact_nor_far_off_for_long():
    assert Stage().show("resting", std=0) == "honest"
    assert Stage().show("resting", 3, ticks=11) is None
    assert Stage().show("resting", 3, ticks=12) == "honest"
    assert Stage().show("resting", 3, std=1, ticks=12) is None


def test_a_sound_device_is_trusted_a_heartbeat_after_its_last_fault():
    stage = Stage(Fault("lost", 0, 10, 0))
    assert stage.show("unsure", ticks=21) is None
    assert stage.show("unsure") == "trusted"


def test_a_crossing_is_raised_once_and_ends():
    event = {"node": "attic", "quantity": None, "kind": "below", "active": True, "text": ""}
    for events, after, promise in (
        (0, -1, "raised"),
        (1, -1, None),
        (2, -1, "ended"),
        (1, 1, "ended"),
    ):
        stage = Stage()
        stage.hear(-0.5)
        for _ in range(events):
            stage.publish("events", event)
        stage.hear(after)
        assert stage.show("resting", std=5, ticks=3) == promise


def test_a_release_must_restore_the_settings():
    stage = Stage()
    stage.oracle.check_release()
    assert stage.show("resting") == "released"
