"""The page in a real browser, with a real daemon and broker."""

import http.server
import itertools
import json
import re
import signal
import threading
import urllib.parse
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.daemon.page.looking import (
    answer,
    colour_at,
    column,
    figure,
    find,
    labels_on_the_map,
    legend,
)
from tests.support import pilot as fleet
from tests.support.waiting import wait_until

MARKUP = 'a <img src="x" onerror="document.title=1"> &amp; </script>'
RELEASED = {
    "network": "run name unit model budget count marks caption size tray edges nodes",
    "frame": "run version problem counts extras states selection field history",
}
RELEASED_MARKS = "wild added removed selected audit silent offline"


def test_the_page_shows_what_the_daemon_publishes(open_site, visit):
    site = open_site("--audit", 2, "--unit", "°C")
    page = visit(site.url)
    expect(page.locator("#waiting")).to_have_text("Waiting for the first tick")

    gone = site.play(0)["nodes"][0]
    site.client.json("field", tick=0)
    site.client.publish("availability", {"offline": [gone]})
    selection = site.play(1)
    field = site.client.json("field", tick=1)
    site.client.publish("truth", {"tick": 1, "values": list(site.truth.values())})
    true, estimated, audit = page.locator("#mse b").all()
    expect(true).not_to_have_text("–")
    expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator("#tick")).to_contain_text("Tick 1")

    errors = np.array(field["values"]) - list(site.truth.values())
    assert figure(true.inner_text()) == pytest.approx(np.mean(errors**2), rel=0.01)
    assert figure(estimated.inner_text()) == pytest.approx(field["estimated_mse"], rel=0.01)
    assert figure(audit.inner_text()) == pytest.approx(site.daemon.metric("gfs_audit_mse"), 0.01)
    expect(page.locator("#latency b").first).to_have_text(re.compile(r"[\d.]+ m?s"))
    expect(page.locator("#online dd").first).to_have_text("35")
    for mark, count in {"selected": 8, "audit": 2, "added": len(selection["added"])}.items():
        expect(legend(page, mark)).to_have_text(str(count))

    expect(find(page, gone)[0]).to_contain_text("just removed, offline")
    expect(find(page, selection["audit"][0])[0]).to_contain_text("audit")
    card, place = find(page, node := selection["added"][0])
    page.get_by_label("Find a sensor").clear()
    expect(card).to_be_hidden()
    page.mouse.move(*place)
    expect(card).to_contain_text(f"{node}Stateselected, just added")
    estimate, spread = (card.locator("p").nth(row).inner_text() for row in (1, 2))
    index = list(site.truth).index(node)
    assert figure(estimate) == pytest.approx(field["values"][index], rel=0.005)
    assert figure(spread.partition("±")[2]) == pytest.approx(1.96 * field["std"][index], rel=0.01)
    assert spread.startswith("95% band")
    assert estimate.endswith("°C")

    site.play(2)
    expect(answer(page, "error")).to_contain_text("°C")
    expect(page.locator("#error")).to_contain_text("Estimated RMS error")
    expect(answer(page, "learning")).to_have_text("Off")
    saved = site.daemon.metric("gfs_readings_saved_ratio")
    expect(answer(page, "saved")).to_have_text(f"{saved:.0%}")
    expect(answer(page, "needs")).to_have_text("1 of 36")
    expect(page.locator("#needs dt")).to_have_text("Sensors offline")
    expect(page.locator("#attention button")).to_contain_text(
        f"{gone}Missing since tick 1: it went offline. Its value is a stand-in."
    )
    expect(page.locator("#rms")).to_be_hidden()
    expect(page.locator("#list")).to_be_hidden()
    expect(page.locator("#selected")).to_contain_text("of a budget of 8")
    expect(page.locator("#quantities")).to_be_hidden()

    network, frame = (json.loads(site.daemon.get(f"/page/{name}")[1]) for name in RELEASED)
    assert network.keys() >= set(RELEASED["network"].split())
    assert frame.keys() >= set(RELEASED["frame"].split())
    assert network["marks"][:7] == RELEASED_MARKS.split()


def test_it_follows_an_autopilot_from_no_sensors_to_failing_ones(
    broker, start_daemon, connect, visit
):
    daemon = start_daemon(broker, *fleet.OPTIONS, *fleet.TARGETS, *fleet.UNITS)
    pilot = fleet.Pilot(connect(broker), [f"room{number}" for number in range(11)])
    page = visit(daemon.url + "/", timezone_id="UTC", locale="en-GB")
    expect(page.locator("#waiting")).to_contain_text("No sensors yet")
    expect(answer(page, "error")).to_have_text("Not known yet")

    pilot.play(3)
    expect(answer(page, "learning")).to_have_text("Still learning")
    expect(page.locator("#caption")).to_contain_text("In order of name")
    pilot.ids.append(MARKUP)
    pilot.play(3)
    place = find(page, MARKUP)[1]
    page.get_by_label("Find a sensor").clear()
    card = page.locator("#node")
    card.get_by_label("Close").click()
    expect(card).to_be_hidden()
    page.mouse.click(*place)
    expect(card.locator("h2 span")).to_have_text(MARKUP)

    pilot.play(64)
    expect(answer(page, "learning")).to_have_text("Learned")
    expect(page.locator("#caption")).to_contain_text("vary together")
    expect(answer(page, "error")).to_have_text(re.compile("(Within|At) target"))
    expect(page.locator("#mse")).to_be_hidden()
    error, *_, target = page.locator("#rms b").all()
    expect(target).to_have_text("0.3 °C")
    for place in error, page.locator("#error dd").last:
        wait_until(
            lambda place=place: (
                figure(place.inner_text())
                == pytest.approx(daemon.metric("gfs_recent_error", quantity="temperature"), 0.01)
            ),
            "the one error",
        )
    expect(answer(page, "needs")).to_have_text("1 sensor")
    expect(card).not_to_contain_text("Battery")
    expect(card).to_contain_text(re.compile(r"Next report(in \d|this tick|just made)"))

    # What the page is told of the past is what was sent and published, from before it joined too.
    query = urllib.parse.urlencode({"id": MARKUP, "quantity": "humidity"})
    past = json.loads(daemon.get(f"/page/node?{query}")[1])["past"][:69]
    sent = {tick: 3 * value for tick, value in pilot.sent[MARKUP].items() if 3 < tick < 69}
    assert {t["tick"]: t["reading"] for t in past[4:] if t["reading"]} == pytest.approx(sent)
    field = pilot.client.json("field/humidity", tick=68)
    assert (past[68]["value"], past[68]["std"]) == pytest.approx(
        (field["values"][-1], field["std"][-1])
    )
    assert past[2] == {"tick": 2, "time": fleet.START + 7200} | dict.fromkeys(
        ("reading", "value", "std")
    )
    strip = json.loads(daemon.get("/page/frame")[1])["strip"]
    for tick in strip["columns"][5:69]:
        expected = (str(int(tick["tick"] in pilot.sent[node])) for node in strip["ids"])
        assert tick["cells"] == "".join(expected)
    assert daemon.get("/page/node?id=nobody&quantity=nothing") == (200, "null")

    page.get_by_label("humidity").check()
    expect(page.locator("#scale")).to_contain_text("value, %")
    expect(card.locator("dd").first).to_contain_text("%")

    pilot.stuck, pilot.mute = {MARKUP}, {"room5"}
    pilot.play(75)
    expect(page.locator("#needs")).to_contain_text("1 failing, 1 missing, 1 low on battery")
    suspect, low, silent = page.locator("#attention button").all()
    expect(suspect).to_contain_text(re.compile(r"</script>.*stuck since \d Jan, \d\d:00"))
    expect(suspect).to_contain_text(
        re.compile(r"It read [\d.]+\s°C when the others implied [\d.]+\s°C.*value is a stand-in")
    )
    expect(silent).to_have_text(re.compile("room5Missing since .*: its report is overdue."))
    low.click()
    expect(card.locator("h2 span")).to_have_text("room0")
    expect(card).to_contain_text(re.compile(r"Battery\d+%under a day left"))
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    assert page.locator("img[onerror]").count() == 0

    pilot.mute = set(pilot.ids)
    pilot.play(16)
    expect(page.locator("#status")).to_have_text("No readings")
    expect(answer(page, "error")).to_have_text("Not known now")
    expect(answer(page, "saved")).to_have_text("Not known")
    pilot.mute = set(pilot.ids[1:])
    pilot.play(2)
    expect(answer(page, "error")).to_have_text("Not known yet")


def test_a_missed_target_is_shown_with_a_number_above_it(broker, start_daemon, connect, visit):
    targets = "--target-error", "temperature=0.01", "--target-error", "humidity=3"
    daemon = start_daemon(broker, *fleet.OPTIONS, *targets, "--budget", 2)
    fleet.Pilot(connect(broker), "abcdef").play(40)
    page = visit(daemon.url + "/")
    expect(answer(page, "error")).to_have_text("Target missed")
    assert figure(page.locator("#error dd").last.inner_text()) > 0.0105


def test_a_small_fleet_is_a_list_that_sorts_and_outlasts_a_restart(
    broker, start_daemon, connect, visit
):
    options = *fleet.OPTIONS, *fleet.TARGETS, *fleet.UNITS
    daemon = start_daemon(broker, *options)
    pilot = fleet.Pilot(connect(broker), ["room10", "room2", MARKUP, "Hall"])
    pilot.play(30)
    page = visit(daemon.url + "/")
    by_name = [MARKUP, "Hall", "room2", "room10"]
    expect(column(page, "name")).to_have_text(by_name)
    expect(page.locator("#map")).to_be_hidden()
    expect(page.locator("#strip li").last).to_have_text("room10")
    field = pilot.client.json("field", tick=29)
    shown = {
        node: f"{value:.2f} °C" + (f" ± {1.96 * std:.2f}" if std else "")
        for node, value, std in zip(pilot.ids, field["values"], field["std"], strict=True)
    }
    expect(column(page, "value")).to_have_text([shown[node] for node in by_name])
    expect(column(page, "battery")).to_have_text(["–", "–", "–", "46%"])

    for heading, order in [
        ("Value ± 95% band", pilot.ids),
        ("Value ± 95% band", pilot.ids[::-1]),
        *[("Battery", ["room10", *by_name[:3]])] * 2,  # what is unknown is last either way
    ]:
        page.locator("#list thead th", has_text=heading).click()
        expect(column(page, "name")).to_have_text(order)
    page.get_by_label("Find a sensor").fill("ROOM")
    expect(column(page, "name")).to_have_text(["room10", "room2"])
    page.get_by_label("Find a sensor").clear()

    assert daemon.stop() == 0
    daemon = start_daemon(broker, *options, "--http", f"127.0.0.1:{daemon.port}", ready=False)
    expect(page.locator("#status")).to_have_text("Waiting")
    pilot.mute = {"Hall"}
    pilot.play(3)
    expect(page.locator("#tick")).to_contain_text("Tick 32")
    hall = page.locator("#list tbody tr", has_text="Hall")
    expect(hall.locator(".last")).to_have_text(f"{32 - max(pilot.sent['Hall'])} h ago")
    hall.click()
    expect(page.locator("#node .logged")).to_be_visible()
    for span, first_tick in ("Day", 8), ("Week", 2):
        with page.expect_response(re.compile(f"span={span.lower()}")) as response:
            page.get_by_label(span, exact=True).check()
        story = response.value.json()
        logged = {(time - fleet.START) / fleet.SECONDS: value for time, value in story["logged"]}
        sent = {tick: value for tick, value in pilot.sent["Hall"].items() if tick >= first_tick}
        assert {tick: value for tick, value in logged.items() if tick >= 2} == sent
        assert [past["tick"] for past in story["past"]][:2] == [30, 31]
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 340
    page.locator("#list thead .name").click()
    expect(column(page, "name")).to_have_text(by_name)


def test_on_change_shows_the_threshold_and_the_known_range(broker, start_daemon, connect, visit):
    daemon = start_daemon(broker, "--tick", "external", "--control", "change", "--target-error", 1)
    client = connect(broker)
    for tick in range(8):
        client.publish("tick", {"tick": tick, "seconds": 60, "time": fleet.START + 60 * tick})
        client.json("selection", tick=tick)
        if tick < 4:
            client.publish("readings", {"tick": tick, "values": {"a": 20, "b": 25}})
    change = client.json("nodes/a/threshold")["change"]
    page = visit(daemon.url + "/")
    expect(answer(page, "threshold")).to_have_text(f"{change:.3g}")
    state = column(page, "state").first
    expect(state).to_contain_text("Quiet · within")
    known = state.inner_text().partition("within ")[2]
    bounds = [float(bound) for bound in known.split(" to ")]
    assert bounds == pytest.approx([20 - change, 20 + change], abs=0.051)
    expect(column(page, "last").first).to_have_text("4 min ago")
    column(page, "name").first.click()
    expect(page.locator("#node")).to_contain_text(f"Known range{known}")
    expect(page.locator("#node .bounds")).to_be_visible()


def test_shadow_mode_says_what_reporting_on_change_would_save(broker, start_daemon, connect, visit):
    daemon = start_daemon(broker, "--tick", "external", *fleet.TARGETS, "--no-commands")
    fleet.Pilot(connect(broker), "abc").play(20, woken="abc")
    page = visit(daemon.url + "/")
    expect(page.locator("#tick")).to_contain_text("Tick 19")
    expect(page.locator("#saved dt")).to_have_text("Readings it would save")
    share = daemon.metric("gfs_saved_on_change_ratio")
    expect(page.locator("#saved")).to_contain_text(f"Reporting on change would save {share:.0%}")


def test_nodes_are_drawn_in_place_and_in_the_colours_of_the_scale(open_site, visit):
    site = open_site()
    selected = site.play(0)["nodes"]
    field = site.client.json("field", tick=0)
    page = visit(site.url)
    expect(page.locator("#status")).to_have_text("Live")

    def brightness(node):
        return sum(colour_at(page, find(page, node)[1])[:2])

    # n5 is the grid's south-east corner and its warmest node; n30 is the opposite.
    (east, south), (west, north) = find(page, "n5")[1], find(page, "n30")[1]
    assert east > west + 250
    assert south > north + 250
    assert brightness("n5") > brightness("n14") > brightness("n30")

    page.get_by_label("Uncertainty").check()
    expect(page.locator("#scale")).to_contain_text("± (95%)")
    vaguest = list(site.truth)[np.argmax(field["std"])]
    assert brightness(selected[0]) > brightness(vaguest)
    page.emulate_media(color_scheme="dark")
    wait_until(lambda: brightness(selected[0]) < brightness(vaguest), "the dark colours")
    assert max(colour_at(page, (3, 3))) < 40

    marks = page.locator("#marks")
    ink = "canvas => canvas.toDataURL() !== canvas.cloneNode().toDataURL()"
    assert marks.evaluate(ink)
    for mark in ("selected", "added"):
        page.locator(f"[data-mark={mark}]").click()
    wait_until(lambda: not marks.evaluate(ink), "the marks to go")

    x, y = find(page, "n14")[1]
    page.get_by_label("Find a sensor").clear()
    page.mouse.move(x, y)
    page.mouse.wheel(0, -400)
    expect(page.locator("#map")).to_have_class("zoomed")
    page.mouse.down()
    page.mouse.move(x + 60, y + 40, steps=3)
    page.mouse.up()
    expect(page.locator("#details h3")).to_have_text("n14")


@pytest.mark.parametrize("width", [340, 1200])
def test_no_label_on_the_map_overprints_another(open_site, visit, width):
    site = open_site("--discover", "--learn", ids=[f"sensor-{n}" for n in range(16)], budget=4)
    for tick in range(3):
        site.client.tick(tick)
        site.client.publish("readings", {"tick": tick, "values": {"newcomer": 20, "another": 21}})
    page = visit(site.url, width=width + 1)
    expect(page.locator("#summary")).to_contain_text("18 sensors")
    labels = labels_on_the_map(page, width, 880)
    assert {"Position unknown", "sensor-0"} <= {text for text, *_ in labels}
    for (first, x, y, half), (second, x2, y2, half2) in itertools.combinations(labels, 2):
        assert abs(x - x2) >= half + half2 or abs(y - y2) >= 11, (first, second)


def test_silent_and_wild_nodes_are_marked_and_a_lack_of_readings_is_said(open_site, visit):
    site = open_site("--silent-ticks", 2, count=100, budget=30)
    page = visit(site.url)
    for tick in range(6):
        quiet, liar, *_ = site.play(tick)["nodes"]
    site.play(6, **{liar: 1e4})
    expect(legend(page, "wild")).to_have_text("1")
    expect(find(page, liar)[0]).to_contain_text("wild")
    for tick in range(7, 11):
        site.play(tick, mute=[quiet])
    expect(find(page, quiet)[0]).to_contain_text("silent")
    for tick in range(11, 14):
        site.client.tick(tick)
    expect(page.get_by_role("alert")).to_contain_text("No selected node has reported since tick 10")


def test_markup_stays_text_and_fits_a_phone(open_site, visit):
    name = "<b onclick='x'>" + "long" * 30
    site = open_site("--unit", "<i>", ids=[MARKUP, *"abcdefgh"], name=name, budget=4)
    site.play(0)
    page = visit(site.url, width=340, has_touch=True)
    expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator("h1")).to_have_text(name)
    card, place = find(page, MARKUP)
    page.get_by_label("Find a sensor").clear()
    page.touchscreen.tap(*place)
    expect(card).to_contain_text(MARKUP)
    expect(card).to_contain_text("<i>")
    assert page.title() == f"{name} · gfs-stream"
    assert page.locator("h1 *, h3 *, i, img[onerror]").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 340


def test_it_says_when_the_broker_or_the_daemon_is_gone_and_follows_a_restart(
    open_site, broker, start_daemon, visit, tmp_path
):
    site = open_site()
    site.play(0)
    page = visit(site.url)
    status, alert = page.locator("#status"), page.get_by_role("alert")
    expect(status).to_have_text("Live")
    broker.kill()
    expect(alert).to_contain_text(re.compile("not ready: .*broker"))
    expect(answer(page, "error")).to_have_text("Not known now")
    broker.start()
    expect(status).to_have_text("Live")
    expect(alert).to_be_hidden()

    site.daemon.process.send_signal(signal.SIGSTOP)
    expect(status).to_have_text("Daemon gone")
    site.daemon.process.send_signal(signal.SIGCONT)
    expect(status).to_have_text("Live")
    assert site.daemon.stop() == 0
    expect(status).to_have_text("Daemon gone")

    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,c\n")
    options = ["--graph", tmp_path / "edges.csv", "--budget", 1, "--network", "next"]
    start_daemon(broker, *options, "--http", f"127.0.0.1:{site.daemon.port}", ready=False)
    expect(page.locator("h1")).to_have_text("next")
    expect(page.locator("#caption")).to_contain_text("Computed layout")
    find(page, "c")


def test_it_works_behind_a_path_prefix_with_a_strict_policy(open_site, visit, request):
    site = open_site(ids=["only"], budget=1)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    class Proxy(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            with direct.open(site.url + self.path.removeprefix("/site/7/")) as answer:
                self.send_response_only(answer.status)
                for header in answer.headers.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(answer.read())

    proxy = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
    threading.Thread(target=proxy.serve_forever, daemon=True).start()
    request.addfinalizer(proxy.server_close)
    request.addfinalizer(proxy.shutdown)
    site.play(0)
    page = visit(f"http://127.0.0.1:{proxy.server_port}/site/7/")
    expect(page.locator("#status")).to_have_text("Live")
    expect(find(page, "only")[0]).to_contain_text("Value")
    policy = page.reload().headers["content-security-policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy
    assert page.request.post(site.url).status == 405
    page.close()


def test_a_large_network_is_thinned_but_keeps_every_selected_node(open_site, visit):
    site = open_site("--no-commands", "--bandwidth", 4, count=30_000, budget=12)
    selected = site.play(0)["nodes"]
    values = dict(zip(site.truth, site.client.json("field", tick=0)["values"], strict=True))
    page = visit(site.url)
    expect(page.locator("#status")).to_have_text("Live")
    thinned = r"20,000 of the 30,000 nodes are drawn, and [1-9]\d* more"
    expect(page.locator("#caption")).to_contain_text(re.compile(thinned))
    expect(page.locator("#online dd").first).to_have_text("30,000")
    for node in selected:
        state, estimate = find(page, node)[0].locator("p").all_inner_texts()[:2]
        assert "just added" in state
        assert figure(estimate) == pytest.approx(values[node], rel=0.005)
    drawn = json.loads(site.daemon.get("/page/network")[1])["nodes"]["ids"]
    undrawn = max(values.keys() - {*drawn, *selected}, key=lambda node: (len(node), node))
    page.get_by_label("Find a sensor").fill(undrawn)
    expect(page.locator("#node h2 span")).to_have_text(undrawn)
    assert figure(answer(page, "node").inner_text()) == pytest.approx(values[undrawn], rel=0.005)
