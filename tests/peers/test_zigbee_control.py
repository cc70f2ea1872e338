"""Configuring devices through the real Zigbee2MQTT, and restoring them."""

import itertools

import pytest

from tests.peers.zigbee2mqtt import FRIENT, HUE, SONOFF
from tests.support.release import release

SENSORS = {"kitchen": SONOFF, "hue": HUE, "Living room/shelf": FRIENT}


def ticker(site, zigbee, names):
    """A function that opens a tick, has every sensor report, and returns the tick's number."""
    ticks = itertools.count()

    def play():
        tick = next(ticks)
        site.client.publish("tick", {"tick": tick, "seconds": 300})
        site.client.json("selection", tick=tick)
        for name in names:
            zigbee.set(name, report=["temperature"], temperature=20 + tick % 2 / 100)
        return tick

    return play


@pytest.mark.parametrize("old", [False, True])
def test_periods_are_set_on_the_right_endpoint_and_a_release_restores_what_each_had(
    open_site, start_zigbee2mqtt, broker, old
):
    sensors = SENSORS | {"no": SONOFF, "never": SONOFF}
    zigbee = start_zigbee2mqtt(sensors, old=old)
    before = {name: zigbee.reporting(name) for name in sensors}
    zigbee.set("no", refuses=True)
    zigbee.set("never", deaf=True)
    site = open_site("--preset", "zigbee2mqtt", "--control", "interval", ids=[*sensors], budget=2)
    play = ticker(site, zigbee, sensors)

    def is_steered():
        play()
        periods = [zigbee.reporting(name) for name in SENSORS]
        are_named = all(f"'{name}' did not take" in site.daemon.log for name in ("no", "never"))
        return are_named and all(least == most for least, most, _ in periods)

    zigbee.wait_for(is_steered, "periods on three sensors, and the other two in the log")
    assert site.daemon.log.count("did not take") <= 4
    assert site.daemon.stop() == 0

    zigbee.set("hue", deaf=True)
    failed = release(broker, *site.arguments)
    assert (failed.returncode, "'hue' was not restored" in failed.stderr) == (1, True)
    assert "'kitchen'" not in failed.stderr
    assert "'never'" not in failed.stderr  # it still has what it had
    zigbee.set("hue", deaf=False)
    assert release(broker, *site.arguments).returncode == 0
    assert {name: zigbee.reporting(name) for name in sensors} == before


def test_thresholds_are_set_silence_is_used_and_a_release_restores_them(
    open_site, start_zigbee2mqtt, broker
):
    zigbee = start_zigbee2mqtt(SENSORS)
    before = {name: zigbee.reporting(name) for name in SENSORS}
    options = "--preset", "zigbee2mqtt", "--control", "change", "--max-error", 0.456
    site = open_site(*options, "--max-sleep", "2h", ids=[*SENSORS], listen=["#", "/zigbee2mqtt/#"])
    play = ticker(site, zigbee, SENSORS)

    def are_set():
        play()
        return all(zigbee.reporting(name) == (before[name][0], 7200, 45) for name in SENSORS)

    zigbee.wait_for(are_set, "the thresholds")
    site.client.json(
        "devices", lambda ledger: all("confirmed" in one for one in ledger["devices"].values())
    )
    last = max(play() for _ in range(3))  # a leap in its very first ticks would be doubted
    zigbee.set("kitchen", report=["temperature"], temperature=23)
    site.client.json("/zigbee2mqtt/kitchen", temperature=23)
    for tick in range(last + 1, last + 13):
        site.client.publish("tick", {"tick": tick, "seconds": 300})
        site.client.json("selection", tick=tick)
    field = site.client.json("field", tick=last + 11)
    assert field["samples"] == 0
    assert field["values"] == pytest.approx([23, 20, 20], abs=0.47)
    assert max(field["std"]) < 0.45

    assert site.daemon.stop() == 0
    assert release(broker, *site.arguments).returncode == 0
    assert {name: zigbee.reporting(name) for name in SENSORS} == before
