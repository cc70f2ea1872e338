"""The session that Mosquitto keeps while the daemon is away."""

import pytest

from tests.daemon.test_on_change import OPTIONS, ROOMS, House
from tests.support.release import release
from tests.support.waiting import wait_until

CALM = [20.0, 21.0, 18.0, 12.0]


def states_after(house, levels):
    for _ in range(3):
        house.play(levels)
    field = house.client.json("field", tick=house.tick - 1)
    nodes = house.client.json("nodes")["nodes"]
    return dict(zip(nodes, field["states"], strict=True)), field["values"][nodes.index("hall")]


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_report_during_a_restart_is_kept_until_a_release_ends_the_session(
    broker, start_daemon, connect, tmp_path, version
):
    options = *OPTIONS, "--mqtt-version", version, "--state-dir", tmp_path / "folder"
    house = House(connect(broker))
    daemon = start_daemon(broker, *options)
    states_after(house, CALM)
    house.client.publish("nodes/porch/reading", "12.0", qos=0)
    assert states_after(house, CALM)[0] == dict.fromkeys(ROOMS, "quiet")
    assert daemon.stop() == 0

    house.client.publish("nodes/hall/reading", "21.0")
    house.sent["hall"] = house.tick, 21.0
    daemon = start_daemon(broker, *options)
    states, hall = states_after(house, [21.0, *CALM[1:]])
    assert states == dict.fromkeys(ROOMS, "quiet") | {"porch": "unsure"}
    assert hall == pytest.approx(21, abs=0.5)
    assert daemon.stop() == 0

    assert release(broker, *options).returncode == 0
    house.client = connect(broker)  # one that has not seen the topics being cleared
    daemon = start_daemon(broker, *options)
    assert set(states_after(house, [21.0, *CALM[1:]])[0].values()) == {"unsure"}


def test_a_full_queue_and_a_restart_of_the_broker_put_every_node_in_doubt(
    broker, start_daemon, connect
):
    house = House(connect(broker))
    daemon = start_daemon(broker, *OPTIONS)
    for _ in range(2):
        states_after(house, CALM)
    assert daemon.stop() == 0
    for _ in range(1100):  # Mosquitto keeps the first 1,000
        house.client.publish("nodes/hall/reading", "20.0")
    house.client.publish("nodes/hall/reading", "25.0")
    daemon = start_daemon(broker, *OPTIONS)
    assert set(states_after(house, CALM)[0].values()) == {"unsure"}

    warmer = [level + 0.6 for level in CALM]
    assert set(states_after(house, warmer)[0].values()) == {"quiet"}
    broker.kill()
    broker.start()
    wait_until(lambda: daemon.metric("gfs_broker_connections_total") == 2)
    daemon.wait_ready()
    house.client = connect(broker)
    assert set(states_after(house, warmer)[0].values()) == {"unsure"}
