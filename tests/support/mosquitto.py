"""A private Mosquitto on a free loopback port."""

import getpass
import signal
import subprocess

from tests.support.waiting import free_port, listening, require, wait_until


class Mosquitto:
    """`settings` are further lines of its configuration; the rest is as Mosquitto ships."""

    def __init__(self, folder, *settings, scheme="mqtt"):
        self.port = free_port()
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        self.process = None
        self._log = folder / f"mosquitto-{self.port}.log"
        self._config = folder / f"mosquitto-{self.port}.conf"
        lines = [
            f"user {getpass.getuser()}",
            "set_tcp_nodelay true",
            f"listener {self.port} 127.0.0.1",
        ]
        if not any(line.startswith("password_file") for line in settings):
            lines.append("allow_anonymous true")
        lines += settings
        self._ports = [int(line.split()[1]) for line in lines if line.startswith("listener ")]
        self._config.write_text("\n".join([*lines, ""]))

    @property
    def log(self):
        return self._log.read_text()

    def start(self):
        with self._log.open("ab") as log:
            command = [require("mosquitto"), "-c", self._config]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(
            lambda: self.process.poll() is not None or all(map(listening, self._ports)), "Mosquitto"
        )
        assert self.process.poll() is None, self.log
        return self

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)
