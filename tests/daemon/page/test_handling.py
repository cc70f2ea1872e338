"""Searching, zooming, the keyboard and a phone, in a real browser."""

import math
import re

from playwright.sync_api import expect

from tests.daemon.page.looking import column, find, labels_on_the_map
from tests.support import pilot as fleet
from tests.support.waiting import wait_until

NAMES = ["Well-129", "Well-12", "Bedroom 2", "Bedroom", "Château d'eau", "old well-12"]


def middle(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_search_prefers_the_very_name_and_says_when_nothing_matches(open_site, visit):
    site = open_site(ids=NAMES, budget=3)
    site.play(0)
    page = visit(site.url)
    expect(page.locator("#status")).to_have_text("Live")
    search, opened = page.get_by_label("Find a sensor"), page.locator("#node h2 span")
    for typed, name in [
        ("well-12", "Well-12"),
        ("bedroom", "Bedroom"),
        ("  BEDROOM 2 ", "Bedroom 2"),
        ("chateau", "Château d'eau"),
        ("wéll-129", "Well-129"),
    ]:
        search.fill(typed)
        expect(opened).to_have_text(name)
        expect(page.locator("#details h3")).to_have_text(name)
    search.clear()
    search.press_sequentially("attic")
    expect(page.locator("#unfound")).to_have_text("No sensor has “attic” in its name.")
    expect(opened).to_be_hidden()
    page.get_by_label("List").check()
    search.fill(" chateau")
    expect(column(page, "name")).to_have_text(["Château d'eau"])
    expect(page.locator("#unfound")).to_be_empty()


def test_the_map_fills_a_laptop_and_zooming_keeps_the_node_that_was_found(open_site, visit):
    site = open_site("--bandwidth", 10, count=1000, budget=30)
    site.play(0)
    page = visit(site.url, width=1280, height=800)
    expect(page.locator("#status")).to_have_text("Live")
    assert page.evaluate("document.documentElement.scrollHeight") == 800
    assert find(page, "n0")[1][1] - find(page, "n999")[1][1] > 380

    for _ in range(4):
        page.get_by_label("Zoom in").click()
    stage = middle(page.locator("#map"))
    wait_until(lambda: math.dist(middle(page.locator("#pin")), stage) < 2, "it in the middle")
    expect(page.locator("#details h3")).to_have_text("n999")

    page.get_by_label("Show the whole network").click()
    expect(page.locator("#map")).not_to_have_class("zoomed")
    page.mouse.move(*stage)
    page.mouse.wheel(0, -400)
    expect(page.locator("#map")).to_have_class("zoomed")


def test_on_a_phone_names_and_the_card_stay_with_their_sensor(open_site, visit):
    site = open_site(ids=[f"station-{n}" for n in range(40)])
    site.play(0)
    page = visit(site.url, width=391, has_touch=True)
    expect(page.locator("#status")).to_have_text("Live")
    labels = labels_on_the_map(page, 390, 900)
    corner = page.locator("#map").bounding_box()
    places = page.evaluate("""async () => {
        const { nodes, size } = await (await fetch("page/network")).json();
        const bytes = Uint8Array.from(atob(nodes.points), (letter) => letter.charCodeAt(0));
        return [...new Float32Array(bytes.buffer)];
    }""")
    # Two known nodes give the map's scale and origin.
    (x0, y0), (x1, _) = (find(page, f"station-{n}")[1] for n in (0, 6))
    scale = (x1 - x0) / (places[12] - places[0])
    xs = [x0 - corner["x"] + scale * (x - places[0]) for x in places[0::2]]
    ys = [y0 - corner["y"] + scale * (y - places[1]) for y in places[1::2]]
    assert len(labels) > 5
    for text, x, y, half in labels:
        gaps = [
            math.hypot(max(0, abs(x - x2) - half), max(0, abs(y - y2) - 6))
            for x2, y2 in zip(xs, ys, strict=True)
        ]
        own = gaps.pop(int(text.removeprefix("station-")))
        assert own + 3 < min(gaps), text

    place = find(page, "station-8")[1]
    page.get_by_label("Find a sensor").clear()
    page.touchscreen.tap(*place)
    expect(page.locator("#node")).to_be_focused()
    for _ in range(2):
        page.get_by_label("Zoom in").tap()
    expect(page.locator("#map")).to_have_class("zoomed")
    expect(page.locator("#details h3")).to_have_text("station-8")

    page.get_by_label("List").tap()
    expect(column(page, "name")).to_have_count(40)
    before = "cell => getComputedStyle(cell, '::before').content"
    assert "Share sent" in column(page, "share").first.evaluate(before)
    assert "Battery" in column(page, "battery").first.evaluate(before)
    sides = page.locator("button:visible, .switch label:visible").evaluate_all(
        "all => all.map((each) => Math.min(each.offsetWidth, each.offsetHeight))"
    )
    assert min(sides) >= 40


def test_the_keyboard_keeps_its_sensor_and_a_reload_keeps_the_choices(
    broker, start_daemon, connect, visit
):
    daemon = start_daemon(broker, *fleet.OPTIONS, *fleet.TARGETS, *fleet.UNITS)
    pilot = fleet.Pilot(connect(broker), ["b", "c", "d"])
    pilot.play(4)
    page = visit(daemon.url + "/")
    expect(page.locator("#error")).to_contain_text(re.compile("target 0.3 °C.*target 3 %"))
    page.get_by_label("humidity").check()
    page.locator("#list thead .value").click()
    row = page.locator("#list tbody").get_by_role("button", name="b")
    row.focus()
    pilot.ids.reverse()  # which reverses the order of their values
    pilot.play(6, woken="bcd")
    expect(column(page, "name")).to_have_text(["d", "c", "b"])
    expect(row).to_be_focused()

    card = page.locator("#node")
    page.keyboard.press("Enter")
    expect(card).to_be_focused()
    page.keyboard.press("Escape")
    expect(card).to_be_hidden()
    expect(row).to_be_focused()

    page.keyboard.press("Enter")
    page.get_by_label("Day", exact=True).check()
    page.reload()
    expect(card.locator("h2 span")).to_have_text("b")
    expect(page.get_by_label("humidity")).to_be_checked()
    expect(page.get_by_label("Day", exact=True)).to_be_checked()


def test_one_wild_reading_does_not_flatten_a_chart_and_ages_are_round(
    broker, start_daemon, connect, visit
):
    daemon = start_daemon(broker, "--tick", "external", "--control", "none", "--target-error", 1)
    client = connect(broker)
    for tick in range(41):
        client.publish("tick", {"tick": tick, "seconds": 1, "time": fleet.START + 0.998 * tick})
        client.json("selection", tick=tick)
        values = {node: 20 + math.sin(tick / 5) for node in "abcd"}
        values |= {"a": -120} if tick == 35 else {}
        if tick < 40:
            client.publish("readings", {"tick": tick, "values": values})
    page = visit(daemon.url + "/#sensor=a")
    expect(page.locator("#node .beyond")).to_have_text("Off the scale: −120")
    expect(column(page, "last").first).to_have_text(re.compile(r"^\d+ s ago$"))
    page.evaluate("""() => {
        const pen = document.querySelector("#node canvas").getContext("2d");
        pen.fillText = (text) => (window.levels ??= []).push(text);
    }""")
    page.set_viewport_size({"width": 1100, "height": 900})
    texts = wait_until(lambda: page.evaluate("window.levels"), "the chart to be drawn again")
    levels = [float(text.replace("−", "-")) for text in texts if text[-1].isdigit()]
    assert 15 < min(levels) < max(levels) < 25
