"""What `ahead` tells devices."""

import itertools
import json
from datetime import UTC, datetime

import numpy as np
import pytest

from tests.daemon.actuation.support import ALL, resume

WAITS = [1, 1, 2, 4, 3, 8, 12, 20, 5, 30, 48, 1, 24]


def walk(site, report, sleep, waits=WAITS):
    """Let one device keep its appointments. Returns how far from its tick's middle each came."""
    offsets, share = [], 0.1
    site.open(length=300)
    for wait in waits:
        site.plan(waits=[wait])
        site.move_to(share)
        report()
        due = json.loads(site.on("nodes/a/schedule")[-1])["tick"]
        assert due == site.tick + wait
        ticks, share = divmod(site.tick + share + sleep() / 300, 1)
        offsets.append(ticks + share - due - 0.5)
        site.tick = int(ticks) - 1
        site.open()
    return np.abs(offsets)


@pytest.mark.parametrize("drift", [-0.05, 0, 0.05])
def test_a_drifting_clock_is_learned(bench, drift):
    site = bench(["a"], control="ahead")
    offsets = walk(
        site,
        lambda: site.send("nodes/a/reading", "1"),
        lambda: json.loads(site.on("nodes/a/schedule")[-1])["seconds"] * (1 + drift) + 12,
    )
    assert offsets.max() < 0.2  # unlearned, the longest sleep would be 2.4 ticks off
    assert {message.topic for message in site.sent if message.retain} <= {"gfs/default/devices"}


def test_a_learned_drift_survives_a_restart(bench):
    def miss_of_a_long_sleep(site, waits):
        def sleep():
            return json.loads(site.on("nodes/a/schedule")[-1])["seconds"] * 1.05 + 12

        return walk(site, lambda: site.send("nodes/a/reading", "1"), sleep, waits)[-1]

    first = bench(["a"], control="ahead")
    miss_of_a_long_sleep(first, WAITS)
    first.run(first.last_words)
    second = bench(["a"], control="ahead")
    resume(second, devices=first.on("devices")[-1])
    assert miss_of_a_long_sleep(second, [48]) < 0.2
    assert miss_of_a_long_sleep(bench(["a"], control="ahead"), [48]) > 2


def walk_tasmota(site, drift, waits):
    def report():
        time = datetime.fromtimestamp(site.now + 3600, UTC).isoformat()[:19]
        site.send("/tele/a/SENSOR", {"Time": time, "S": {"Temperature": 1}})

    def sleep():
        number, now = int(site.on("/cmnd/a/DeepSleepTime")[-1]), int(site.now + 3600 + 3)
        wake = ((now + 5) // number + 1) * number + int(0.05 * number)
        return 3 + (wake - now) * (1 + drift) + 10

    return walk(site, report, sleep, waits)


@pytest.mark.parametrize("drift", [-0.03, 0.03])
def test_tasmota_wakes_in_its_tick_though_it_goes_by_multiples_on_its_local_clock(bench, drift):
    site = bench(["a"], "tasmota", control="ahead", sleepers=ALL)
    site.send("/cmnd/a/DeepSleepTime", "0", retained=True)
    assert walk_tasmota(site, drift, WAITS).max() < 0.4
    assert site.on("/cmnd/a/DeepSleepTime")[0] == b""  # or what a release left would undo it


@pytest.mark.parametrize("wait", [1, 3, 6])
@pytest.mark.parametrize("drift", [-0.03, 0.03])
def test_tasmota_keeps_its_number_while_its_wait_stays_the_same(bench, drift, wait):
    site = bench(["a"], "tasmota", control="ahead", sleepers=ALL)
    assert walk_tasmota(site, drift, [wait] * 60).max() < 0.4
    numbers = site.on("/cmnd/a/DeepSleepTime")
    assert sum(one != other for one, other in itertools.pairwise(numbers)) <= 6


def test_a_reading_that_jumps_is_asked_for_again_in_the_next_tick(bench):
    site = bench(["a", "b"], control="ahead", quantities=("t", "rh"))
    site.open(
        waits=[9, 9], expected={"t": np.array([[19, 19], [21, 21]]), "rh": np.full((2, 2), np.nan)}
    )
    site.send("readings", {"values": {"a": 20, "b": 24}})
    site.send("readings/rh", {"values": {"a": 50, "b": 50}})
    ticks = {n: [json.loads(m)["tick"] for m in site.on(f"nodes/{n}/schedule")] for n in "ab"}
    assert ticks == {"a": [9, 9], "b": [1, 1]}


def test_an_answer_waits_for_its_ticks_plan_and_a_board_wakes_for_its_first_probe(bench):
    site = bench(["A1", "A2"], "tasmota", control="ahead", sleepers=ALL)
    site.open(waits=[9, 9])
    site.tick += 1
    site.move_to(0)
    site.send("/tele/board/SENSOR", {f"D-{n}": {"Id": f"A{n}", "Temperature": n} for n in (1, 2)})
    assert site.sent == []
    site.plan(waits=[5, 3])
    assert site.on("nodes/A1/schedule") == [b'{"tick":4,"seconds":null}']
    assert len(site.sent) == 2


@pytest.mark.parametrize("options", [{"control": "none"}, {"control": "ahead", "commands": False}])
def test_nothing_is_sent_unless_asked_for(bench, options):
    site = bench(["a"], "tasmota", **options)
    site.open(waits=[2], periods=[2], length=300)
    site.read(("/tele/a/SENSOR", {"S": {"Temperature": 1}}))
    assert site.sent == []
