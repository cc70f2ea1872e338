"""What the page says, against what is so."""

import json
import math
import re
import subprocess
import sys
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.daemon.page.looking import answer, column, figure, find, legend
from tests.support.daemon import fetch
from tests.support.pilot import START
from tests.support.waiting import free_port, wait_until

SIMULATOR = [sys.executable, "-m", "gfs_sim"]
WATCHING = "--tick", "external", "--control", "none", "--target-error", 0.5, "--unit", "°C"


def play(client, ticks, values_at):
    """Ticks of five minutes. The last stays open."""
    for tick in ticks:
        client.publish("tick", {"tick": tick, "seconds": 300, "time": START + 300 * tick})
        client.json("selection", tick=tick)
        client.publish("readings", {"tick": tick, "values": values_at(tick)})


def rooms(tick):
    wobble = [0.05 * math.sin(tick * (1.3 + place)) for place in range(5)]
    return {n: 20 + i + 2 * math.sin(tick / 9) + wobble[i] for i, n in enumerate("abcde")}


@pytest.fixture
def demo(request):
    def start(*arguments):
        port = free_port()
        command = [*SIMULATOR, "demo", "--http-port", str(port), *arguments]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        request.addfinalizer(lambda: (process.terminate(), process.communicate(timeout=30)))
        return process.stdout.readline().split()[-1]

    return start


def test_an_empty_page_says_what_it_waits_for_and_who_was_heard(
    broker, start_daemon, connect, visit
):
    daemon = start_daemon(broker, "--preset", "zigbee2mqtt", "--tick", "1h", *WATCHING[2:])
    page = visit(daemon.url + "/")
    expect(page.locator("#tick")).to_contain_text("Tick")
    expect(page.locator("#waiting")).to_contain_text(f"Waiting on {broker.url} for:")
    expect(page.locator("#waiting")).to_contain_text(re.compile(r"zigbee2mqtt/.*nodes/\+/", re.S))
    expect(page.locator("#status")).to_have_text("Waiting")
    expect(page.get_by_role("alert")).to_be_hidden()
    connect(broker).publish("/zigbee2mqtt/hall", {"temperature": 21.5})
    expect(page.locator("#heard")).to_contain_text("Just heard: hall.")


def test_a_run_that_only_watches_offers_what_reporting_on_change_would_save(
    broker, start_daemon, connect, visit
):
    daemon = start_daemon(broker, "--preset", "zigbee2mqtt", "--tick", "external")
    client = connect(broker)
    play(client, range(20), rooms)
    play(client, [20], lambda _: {})
    page = visit(daemon.url + "/")
    expect(page.locator("#tick")).to_contain_text("Tick 20")
    expect(answer(page, "saved")).to_have_text(f"{daemon.metric('gfs_saved_on_change_ratio'):.0%}")
    expect(page.locator("#saved")).to_contain_text("with --control change")
    expect(page.locator("#list thead .share")).to_have_text("Share sent")


@pytest.mark.slow
def test_the_autopilots_verdict_agrees_with_the_truth_and_its_map_stays(demo, visit):
    url = demo("--autopilot", "--pace", "1ms")

    def frame_when(is_due):
        def frame():
            status, text = fetch(url + "page/frame")
            return status == 200 and is_due(content := json.loads(text)) and content

        return wait_until(frame, "the demo to get there", 300)

    first = frame_when(lambda frame: frame["progress"][0]["adopted"])
    # The sensor in the cellar sticks in tick 120. Until then the daemon can know its error.
    later = frame_when(
        lambda frame: frame["progress"][0]["adopted"] > 1 and len(frame["history"]) > 118
    )
    assert later["run"] == first["run"]
    sound = [score for score in later["history"] if score["tick"] < 120 and score["true_mse"]]
    truth = math.sqrt(sum(score["true_mse"] for score in sound) / len(sound))
    assert sound[-1]["error"] == pytest.approx(truth, rel=0.25)

    page = visit(url)
    card = page.locator("#error")
    expect(card).to_contain_text("target 0.3 °C: estimated RMS over up to 24 h")
    expect(page.locator("#rms li:visible")).to_have_count(4)
    text = card.inner_text()
    truth = figure(text.partition("truth is")[2])
    assert truth <= 0.315 or not re.search("(Within|At) target", text)


@pytest.mark.slow
def test_the_papers_demo_troubles_nobody_and_times_both_steps(demo, visit):
    page = visit(demo())
    expect(page.locator("#needs dt")).to_have_text("Sensors offline")
    expect(page.locator("#saved dt")).to_have_text("Readings saved")
    expect(page.locator("#latency h2")).to_contain_text("inside the daemon")
    expect(page.locator("#latency li").last).to_have_text(re.compile(r"selection [\d.]+ m?s"))


def test_a_failing_and_a_dead_sensor_are_explained_and_the_truth_outranks_the_estimate(
    broker, start_daemon, connect, visit
):
    def broken(tick):
        values = rooms(tick) | {"a": -120}
        del values["e"]
        return values

    daemon = start_daemon(broker, *WATCHING)
    client = connect(broker)
    play(client, range(70), rooms)
    page = visit(daemon.url + "/#sensor=a", timezone_id="UTC", locale="en-GB")
    expect(answer(page, "error")).to_have_text("Within target")
    client.publish("truth", {"tick": 69, "values": [x + 2 for x in rooms(69).values()]})
    play(client, [70], rooms)
    expect(answer(page, "error")).to_have_text("Missed in truth")

    play(client, range(71, 100), broken)
    states, values = column(page, "state"), column(page, "value")
    expect(states.first).to_have_text(re.compile(r"^Failing.* since 1 Jan, 0[56]:\d\d: its"))
    expect(states.last).to_have_text(re.compile(r"^Missing since 1 Jan, .*: its report is overdue"))
    expect(states.nth(1)).to_have_text("Measured")
    expect(values).to_have_text([re.compile(start) for start in ("^≈", *[r"^\d"] * 3, "^≈")])
    expect(page.locator("#needs")).to_contain_text("1 failing, 1 missing")
    expect(page.locator("#node .stand-in")).to_be_visible()
    expect(find(page, "e")[0]).to_contain_text("stand-in, missing")
    why = page.locator("#attention button").first.inner_text()
    assert "It read −120" in why
    assert figure(why.partition("implied")[2]) == pytest.approx(20, abs=3)
    assert "implied −" not in why


def test_ages_grow_through_a_frozen_broker_and_the_verdict_comes_back(
    broker, start_daemon, connect, visit
):
    daemon = start_daemon(broker, "--tick", "200ms", *WATCHING[2:])
    client = connect(broker)
    page = visit(daemon.url + "/")

    def report(ticks):
        for _ in range(ticks):
            count = len(client.all("selection"))
            client.publish("readings", {"values": rooms(count)})
            wait_until(lambda count=count: len(client.all("selection")) > count, "a tick")

    report(30)
    broker.freeze()
    expect(column(page, "last").first).to_have_text(re.compile(r"^([7-9]|\d\d) s ago"))
    broker.thaw()
    daemon.wait_ready()
    report(15)
    # The page stops knowing the error soon after the readings stop, so they go on meanwhile.
    wait_until(
        lambda: (
            report(1)
            or answer(page, "error").inner_text() not in ("Not known yet", "Not known now")
        ),
        "a verdict",
    )
    assert answer(page, "error").inner_text() != "Target missed"


def test_a_run_without_memory_says_why_a_value_is_not_its_reading(open_site, visit):
    site = open_site("--bandwidth", 3)
    node = site.client.tick(0)["nodes"][0]
    site.play(1, **{node: site.truth[node] + 0.3})
    page = visit(f"{site.url}#sensor={node}")
    expect(page.locator("#node .remark")).to_contain_text("This run has no memory")
    # The scale bar, against two nodes that are about five units apart.
    (west, _), (east, _) = find(page, "n0")[1], find(page, "n5")[1]
    bar = page.locator("#bar")
    per_unit = bar.bounding_box()["width"] / figure(bar.inner_text())
    assert (east - west) / per_unit == pytest.approx(5 + 0.3 * math.sin(35), rel=0.02)


def test_a_replay_has_its_own_times_and_its_past_outlasts_a_restart(
    broker, start_daemon, visit, tmp_path
):
    rows = [f"2024-03-{1 + n // 4:02} {6 * (n % 4):02}:00,{n},{n + 1},{n + 2}" for n in range(21)]
    (tmp_path / "past.csv").write_text("\n".join(["time,a,b,c", *rows]))
    options = "--tick", "external", "--target-error", 0.3
    daemon = start_daemon(broker, *options)
    replay = [*SIMULATOR, "replay", "--readings", tmp_path / "past.csv", "--broker", broker.url]
    subprocess.run(replay, check=True, capture_output=True, timeout=100)
    page = visit(daemon.url + "/#sensor=a", timezone_id="UTC", locale="en-GB")
    page.locator("#strip .rows canvas").hover(position={"x": 1, "y": 5})
    expect(page.locator("#strip small")).to_contain_text(re.compile("[45] days ago"))

    assert daemon.stop() == 0
    start_daemon(broker, *options, "--http", f"127.0.0.1:{daemon.port}", ready=False)
    expect(page.locator("#status")).to_have_text("Waiting")
    expect(column(page, "last").first).to_have_text(re.compile(r"^[56] Mar, \d\d:00"))
    expect(page.locator("#node .logged")).to_be_visible()
    expect(page.locator("#strip small")).to_contain_text(re.compile("[45] days ago"))


def test_alarms_limits_places_the_surface_and_the_forecast_are_shown(
    broker, start_daemon, connect, visit, tmp_path
):
    sites = {"a": "48,0", "b": "48,1", "c": "49,0", "d": "49,1", "e": "48.5,0.8"}
    lines = "".join(f"{node},{site}\n" for node, site in sites.items())
    (tmp_path / "nodes.csv").write_text("id,lat,lon\n" + lines)
    (tmp_path / "places.csv").write_text("id,lat,lon\npond,48.6,0.3\n")
    files = "--graph", tmp_path / "nodes.csv", "--places", tmp_path / "places.csv"
    daemon = start_daemon(broker, *WATCHING, *files, "--alarm-below", 19, "--forecast", "1h")
    client = connect(broker)
    play(client, range(40), rooms)
    (event,) = client.json("alarms", lambda alarms: alarms["active"])["active"]
    play(client, [40], lambda _: {})
    field = client.json("field", tick=39)
    page = visit(daemon.url + "/#sensor=pond", timezone_id="UTC", locale="en-GB")
    expect(page.locator("#summary")).to_contain_text("5 sensors · 1 place")
    expect(page.locator("#needs")).to_have_attribute("data-tone", "bad")
    began = datetime.fromtimestamp(event["time"], UTC)
    said = f"aAlarm since 1 Jan, {began:%H:%M}: below 19 °C."
    expect(page.locator("#attention button")).to_have_text(said)
    expect(legend(page, "alarm")).to_have_text("1")
    expect(page.locator("#node h2 small")).to_have_text("Place")
    expect(answer(page, "node")).to_have_text(f"{field['values'][-1]:.2f} °C")
    expect(page.locator("#node .limit")).to_have_text("Alarm below 19 °C")

    # A degree of latitude is 111 km.
    (x, south), (_, north) = find(page, "a")[1], find(page, "c")[1]
    bar = page.locator("#bar")
    expect(bar).to_contain_text("km")
    per_km = bar.bounding_box()["width"] / figure(bar.inner_text())
    assert (south - north) / per_km == pytest.approx(111.2, rel=0.02)
    # The surface is strong beside a sensor, and fainter far from all.
    corner = page.locator("#surface").bounding_box()
    near, far = page.locator("#surface").evaluate(
        """(canvas, [x, rows]) => {
            const { data } = canvas.getContext("2d").getImageData(x, 0, 1, canvas.height);
            return rows.map((y) => data[4 * Math.round(y) + 3]);
        }""",
        [x - corner["x"], [y - corner["y"] for y in (south - 12, (south + north) / 2)]],
    )
    assert near > 1.3 * far

    ahead = client.json("forecast", tick=39)["values"][-1][2]
    expect(page.locator("#node")).to_contain_text(f"In 60 min{ahead:.2f} °C")
    expect(page.locator("#node .forecast")).to_be_visible()

    page.get_by_label("Find a sensor").clear()
    page.get_by_label("List").check()
    expect(column(page, "state").first).to_have_text("Measured, too low")
    expect(column(page, "state").last).to_have_text("Place")
