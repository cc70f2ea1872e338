"""A private Prometheus on a free loopback port."""

import json
import subprocess
import time
from urllib.parse import urlencode

from tests.support.daemon import fetch
from tests.support.waiting import free_port, require, wait_until


class PrometheusApi:
    def __init__(self, port):
        self.url = f"http://127.0.0.1:{port}"

    def wait_ready(self):
        wait_until(lambda: fetch(f"{self.url}/-/ready")[0] == 200, "Prometheus")

    def api(self, path, **parameters):
        status, text = fetch(f"{self.url}/api/v1/{path}?{urlencode(parameters)}")
        assert status == 200, f"{parameters}: {text}"
        return json.loads(text)["data"]

    def query(self, expression, over_time=False):
        """(labels, latest value) of each series. NaN counts as no data, as it does on a graph."""
        if over_time:
            now = time.time()
            data = self.api("query_range", query=expression, start=now - 30, end=now, step=1)
        else:
            data = self.api("query", query=expression)
        found = []
        for series in data["result"]:
            points = series["values"] if over_time else [series["value"]]
            if values := [float(value) for _, value in points if value != "NaN"]:
                found.append((series["metric"], values[-1]))
        return found

    def wait_for(self, expression, over_time=False):
        return wait_until(lambda: self.query(expression, over_time), f"data from {expression}", 60)


class Prometheus(PrometheusApi):
    """Scrapes these daemons twice a second. `job` overrides settings of the scrape job."""

    def __init__(self, folder, *daemons, **job):
        port = free_port()
        super().__init__(port)
        job = {
            "job_name": "gfs-stream",
            "scrape_interval": "500ms",
            "static_configs": [{"targets": [f"127.0.0.1:{daemon.port}" for daemon in daemons]}],
        } | job
        (folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
        command = [
            require("prometheus"),
            f"--config.file={folder / 'prometheus.yml'}",
            f"--storage.tsdb.path={folder / 'prometheus'}",
            f"--web.listen-address=127.0.0.1:{port}",
        ]
        with (folder / "prometheus.log").open("wb") as log:
            self.process = subprocess.Popen(command, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()


def promtool(*arguments):
    done = subprocess.run([require("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
