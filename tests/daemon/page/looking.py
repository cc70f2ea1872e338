"""Ways to read the live page."""

import io
import re

from PIL import Image
from playwright.sync_api import expect

from tests.support.waiting import wait_until


def find(page, node):
    """A node's card, and where the node is on the screen."""
    if page.locator("#views").is_visible():
        page.get_by_label("Map", exact=True).check()
    page.get_by_label("Find a sensor").fill(node)
    expect(page.locator("#details h3")).to_have_text(node)
    box = page.locator("#halo").bounding_box()
    return page.locator("#details"), (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


def colour_at(page, place):
    clip = {"x": round(place[0]), "y": round(place[1]), "width": 1, "height": 1}
    return Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB").getpixel((0, 0))


def figure(text):
    return float(re.search(r"[\d.]+(e-?\d+)?", text.replace(",", ""))[0])


def answer(page, question):
    return page.locator(f"#{question} dd").first


def legend(page, mark):
    return page.locator(f"[data-mark={mark}] span")


def column(page, name):
    return page.locator(f"#list tbody .{name}")


def labels_on_the_map(page, width, height):
    """Each as (text, x, y, half its width), once the window has this new size."""
    page.evaluate("""() => {
        const pen = document.getElementById("edges").getContext("2d");
        pen.clearRect = () => (window.labels = []);
        pen.fillText = (text, x, y) => labels.push([text, x, y, pen.measureText(text).width / 2]);
    }""")
    page.set_viewport_size({"width": width, "height": height})
    return wait_until(lambda: page.evaluate("window.labels"), "the map to be drawn again")
