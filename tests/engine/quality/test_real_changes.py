"""A node's value follows its own readings, and only what cannot be a reading is left out."""

import os
from pathlib import Path

import numpy as np
import pytest

from gfs_stream import Controller, Policy, read_readings
from tests.support.piloting import fly

pytestmark = pytest.mark.slow

COUNT, NODE = 10, 3
IDS = [f"room {node}" for node in range(COUNT)]


def rooms(ticks, swing=1.5, digits=2):
    rng, hours = np.random.default_rng(0), np.arange(ticks)[:, None] / 12
    own = rng.normal(0, 0.01 * swing, (ticks, COUNT)).cumsum(axis=0)
    days = swing * rng.uniform(0.6, 1.2, COUNT) * np.sin(hours * np.pi / 12)
    return (rng.uniform(19, 23, COUNT) + days + own).round(digits)


def flown(table, control="now", target=0.3, **options):
    controller = Controller(None, Policy(target_error=target, control=control, **options), ids=IDS)
    return fly(controller, table)


def reasons(flight):
    return {(node, why.reason) for p in flight.progress for node, why in p.suspects.items()}


def played(name, table, control="now", target=1.0):
    """The fields and the notices of a quantity of this name."""
    policy, fields, notices = Policy(target_error=target, control=control), [], []
    controller = Controller({name: None}, policy, ids=IDS)
    for tick, row in enumerate(table):
        selection = controller.open_tick(tick)
        nodes = selection.nodes if control == "now" else np.arange(COUNT)
        controller.report(nodes, row[nodes])
        fields.append(controller.close_tick())
        notices += selection.notices
    return fields, notices


@pytest.mark.parametrize("control", ["none", "now", "ahead", "change"])
def test_a_thawing_freezer_is_followed_and_warms_no_room(control):
    table = rooms(520)
    table[:, NODE] = -19 + 0.2 * (table[:, NODE] - 21) + np.clip(np.arange(520) - 300, 0, 170) / 10
    flight = flown(table, control)
    assert np.abs(flight.errors[flight.read]).max() < 1e-9
    assert np.abs(flight.errors[400:, NODE]).max() < 2
    assert np.sqrt(np.mean(np.delete(flight.errors[300:], NODE, axis=1) ** 2)) < 0.36


def test_a_room_whose_radiator_is_off_keeps_its_readings_and_becomes_normal():
    table = rooms(1000)
    table[450:, NODE] -= 5
    fields, notices = played("temperature", table, target=0.3)
    named = np.array([NODE in field.suspect for field in fields])
    assert named[600:750].all() and not named[900:].any()
    errors = np.array([field.values[NODE] for field in fields]) - table[:, NODE]
    assert np.abs(errors[500:]).max() < 1
    (notice,) = notices
    assert "'room 3'" in notice and "below" in notice and "normal" in notice


def test_a_suspect_shows_what_it_reads_and_what_the_others_imply():
    truth = rooms(600)
    table = truth.copy()
    table[450:, NODE] += 5
    for replaces, shown in (False, table), (True, truth):
        flight = flown(table, replace_suspects=replaces)
        suspicion = flight.progress[-1].suspects[NODE]
        assert suspicion.reading == pytest.approx(table[-1, NODE], abs=0.5)
        assert suspicion.implied == pytest.approx(truth[-1, NODE], abs=1)
        assert flight.fields[-1].values[NODE] == pytest.approx(shown[-1, NODE], abs=1)


def test_a_sleeping_device_whose_reading_jumps_is_asked_again_in_the_next_tick():
    table = rooms(400)
    jump = 300 + int(flown(table, "ahead").read[300:, NODE].argmax())
    table[jump:, NODE] += 25
    flight = flown(table, "ahead")
    assert flight.fields[jump].wild.tolist() == [NODE]
    assert abs(flight.errors[jump, NODE]) < 1.96 * flight.stds[jump, NODE]
    assert flight.read[jump + 1, NODE]
    assert np.abs(flight.errors[jump + 1 :, NODE]).max() < 1.5


@pytest.mark.parametrize("control", ["none", "now"])
@pytest.mark.parametrize("swing", [0.1, 0.3])
def test_calm_rooms_that_round_to_a_tenth_are_not_stuck(control, swing):
    table = rooms(700, digits=1)
    table[:, :4] = rooms(700, swing, digits=1)[:, :4]
    assert not reasons(flown(table, control))


@pytest.mark.parametrize("name", ["illuminance", ""])
def test_light_is_never_negative_and_not_stuck_at_night(name):
    rng, sun = np.random.default_rng(0), np.sin(np.arange(700) * np.pi / 144)[:, None]
    light = np.maximum(sun - rng.uniform(0, 0.3, COUNT), 0) * rng.uniform(100, 900, COUNT)
    fields, _ = played(name, np.round(light * rng.uniform(0.9, 1.1, light.shape)), target=30)
    assert min(field.values.min() for field in fields) == 0
    assert not any(len(field.suspect) for field in fields)


def test_humidity_stays_under_a_hundred():
    fields, _ = played("humidity", np.minimum(10 * rooms(400) - 115, 100), target=3)
    assert max(field.values.max() for field in fields) == 100


def meadows():
    """Humidity on a foggy night. One place is so damp that it stays at 100% for seven hours."""
    rng, ticks = np.random.default_rng(0), np.arange(400)
    air = np.interp(ticks, [0, 150, 200, 290, 330, 400], [76, 63, 67, 96, 96, 70])
    places = np.where(np.arange(COUNT) == NODE, 12, rng.uniform(-6, 3, COUNT))
    return (air[:, None] + places + rng.normal(0, 0.15, (400, COUNT))).round(1)


@pytest.mark.parametrize("top", [100, 99.9])
def test_a_sensor_that_rose_into_fog_with_its_peers_keeps_its_readings(top):
    table = np.minimum(meadows(), top)
    fields, _ = played("humidity", table, "none", target=2)
    assert not any(len(field.suspect) for field in fields)
    assert [field.values[NODE] for field in fields] == pytest.approx(table[:, NODE])


def test_a_sensor_that_leaps_to_its_top_in_dry_air_is_stuck():
    table = meadows()[:220]
    table[70:, NODE] = 99.9
    flight = flown(table, "none", target=2)
    assert flight.progress[-1].suspects[NODE].reason == "stuck"


@pytest.mark.parametrize("start", [1, 2, 42, 43])
def test_a_failure_code_never_becomes_what_the_others_imply(start):
    truth = rooms(60)
    table = truth.copy()
    table[start:, NODE] = -127
    suspicion = flown(table, "none").progress[-1].suspects[NODE]
    assert suspicion.reading == -127
    # A sensor that fails at once has shown no level of its own, so any room's will do.
    assert truth[-1].min() <= suspicion.implied <= truth[-1].max() + 1


def test_nor_does_a_wild_value_that_was_believed():
    truth = rooms(150)
    table = truth.copy()
    table[70:, NODE] = -120.5
    suspicion = flown(table, "none").progress[-1].suspects[NODE]
    assert suspicion.implied == pytest.approx(truth[-1, NODE], abs=1.5)


def test_a_temperature_is_free_to_fall_below_zero_unseen():
    table = np.linspace(6, -2, 200)[:, None] + (rooms(200) - 21) / 10
    fields, _ = played("temperature", table, target=0.3)
    assert any(((field.values < 0) & (field.std > 0)).any() for field in fields[:165])


@pytest.mark.parametrize("code", [-100, -127, 85, -45, 130, 0])
def test_a_failure_code_is_never_believed_and_the_next_good_reading_is(code):
    truth = rooms(200)
    table = truth.copy()
    table[150:170, NODE] = code
    fields, _ = played("temperature", table, "none")
    values = np.array([field.values[NODE] for field in fields])
    assert np.abs(values - truth[:, NODE]).max() < 1
    assert values[170] == truth[170, NODE]
    assert fields[160].suspect.tolist() == [NODE] and not len(fields[175].suspect)


def test_a_code_is_left_out_even_as_a_sensors_first_word():
    table = rooms(5)
    table[:3, NODE] = -127
    values = np.array([field.values[NODE] for field in played("", table, "none")[0]])
    assert values.min() > 15 and values[3] == table[3, NODE]


def test_single_zeros_after_a_reboot_are_left_out_and_many_glitches_name_their_sensor():
    truth = rooms(300)
    table = truth.copy()
    table[100, :] = table[[150, 290], 0] = 0
    table[200:260:10, NODE] = 579.3
    flight = flown(table, "none")
    assert np.abs(np.array([field.values for field in flight.fields]) - truth).max() < 0.5
    assert reasons(flight) == {(NODE, "implausible")}


def test_a_stuck_sensor_is_estimated_from_the_others_until_it_moves():
    truth = rooms(520)
    table = truth.copy()
    table[300:500, NODE] = table[300, NODE]
    flight = flown(table, "none")
    assert flight.progress[499].suspects[NODE].reason == "stuck"
    assert abs(flight.fields[499].values[NODE] - truth[499, NODE]) < 0.5
    assert flight.errors[500, NODE] == 0


def test_directions_follow_their_own_readings_through_north():
    rng = np.random.default_rng(0)
    table = (20 * np.sin(np.arange(200) / 9)[:, None] + rng.normal(0, 5, (200, COUNT))) % 360
    fields, notices = played("wind_dir_deg", table, target=15)
    values = np.array([field.values for field in fields])
    assert values.min() >= 0 and values.max() < 360
    assert np.sqrt(np.mean(((values - table + 180) % 360 - 180) ** 2)) < 16
    assert np.mean([field.samples for field in fields[50:]]) < COUNT / 2
    assert len(notices) == 1 and "direction" in notices[0]


def test_a_counter_is_followed_through_its_reset():
    table = 100 + np.random.default_rng(0).exponential(0.2, (200, COUNT)).cumsum(axis=0)
    table[120:, NODE] -= table[120, NODE]
    fields, notices = played("rain_mm", table, "none")
    assert np.array([field.values for field in fields]) == pytest.approx(table)
    assert len(notices) == 1 and "counter" in notices[0]


def recorded(name):
    if not (folder := os.environ.get("SENSOR_DATA")):
        pytest.skip("SENSOR_DATA does not name the folder of public data")
    return read_readings(Path(folder, name, "readings.csv"))


def test_a_watered_bed_is_believed():
    soil = recorded("park_soil")
    flight = fly(Controller(None, Policy(target_error=0.5, tick=3600), ids=soil.ids), soil.values)
    assert flight.rms() < 1.15 * 0.5


def test_the_mote_that_really_fails_is_named():
    lab = recorded("intel_temp")
    flight = fly(Controller(None, Policy(target_error=0.3, tick=300), ids=lab.ids), lab.values)
    assert int(np.nanmax(lab.values, axis=0).argmax()) in {node for node, _ in reasons(flight)}
