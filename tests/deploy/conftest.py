"""Runs what the deploy files say as plain processes, with other addresses, ports and paths."""

import os
import re
import subprocess
import sysconfig
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest
import trustme

from tests.support.daemon import fetch
from tests.support.waiting import free_port, listening, require, wait_until

_ADDRESS = re.compile(r"\b(?:0\.0\.0\.0|127\.0\.0\.1|mosquitto|daemon):(\d+)")
_LISTENER = re.compile(r"^listener (\d+).*", re.MULTILINE)
_PATH = re.compile(r"(?<![^\s=])/(?:etc|data|var|mosquitto|prometheus)\b")


class Machine:
    """`root` stands for /, and `ports` maps each port of the files to a free one on loopback."""

    def __init__(self, root):
        self.root, self.ports = root, defaultdict(free_port)
        self.processes = []

    def localised(self, text):
        text = _ADDRESS.sub(lambda match: f"127.0.0.1:{self.ports[int(match[1])]}", text)
        text = _LISTENER.sub(lambda match: f"listener {self.ports[int(match[1])]} 127.0.0.1", text)
        # An address that the patterns missed must stop the test before anything uses it.
        for host, port in re.findall(r"([\w.-]*):(\d+)\b", re.sub(r"#.*", "", text)):
            assert host == "127.0.0.1" and int(port) in self.ports.values(), f"{host}:{port}"
        return _PATH.sub(lambda match: f"{self.root}{match[0]}", text)

    def path(self, name):
        """Where a file goes; its folder is made."""
        path = self.root / name.lstrip("/")
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def volume(self, name):
        self.path(name).mkdir(exist_ok=True)
        self.path(name).chmod(0o777)

    def install(self, source, name):
        self.path(name).write_text(self.localised(source.read_text(encoding="utf-8")))

    def start(self, program, *arguments, env=None):
        own = Path(sysconfig.get_path("scripts"), program)
        command = [own if own.exists() else require(program), *map(self.localised, arguments)]
        with (self.root / "log").open("ab") as log:
            process = subprocess.Popen(
                command, stdout=log, stderr=log, env=os.environ | (env or {}), cwd=self.root
            )
        self.processes.append(process)
        return process

    @property
    def log(self):
        return (self.root / "log").read_text()

    def get(self, port, path):
        return fetch(f"http://127.0.0.1:{self.ports[port]}{path}")

    def wait(self, condition, what):
        def holds():
            assert not any(process.poll() for process in self.processes), self.log
            return condition()

        return wait_until(holds, what, 60)

    def wait_ready(self):
        self.wait(lambda: self.get(9108, "/readyz")[0] == 200, "the daemon")


@pytest.fixture
def machine():
    # Not tmp_path: a Mosquitto started by root becomes another user, who cannot enter that.
    with tempfile.TemporaryDirectory(prefix="gfs-") as root:
        Path(root).chmod(0o755)
        machine = Machine(Path(root))
        yield machine
        for process in machine.processes:
            process.kill()
            process.wait()


@pytest.fixture
def deploy():
    return Path(__file__).parents[2] / "deploy"


@pytest.fixture
def site_broker(machine, deploy):
    """Mosquitto on site.conf and the example ACL. A user's password is `<user>-secret`."""
    machine.install(deploy / "mosquitto/site.conf", "/etc/mosquitto/site.conf")
    machine.path("/etc/mosquitto/acl").write_bytes((deploy / "mosquitto/acl").read_bytes())
    passwords = machine.path("/etc/mosquitto/passwords")
    users = ("gfs-stream", "gateway", "viewer", "n0", "n1")
    passwords.write_text("".join(f"{user}:{user}-secret\n" for user in users))
    subprocess.run([require("mosquitto_passwd"), "-U", passwords], check=True)
    passwords.chmod(0o644)

    authority = trustme.CA()
    authority.cert_pem.write_to_path(machine.path("/etc/ca.pem"))
    server = authority.issue_cert("127.0.0.1")
    server.cert_chain_pems[0].write_to_path(machine.path("/etc/mosquitto/certs/server.pem"))
    server.private_key_pem.write_to_path(machine.path("/etc/mosquitto/certs/server.key"))

    process = machine.start("mosquitto", "-c", "/etc/mosquitto/site.conf")
    process.port = machine.ports[1883]
    process.url = f"mqtt://127.0.0.1:{process.port}"
    machine.wait(lambda: listening(process.port) and listening(machine.ports[8883]), "Mosquitto")
    return process
