"""What the live page costs the browser and the daemon: python -m benchmarks.page

Needs the `dev` extra, Chromium and Mosquitto.
"""

import argparse
import asyncio
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from gfs_stream.base.machine import one_blas_thread
from gfs_stream.base.types import Positions
from gfs_stream.daemon.app.live import RealClock
from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.core.metrics import Metrics
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.monitoring.monitor import Monitor
from gfs_stream.daemon.page.documents import Moment, Scene
from gfs_stream.daemon.page.logged import LoggedReadings
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.policy import Policy
from gfs_stream.model.field_model import FieldModel
from tests.support.browser import chromium
from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.grid import write_grid
from tests.support.mosquitto import Mosquitto

# The map is drawn in animation frames. Reading a pixel back makes Chromium finish painting.
_TIME_DRAWS = """
window.draws = [];
window.plainFrame = window.requestAnimationFrame.bind(window);
window.requestAnimationFrame = (draw) => plainFrame(() => {
  const start = performance.now();
  draw();
  document.getElementById("marks").getContext("2d").getImageData(0, 0, 1, 1);
  draws.push(performance.now() - start);
});
"""
_REDRAW = """async () => {
  draws.length = 0;
  for (let i = 0; i < 100; i++) {
    document.getElementById("zoom-fit").click();
    await new Promise(plainFrame);
  }
  return draws;
}"""
_PLAIN_CIRCLES = """(count) => Array.from({length: 20}, () => {
  const canvas = document.getElementById("dots").cloneNode();
  const pen = canvas.getContext("2d");
  const start = performance.now();
  for (let i = 0; i < count; i++) {
    pen.fillStyle = `rgb(${i % 256} 90 140)`;
    pen.beginPath();
    pen.arc(canvas.width * Math.random(), canvas.height * Math.random(), 2, 0, 2 * Math.PI);
    pen.fill();
  }
  pen.getImageData(0, 0, 1, 1);
  return performance.now() - start;
})"""


def in_the_browser(count: int, budget: int) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        truth = write_grid(folder / "nodes.csv", count=count)
        broker = Mosquitto(folder)
        stack.callback(broker.kill)
        broker.start()
        options = ["--graph", folder / "nodes.csv", "--budget", budget, "--bandwidth", 30]
        daemon = Daemon(folder, broker.url, *options, "--tick", "external", "--no-commands")
        stack.callback(daemon.kill)
        daemon.wait_ready(600)
        client = Client(broker)
        stack.callback(client.close)
        client.publish("availability", {"offline": list(truth)[::7]})
        for tick in range(2):
            values = {node: truth[node] for node in client.tick(tick)["nodes"]}
            client.publish("readings", {"tick": tick, "values": values})
        page = stack.enter_context(chromium()).new_page(viewport={"width": 1440, "height": 900})
        page.add_init_script(_TIME_DRAWS)
        page.goto(daemon.url)
        page.locator("#status", has_text="Live").wait_for()
        median, slow = np.percentile(page.evaluate(_REDRAW), [50, 95])
        plain = np.median(page.evaluate(_PLAIN_CIRCLES, count))
    print(
        f"Redrawing {count:,} nodes, {budget:,} selected: median {median:.1f} ms, p95 {slow:.1f} "
        f"ms. As many plain canvas circles take {plain / median:.1f} times as long."
    )


async def off_the_loop(work, *arguments):
    """The result, the seconds taken, and the longest that the event loop was kept waiting."""
    started, stall = time.perf_counter(), 0.0
    task = asyncio.ensure_future(asyncio.to_thread(work, *arguments))
    while not task.done():
        before = time.perf_counter()
        await asyncio.wait([task], timeout=0.001)
        stall = max(stall, time.perf_counter() - before)
    return task.result(), time.perf_counter() - started, stall


async def in_the_daemon(count: int, budget: int, located: bool) -> None:
    rng = np.random.default_rng(0)
    places = rng.uniform(size=(count, 2))
    factor = np.cos(places @ rng.normal(0, 4, (2, 20)) + rng.uniform(0, 2 * np.pi, 20))
    ids = tuple(map(str, range(count)))
    model = FieldModel("smooth", ids, factor, positions=Positions(places) if located else None)
    settings = Settings(broker=Broker("mqtt://unused.invalid"))
    setup = Setup(settings=settings, policy=Policy(budget), ids=ids, models={"": model})
    runtime = Runtime(setup, Background())
    controller, monitor = (
        runtime.controller,
        Monitor(runtime, Metrics(settings.network, (), RealClock()), {}.get),
    )
    selection = controller.open_tick(0)
    monitor.opened(selection, 0.0, None)
    controller.report(selection.nodes, factor[selection.nodes, 0] + rng.normal(0, 0.1, budget))
    monitor.closed(Batch(), {0: controller.close_tick()}, 0.0)
    scene, first, stall = await off_the_loop(Scene, monitor.view, "", LoggedReadings())
    frames = [await off_the_loop(scene.frame, Moment(monitor.view, None), "") for _ in range(20)]
    print(
        f"{count:,} nodes {'with' if located else 'without'} coordinates: first visit {first:.2f} "
        f"s, longest pause of the event loop {1000 * stall:.0f} ms; a frame is "
        f"{1000 * np.median([frame[1] for frame in frames]):.1f} ms and "
        f"{len(frames[0][0]) / 1000:.0f} kB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10_000, help="for the browser")
    parser.add_argument("--most-nodes", type=int, default=1_000_000, help="for the daemon")
    options = parser.parse_args()
    in_the_browser(options.nodes, budget=300)
    with one_blas_thread():
        for count in options.nodes, options.most_nodes:
            for located in True, False:
                asyncio.run(in_the_daemon(count, 50, located))


if __name__ == "__main__":
    main()
