"""An operator's first month, on one running daemon."""

import json
import signal
from dataclasses import replace

import numpy as np

from gfs_stream import fit_model, save_model
from tests.support.waiting import wait_until
from tests.support.weather import first, logged, row_of, wait_logged, weather

PAST = 300
CONFIGURATION = """
graph = "nodes.csv"
model = {temperature = "temperature.model", humidity = "humidity.model"}
unit = ["temperature=°C", "humidity=%"]
tick = "external"
home-assistant = true
node-metrics = 20
"""


class Month:
    """Twelve sensors in the models, of which the last two have no humidity, and one to come."""

    def __init__(self, folder):
        self.folder, self.tick, self.names, self.faults = folder, PAST - 1, {}, {}
        self.place, temperature = weather(13, 600)
        humidity = weather(10, 600, seed=1)[1]
        self.truth = {
            "temperature": temperature,
            "humidity": replace(humidity, values=4 * humidity.values),
        }
        for name, readings in self.truth.items():
            save_model(fit_model(first(readings, PAST, 12)), folder / f"{name}.model")
        self.write(temperature.ids[:12], "budget = 4")

    def write(self, ids, options):
        places = dict(
            zip(self.place.network.ids, self.place.network.positions.coordinates, strict=True)
        )
        rows = [f"{name},{places[name][0]},{places[name][1]}" for name in ids]
        (self.folder / "nodes.csv").write_text("\n".join(["id,x,y", *rows]))
        (self.folder / "gfs.toml").write_text(CONFIGURATION + options, encoding="utf-8")

    def reload(self, ids, options, result="taken"):
        before = self.daemon.metric("gfs_reloads_total", result=result)
        self.write(ids, options)
        self.daemon.process.send_signal(signal.SIGHUP)
        self.daemon.wait_metric("gfs_reloads_total", before + 1, result=result)

    def play(self, count=1):
        """Returns the last selection."""
        for _ in range(count):
            self.tick += 1
            asked = self.client.tick(self.tick)["nodes"]
            for quantity, readings in self.truth.items():
                row = row_of(readings, self.tick) | self.faults.get(quantity, {})
                values = {self.names.get(n, n): x for n, x in row.items() if n in asked}
                self.client.publish(f"readings/{quantity}", {"values": values}, wait=False)
        return asked

    def field(self, quantity):
        """Of the tick before the last, which is surely over."""
        return self.client.json(f"field/{quantity}", tick=self.tick - 1)

    def entities(self):
        topics = [topic for topic in list(self.client.heard) if topic.startswith("homeassistant/")]
        latest = [self.client.last(f"/{topic}") for topic in topics]
        configs = [json.loads(config) for config in latest if b"/estimate" in config]
        return {config["name"]: config["unit_of_measurement"] for config in configs}


def test_every_chore_is_done_without_losing_a_tick(tmp_path, broker, start_daemon, connect):
    month = Month(tmp_path)
    month.client = client = connect(broker, listen=["#", "/homeassistant/#"])
    month.daemon = daemon = start_daemon(broker, "--config", tmp_path / "gfs.toml")
    ids = list(month.place.network.ids)

    # Two quantities, under one schedule.
    assert len(month.play(15)) == 4
    assert month.field("temperature") == client.json("field", tick=month.tick - 1)
    assert month.field("humidity")["values"][10:] == [None, None]
    for quantity, readings in month.truth.items():
        errors = month.field(quantity)["values"][:10] - readings.values[month.tick - 1, :10]
        assert np.sqrt(np.mean(errors**2)) < 0.5 * readings.values.std(axis=0).mean()
        assert daemon.metric("gfs_estimated_mse", quantity=quantity) > 0
    wait_until(lambda: month.entities().get("n0 humidity") == "%")
    assert month.entities()["n0 temperature"] == "°C"

    # Another budget keeps the filter and the duties, and a bad file changes nothing.
    duty, error = (
        daemon.metric("gfs_node_duty", node="n0"),
        month.field("temperature")["estimated_mse"],
    )
    month.reload(ids[:12], "budget = 5")
    assert len(month.play(2)) == 5
    assert month.field("temperature")["estimated_mse"] < 1.5 * error
    assert abs(daemon.metric("gfs_node_duty", node="n0") - duty) < 0.15
    for options, cause in [
        ("budget = 0", "budget in"),
        ("budget = [", "not valid TOML"),
        ("budget = 2\nalias = 'x=nobody'", "'nobody' is not in the network"),
        ("budget = 2\nnetwork = 'other'", "needs a restart"),
        (
            "budget = 2\n[[devices]]\nnodes = ['n1O']\ncontrol = 'none'",
            "'n1O' is not in the network",
        ),
    ]:
        month.reload(ids[:12], options, "refused")
        assert cause in logged(daemon, "error")[-1]["event"]
        assert len(month.play()) == 5

    # A node that the models lack is taken in, and a sleeping one that is removed is released.
    gone = min(set(ids[1:10]) - set(month.play()))
    ids.remove(gone)
    month.reload(ids, "budget = 5")
    assert sum("n12" in month.play() for _ in range(12))
    assert client.json("nodes")["nodes"] == ids
    assert (
        abs(
            month.field("temperature")["values"][-1]
            - month.truth["temperature"].values[month.tick - 1, 12]
        )
        < 2
    )
    wait_until(lambda: client.all(f"nodes/{gone}/command")[-2:] == [b"sample", b""])
    wait_until(lambda: "n12 temperature" in month.entities())
    wait_until(lambda: f"{gone} temperature" not in month.entities())

    # A replacement takes its predecessor's place, and then sticks.
    month.reload(ids, "budget = 12\nalias = {spare = 'n0'}\nexclude = 'n11'")
    wait_logged(daemon, "The budget exceeds the 11 nodes")
    month.names = {"n0": "spare"}
    month.play(2)
    assert month.field("temperature")["samples"] == 11 and client.json("nodes")["nodes"] == ids
    wait_until(lambda: client.last("nodes/spare/command") == b"sample")
    month.faults = {"temperature": {"n0": row_of(month.truth["temperature"], month.tick)["n0"]}}
    while month.field("temperature")["suspect"] != ["n0"]:
        month.play()
    assert month.field("humidity")["suspect"] == []
    line = wait_logged(daemon, "A sensor is suspect")
    assert (line["node"], line["quantity"]) == ("n0", "temperature")
    daemon.wait_metric("gfs_suspect", 1, node="n0", reason=line["reason"])

    # Targets in the place of the budget, with no restart for the state folder.
    month.reload(ids, "target-error = {temperature = 1, humidity = 4}\nalias = 'spare=n0'")
    month.play(3)
    assert daemon.metric("gfs_target_error", quantity="humidity") == 4
    assert daemon.metric("gfs_budget") is None

    for quantity in month.truth:
        month.field(quantity)
        ticks = {json.loads(payload)["tick"] for payload in client.all(f"field/{quantity}")}
        assert ticks >= set(range(PAST, month.tick))
    assert daemon.metric("gfs_broker_connections_total") == 1
    assert daemon.stop() == 0 and "Traceback" not in daemon.log
    assert (tmp_path / "state" / "gfs-stream" / "default" / "filter").exists()
