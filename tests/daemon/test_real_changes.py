"""A node's value follows its own readings: events in a house, through the daemon and Mosquitto.

The recordings are invented.
"""

import numpy as np
import pytest

from tests.support.live import play
from tests.support.weather import logged

ROOMS = ("hall", "study", "den", "loft", "porch", "guest")
TICKS = 160
EVENT = 110


def rooms(rng, ticks=TICKS):
    shared = np.sin(np.arange(ticks) / 46) + rng.normal(0, 0.03, ticks).cumsum()
    return {
        room: rng.uniform(19, 22) + rng.uniform(0.7, 1.2) * shared + rng.normal(0, 0.05, ticks)
        for room in ROOMS
    }


def warming(rng, start, end, lag, ticks=TICKS):
    """A cooler's cycle, until it fails."""
    since = np.maximum(np.arange(ticks) - EVENT, 0)
    cycle = 0.4 * np.sin(np.arange(ticks) / 4) * (since == 0) + rng.normal(0, 0.05, ticks)
    return end + (start - end) * np.exp(-since / lag) + cycle


def thaw(rng):
    """It lasts until the freezer can be named as drifting."""
    return rooms(rng, 300) | {"freezer": warming(rng, -19, 15, 150, 300)}


def jump(rng):
    return rooms(rng) | {"fridge": warming(rng, 4, 19, 15)}


def failure_code(rng):
    recording = rooms(rng)
    recording["study"][EVENT : EVENT + 10] = -100
    return recording


def counter_reset(rng):
    rain = rng.poisson(1.5, TICKS) * (np.arange(TICKS) % 50 > 25)
    totals = {str(n): 250 + 20 * n + 0.3 * rng.poisson(rain).cumsum() for n in range(6)}
    totals["2"][EVENT:] -= totals["2"][EVENT]
    return totals


def night(rng):
    sun = np.maximum(np.sin(np.arange(TICKS) / 17), 0) * (1 + 0.2 * np.sin(np.arange(TICKS) / 3))
    return {
        room: np.round(rng.uniform(200, 800) * sun * rng.normal(1, 0.04, TICKS)) for room in ROOMS
    }


def north_wind(rng):
    shared = 5 + 12 * np.sin(np.arange(TICKS) / 9)
    angles = {str(n): np.round(shared + rng.normal(0, 5, TICKS)) % 360 for n in range(6)}
    return {node: np.where(rng.random(TICKS) < 0.75, x, np.nan) for node, x in angles.items()}


def zigbee(node, value):
    return {"topic": f"zigbee2mqtt/{node}", "payload": {"temperature": value}}


def obedient(node, value):
    return {"topic": f"gfs/default/nodes/{node}/reading", "payload": str(value), "node": node}


def rtl_433(key):
    return lambda node, value: {
        "topic": "rtl_433/pi/events",
        "payload": {"model": "Test-1", "id": int(node), key: value},
    }


@pytest.fixture
def run(broker, start_daemon, connect):
    """Gives the recording by node, what was played, and the daemon."""

    def start(record, device, options):
        recording = {node: x.round(2) for node, x in record(np.random.default_rng(0)).items()}
        messages = [
            {"tick": tick, **device(node, value)}
            for node, values in recording.items()
            for tick, value in enumerate(values.tolist())
            if not np.isnan(value)
        ]
        client = connect(broker)
        daemon = start_daemon(broker, "--tick", "external", *options.split())
        played = play(client, messages)
        assert "Traceback" not in daemon.log
        return recording, played, daemon

    return start


def suspects(daemon):
    lines = logged(daemon, "warning")
    return {line["node"]: line["reason"] for line in lines if "is suspect" in line["event"]}


def test_a_thawing_freezer_is_published_as_it_reads(run):
    options = "--preset zigbee2mqtt --control none --target-error 0.3"
    recording, played, _ = run(thaw, zigbee, options)
    assert np.abs(played.series("freezer") - recording["freezer"])[2:].max() < 1


def test_a_reading_that_is_held_back_is_asked_for_again_at_once(run):
    recording, played, _ = run(jump, obedient, "--control ahead --target-error 0.3")
    reports = played.ticks_of("fridge")
    errors = np.abs(played.series("fridge") - recording["fridge"])
    assert len(reports) < len(errors)
    held_back = [tick for tick in reports[1:-1] if errors[tick] > 1]
    for tick in held_back:
        assert tick + 1 in reports and errors[tick + 1] < 1
        assert errors[tick] < 3 * played.series("fridge", "std")[tick]
    noticed = next(tick for tick in reports if recording["fridge"][tick] > 6)
    assert errors[noticed + 1 :].max() < 3 and errors[-1] < 1


def test_a_failure_code_is_never_believed_and_the_next_good_reading_is(run):
    options = "--preset zigbee2mqtt --control none --target-error 0.3"
    recording, played, daemon = run(failure_code, zigbee, options)
    study = played.series("study")
    mended = np.flatnonzero(recording["study"] == -100)[-1] + 1
    assert 15 < study[2:].min() < study[2:].max() < 25
    assert suspects(daemon) == {"study": "implausible"}
    assert "study" not in played.fields[mended]["wild"]
    assert study[mended] == pytest.approx(recording["study"][mended], abs=0.1)


def test_a_counter_is_followed_through_its_reset(run):
    options = "--preset rtl_433:rain_mm --control none --target-error 0.5"
    recording, played, daemon = run(counter_reset, rtl_433("rain_mm"), options)
    for node, totals in recording.items():
        off = np.flatnonzero(~np.isclose(played.series(node), totals, rtol=0, atol=0.05)[2:]) + 2
        assert len(off) <= 1 and all(node in played.fields[tick]["wild"] for tick in off)
    assert suspects(daemon) == {}
    assert daemon.log.count("is a counter") == 1


def test_light_is_never_negative_and_darkness_is_no_fault(run):
    options = "--control ahead --target-error illuminance=30 --unit illuminance=lx"
    recording, played, daemon = run(night, obedient, options)
    assert min(played.series(room)[2:].min() for room in recording) >= 0
    assert suspects(daemon) == {}
    assert len(played.sent) < sum(map(len, recording.values()))


def test_a_north_wind_is_never_averaged_to_south(run):
    options = "--preset rtl_433:wind_dir_deg --control none --target-error 15"
    recording, played, daemon = run(north_wind, rtl_433("wind_dir_deg"), options)
    angles = np.array([played.series(node)[10:] for node in recording])
    assert ((angles >= 0) & (angles <= 360)).all()
    assert np.minimum(angles, 360 - angles).max() < 60
    assert daemon.log.count("is a direction") == 1
