"""The daemon as a process of its own, seen only from outside."""

import os
import subprocess
import sys
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import free_port, wait_until

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url):
    """The status and the text; status 0 if nothing answers."""
    try:
        with _DIRECT.open(url, timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError as error:
        return 0, str(error)


class Daemon:
    def __init__(self, folder, broker_url, *arguments, env=None):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self._log = folder / f"daemon-{self.port}.log"
        command = [sys.executable, "-m", "gfs_stream", "run", "--broker", broker_url]
        command += ["--http", f"127.0.0.1:{self.port}", *map(str, arguments)]
        env = os.environ | {"XDG_STATE_HOME": str(folder / "state")} | (env or {})
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(command, stderr=log, env=env)

    @property
    def log(self):
        return self._log.read_text()

    def get(self, path):
        return fetch(self.url + path)

    def wait_ready(self, timeout=60):
        def ready():
            assert self.process.poll() is None, self.log
            return self.get("/readyz")[0] == 200

        wait_until(ready, "/readyz", timeout)
        return self

    def wait_unready(self, reason=""):
        def unready():
            status, text = self.get("/readyz")
            return status == 503 and reason in text

        wait_until(unready, f"/readyz to say {reason!r}")

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the matching series, or None if there is none."""
        values = [
            sample.value
            for sample in self.samples()
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def wait_metric(self, name, value, **labels):
        try:
            wait_until(lambda: self.metric(name, **labels) == value)
        except AssertionError:
            found = self.metric(name, **labels)
            raise AssertionError(f"{name}{labels} is {found}, not {value}\n{self.log}") from None

    def stop(self):
        """SIGTERM; returns the exit code."""
        self.process.terminate()
        return self.process.wait(20)

    def kill(self):
        self.process.kill()
        self.process.wait()
