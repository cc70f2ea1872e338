"""`--control change` through the daemon and Mosquitto, with devices on the daemon's own topics."""

import json
import math

import numpy as np

from tests.support.live import SECONDS, START
from tests.support.weather import logged

ROOMS = ["hall", "study", "loft", "porch"]
OPTIONS = "--tick", "external", "--control", "change", "--max-error", 0.5, "--max-sleep", 30


class House:
    def __init__(self, client):
        self.client, self.tick = client, -1
        self.truth, self.sent, self.orders = {}, {}, {}

    def play(self, levels):
        """One tick. Returns who reported."""
        self.tick += 1
        client, tick = self.client, self.tick
        client.publish("tick", {"tick": tick, "seconds": SECONDS, "time": START + SECONDS * tick})
        client.json("selection", tick=tick)
        self.truth[tick], reporting = levels, []
        for room, level in zip(ROOMS, levels, strict=True):
            when, last = self.sent.get(room, (0, math.nan))
            order = self.orders.get(room)
            if not order or abs(level - last) > order["change"] or tick - when >= order["ticks"]:
                client.publish(f"nodes/{room}/reading", str(level))
                self.sent[room] = tick, level
                self.orders[room] = json.loads(client.last(f"nodes/{room}/threshold") or "null")
                reporting.append(room)
        return reporting

    def worst_error(self, ticks):
        fields = [self.client.json("field", tick=tick) for tick in ticks]
        return max(np.abs(np.array(f["values"]) - self.truth[f["tick"]]).max() for f in fields)


def test_a_calm_house_has_a_field_in_every_tick_and_a_step_is_in_its_own(
    broker, start_daemon, connect
):
    house = House(connect(broker))
    daemon = start_daemon(broker, *OPTIONS)
    calm = np.array([20.0, 21.0, 18.0, 12.0])
    reports = [house.play(calm) for _ in range(45)]
    assert not any(reports[5:30]) and any(reports[30:])  # the heartbeats
    assert house.play(calm + np.array([3, 0, 0, 0])) == ["hall"]
    house.play(calm)
    house.play(calm)
    assert house.worst_error(range(1, house.tick)) <= 0.5
    assert daemon.metric("gfs_threshold") == house.orders["hall"]["change"] <= 0.5
    assert daemon.metric("gfs_nodes", state="silent") == 0
    assert logged(daemon, "warning") == []

    house.client.json("field", tick=house.tick - 1)
    daemon.kill()
    daemon = start_daemon(broker, *OPTIONS)
    resumed = house.tick + 1
    for step in range(12):
        house.play(calm + 0.15 * step)
    assert house.worst_error(range(resumed, house.tick)) <= 0.5
    assert logged(daemon, "warning") == []


def test_a_report_that_misses_its_tick_still_counts(broker, start_daemon, connect):
    house = House(connect(broker))
    daemon = start_daemon(broker, *OPTIONS)
    levels = [20.0, 21.0, 18.0, 12.0]

    def step(room, level, stamp):
        house.client.publish(f"nodes/{room}/reading", {"value": level, **stamp})
        house.sent[room] = house.tick, level
        levels[ROOMS.index(room)] = level

    def error_in_the_next_tick():
        assert house.play(list(levels)) == house.play(list(levels)) == []
        return house.worst_error([house.tick - 1])

    for _ in range(8):
        house.play(list(levels))
    step("hall", 25.0, {"tick": house.tick - 1})
    assert error_in_the_next_tick() <= 0.5

    # A repeat of an older report must not take the place of a newer one.
    house.client.publish("nodes/hall/reading", {"value": 20.0, "tick": 1})
    assert error_in_the_next_tick() <= 0.5
    assert daemon.metric("gfs_messages_rejected_total", reason="late") == 1

    # These come after a restart, and before its first tick.
    daemon.stop()
    start_daemon(broker, *OPTIONS)
    step("study", 26.0, {})
    step("loft", 27.0, {"tick": house.tick})
    assert error_in_the_next_tick() <= 0.5


def test_with_every_device_dead_neither_savings_nor_a_verdict_are_shown(
    broker, start_daemon, connect
):
    house = House(connect(broker))
    daemon = start_daemon(broker, *OPTIONS[:4], "--target-error", 0.3, "--max-sleep", 5)
    for tick in range(30):
        house.play(np.array([20.0, 21.0, 18.0, 12.0]) + 0.02 * tick)
    assert daemon.metric("gfs_target_held") == 1
    assert daemon.metric("gfs_readings_saved_ratio") > 0.5
    for tick in range(30, 70):
        house.client.tick(tick)
    house.client.json("field", tick=68)
    assert daemon.metric("gfs_nodes", state="silent") == len(ROOMS)
    assert "missed their heartbeat" in logged(daemon, "warning")[0]["event"]
    assert daemon.metric("gfs_target_held") is None
    assert daemon.metric("gfs_readings_saved_ratio") is None
