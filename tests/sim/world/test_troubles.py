import math
from collections import Counter

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from gfs_sim.world.graphs import generate
from gfs_sim.world.recording import recorded_world
from gfs_sim.world.troubles import Troubles, add_troubles
from gfs_stream.base.errors import InputError

NETWORK = generate("sensor", 100, np.random.default_rng(0))
EVERYONE = np.arange(100)


def ticking(ticks, **troubles):
    """Yield the world and the late readings each tick. Every sensor measures the tick's number."""
    world = recorded_world(NETWORK.ids, np.outer(np.arange(1.0, ticks + 1), np.ones(100)))
    add_troubles(world, Troubles(**troubles), NETWORK.weights, np.random.default_rng(0))
    for _ in range(ticks):
        yield world, world.advance()


def readings(deliveries):
    return [
        (delivery.tick, node, value)
        for delivery in deliveries
        for node, value in zip(delivery.nodes.tolist(), delivery.values.tolist(), strict=True)
    ]


def copies_on_time(**troubles):
    return Counter(
        reading
        for world, _ in ticking(100, **troubles)
        for reading in readings(world.report(EVERYONE))
    )


def test_with_no_troubles_exactly_the_asked_nodes_report():
    for world, late in ticking(5):
        tick = world.tick
        assert readings(late + world.report(np.array([7, 3]))) == [(tick, 7, tick), (tick, 3, tick)]


def test_readings_are_lost_at_the_chosen_rate():
    assert len(copies_on_time(lost=0.2)) / 10_000 == pytest.approx(0.8, abs=0.02)


def test_readings_are_duplicated_at_the_chosen_rate():
    copies = Counter(copies_on_time(duplicated=0.3).values())
    assert copies[1] + copies[2] == 10_000
    assert copies[2] / 10_000 == pytest.approx(0.3, abs=0.02)


def test_a_late_reading_arrives_once_with_its_own_tick_and_value():
    on_time, delays = 0, {}
    for world, late in ticking(100, late=0.25):
        for tick, node, value in readings(late):
            assert value == tick
            assert (tick, node) not in delays
            delays[tick, node] = world.tick - tick
        if world.tick <= 50:
            world.report(EVERYONE)  # as when a restarted daemon asks again
            on_time += len(readings(world.report(EVERYONE)))
    assert on_time + len(delays) == 5000
    assert len(delays) / 5000 == pytest.approx(0.25, abs=0.02)
    assert min(delays.values()) == 1
    assert np.mean(list(delays.values())) == pytest.approx(2, abs=0.15)


def test_a_stuck_sensor_repeats_its_value_until_it_is_mended():
    values = np.array(
        [world.report(EVERYONE)[0].values for world, _ in ticking(200, stuck=0.01, repair_ticks=10)]
    )
    wrong = values != np.arange(1, 201)[:, None]
    assert 0.05 < wrong.mean() < 0.13
    assert (values[1:] == values[:-1])[wrong[1:]].mean() > 0.98
    assert (wrong[:-1] & ~wrong[1:]).any()


def test_a_dead_sensor_stays_online_and_the_dead_share_follows_from_the_rates():
    silent = []
    for world, _ in ticking(2000, deaths=0.02, repair_ticks=10):
        assert world.online.all()
        silent.append(1 - len(readings(world.report(EVERYONE))) / 100)
    # A node's overlapping failures are an M/M/∞ queue, empty with probability exp(−rate × time).
    assert np.mean(silent) == pytest.approx(1 - math.exp(-0.2), rel=0.08)


def test_with_no_repairs_the_dead_stay_dead():
    alive = [
        {node for _, node, _ in readings(world.report(EVERYONE))}
        for world, _ in ticking(50, deaths=0.02, repair_ticks=math.inf)
    ]
    assert all(alive[tick + 1] <= alive[tick] for tick in range(49))
    assert len(alive[-1]) < 60


def test_an_outage_takes_a_connected_region_offline_until_it_is_repaired():
    offline = [~world.online for world, _ in ticking(1000, outages=0.02, repair_ticks=5)]
    single = [mask for mask in offline if mask.sum() == 10]
    assert len(single) > 30
    for mask in single:
        assert connected_components(NETWORK.weights[mask][:, mask])[0] == 1
    assert np.mean([not mask.any() for mask in offline]) == pytest.approx(0.9, abs=0.06)


def test_one_trouble_leaves_anothers_draws_alone():
    assert set(copies_on_time(lost=0.2)) == set(copies_on_time(lost=0.2, duplicated=0.5))


def test_outages_need_a_graph():
    world = recorded_world(("a",), np.ones((1, 1)))
    with pytest.raises(InputError, match="--graph"):
        add_troubles(world, Troubles(outages=0.1), None, np.random.default_rng(0))
