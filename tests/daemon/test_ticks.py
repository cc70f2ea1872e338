"""The life of a tick, through a real broker."""

import json

import numpy as np
import pytest

from gfs_stream.devices.wire.outgoing import decode_field
from tests.support.grid import write_grid
from tests.support.waiting import wait_until


def test_a_tick_gives_a_selection_and_then_a_field(open_site):
    site = open_site()
    assert site.client.json("nodes")["nodes"] == list(site.truth)
    selection = site.client.tick(7)
    assert len(selection["nodes"]) == 8
    assert (selection["added"], selection["removed"]) == (selection["nodes"], [])

    field = site.answer(selection)
    errors = np.array(field["values"]) - list(site.truth.values())
    assert field["samples"] == 8
    assert np.sqrt(np.mean(errors**2)) < 0.5 * np.std(list(site.truth.values()))
    assert np.mean(np.square(field["std"])) == pytest.approx(field["estimated_mse"], rel=1e-5)
    assert site.daemon.metric("gfs_reconstruction_mse") is None

    site.client.publish("truth", {"tick": 7, "values": list(site.truth.values())})
    site.daemon.wait_metric("gfs_reconstruction_mse", pytest.approx(np.mean(errors**2)))
    for name in (
        "tick_duration_seconds_count",
        "reconstruction_latency_seconds_count",
        "ticks_total",
    ):
        assert site.daemon.metric(f"gfs_{name}", network="default") == 1


def test_an_offline_member_is_replaced_and_commands_follow(open_site):
    site = open_site("--max-exchanges", 0)
    first = site.client.tick(0)
    gone = first["nodes"][0]
    wait_until(lambda: all(site.client.all(f"nodes/{node}/command") for node in site.truth))
    site.client.publish(f"nodes/{gone}/availability", "offline", retain=True)
    second = site.client.tick(1)
    assert second["removed"] == [gone]
    (new,) = second["added"]

    wait_until(lambda: site.client.all(f"nodes/{gone}/command") == [b"sample", b"sleep"])
    wait_until(lambda: site.client.all(f"nodes/{new}/command") == [b"sleep", b"sample"])
    for node in site.truth.keys() - {gone, new}:
        expected = b"sample" if node in first["nodes"] else b"sleep"
        assert site.client.all(f"nodes/{node}/command") == [expected]
    assert site.daemon.metric("gfs_exchanges_total", reason="offline") == 1
    assert site.daemon.metric("gfs_nodes", state="offline") == 1


def test_the_set_shrinks_to_nothing_and_grows_back(open_site):
    site = open_site("--no-commands")
    ids = list(site.truth)
    site.client.publish("availability", {"offline": ids[3:]})
    assert sorted(site.client.tick(0)["nodes"]) == ids[:3]
    site.client.publish("availability", {"offline": ids})
    assert site.client.tick(1)["nodes"] == []
    site.daemon.wait_metric("gfs_field_determined", 0)
    assert "cannot determine the field" in site.daemon.log
    site.client.publish("availability", {"online": ids})
    assert len(site.client.tick(2)["nodes"]) == 8
    site.daemon.wait_metric("gfs_field_determined", 1)
    assert site.daemon.metric("gfs_ticks_empty_total") == 2
    assert not [topic for topic in site.client.heard if topic.endswith(("command", "field"))]


def test_a_tick_that_ends_makes_its_field_from_what_came(open_site):
    site = open_site()
    only = site.client.tick(0)["nodes"][0]
    site.client.publish(f"nodes/{only}/reading", "21.5")
    site.client.tick(1)
    field = site.client.json("field", tick=0)
    assert (field["samples"], field["estimated_mse"]) == (1, None)
    assert (set(field["values"]), set(field["std"])) == ({21.5}, {None})


def test_repeated_late_and_early_messages(open_site):
    site = open_site("--max-exchanges", 0)
    selection = site.client.tick(5)
    node = selection["nodes"][0]
    site.client.publish("tick", {"tick": 5})
    site.client.publish(f"nodes/{node}/reading", {"value": 3, "tick": 4})
    site.client.publish(f"nodes/{node}/reading", {"value": 3, "tick": 5})
    assert min(site.answer(selection)["values"]) > 15  # the repeat replaced the 3
    site.rejected("late", 1)
    site.rejected("duplicate", 2)

    site.client.publish("readings", {"tick": 6, "values": site.truth})
    site.client.tick(6)
    assert site.client.json("field", tick=6)["samples"] == 8
    assert site.answer(site.client.tick(0))["samples"] == 8  # a restarted clock
    assert [json.loads(payload)["tick"] for payload in site.client.all("field")] == [5, 6, 0]
    assert len(site.client.all("selection")) == 3


def test_audit_readings_are_scored_and_kept_out_of_the_field(open_site):
    site = open_site("--audit", 1)
    selection = site.client.tick(0)
    (audited,) = selection["audit"]
    field = site.answer(selection, **{audited: 50.0})
    estimates = dict(zip(site.truth, field["values"], strict=True))
    assert field["samples"] == 8
    assert max(field["values"]) < 22
    miss = (50 - estimates[audited]) ** 2
    site.daemon.wait_metric("gfs_audit_mse", pytest.approx(miss))

    shadow = min(site.truth.keys() - {audited, *selection["nodes"]})
    site.client.publish(f"nodes/{shadow}/reading", estimates[shadow])
    site.daemon.wait_metric("gfs_audit_mse", pytest.approx(miss / 2))


def test_a_binary_field_now_and_then_and_a_summary_always(open_site):
    site = open_site("--field-format", "binary", "--field-every", 2)
    for tick in range(3):
        site.client.tick(tick)
        site.client.publish("readings", {"values": site.truth})
        summary = site.client.json("summary", tick=tick)
    fields = [decode_field(payload) for payload in site.client.all("field")]
    assert [field["tick"] for field in fields] == [0, 2]
    assert fields[1]["estimated_mse"] == summary["estimated_mse"]
    assert fields[1]["values"] == pytest.approx(list(site.truth.values()), abs=1)
    assert len(site.client.last("field")) == 36 + 8 * len(site.truth)


def test_its_own_clock_and_a_clean_stop(tmp_path, broker, start_daemon, connect):
    truth = write_grid(tmp_path / "nodes.csv")
    client = connect(broker, root='gfs/a%2Fb %2B%23"/')
    variables = {"GFS_NETWORK": 'a/b +#"', "GFS_BUDGET": "5"}
    daemon = start_daemon(
        broker, "--graph", tmp_path / "nodes.csv", "--tick", "50ms", env=variables
    )
    client.json("selection", lambda selection: selection["tick"] >= 3)
    client.publish("readings", {"values": truth})
    assert client.json("field")["samples"] == 5
    client.publish("tick", {"tick": 1})
    daemon.wait_metric("gfs_messages_rejected_total", 1, reason="own_clock", network='a/b +#"')
    assert daemon.get("/healthz")[0] == 200

    assert daemon.stop() == 0
    wait_until(lambda: client.all("status") == [b"online", b"offline"])
    assert all("event" in json.loads(line) for line in daemon.log.splitlines())
