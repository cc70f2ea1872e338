"""Brokers other than Mosquitto, on free loopback ports."""

import os
import signal
import subprocess
import sys
from pathlib import Path

from tests.support.waiting import absent, free_port, listening, require, wait_until

_RABBITMQ = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")  # the one on the PATH switches user


class Server:
    def __init__(self, folder):
        self.folder, self.port, self._processes = folder, free_port(), []
        self.url = f"mqtt://127.0.0.1:{self.port}"

    def run(self, *command, port, env=None):
        log = self.folder / "log"
        with log.open("ab") as file:
            process = subprocess.Popen(
                command,
                stdout=file,
                stderr=file,
                cwd=self.folder,
                env=os.environ | (env or {}),
                start_new_session=True,
            )
        self._processes.append(process)
        wait_until(lambda: process.poll() is not None or listening(port), command[0], timeout=180)
        assert process.poll() is None, log.read_text()

    def kill(self):
        for process in self._processes:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()


def nats(server):
    (server.folder / "nats.conf").write_text(
        f'server_name: test\nlisten: "127.0.0.1:{free_port()}"\n'
        f'jetstream {{ store_dir: "{server.folder}" }}\n'
        f'mqtt {{ listen: "127.0.0.1:{server.port}" }}\n'
    )
    server.run(require("nats-server"), "-c", "nats.conf", port=server.port)


def amqtt(server):
    (server.folder / "amqtt.yaml").write_text(
        f"listeners: {{default: {{type: tcp, bind: '127.0.0.1:{server.port}'}}}}\n"
        "plugins: {amqtt.plugins.authentication.AnonymousAuthPlugin: {allow_anonymous: true}}\n"
    )
    main = "from amqtt.scripts.broker_script import main; main()"
    server.run(sys.executable, "-c", main, "-c", "amqtt.yaml", port=server.port)


def rabbitmq(server):
    if not _RABBITMQ.exists():
        absent("rabbitmq-server is not installed")
    folder, epmd, distribution = server.folder, free_port(), free_port()
    (folder / "plugins").write_text("[rabbitmq_mqtt].")
    (folder / "rabbitmq.conf").write_text(
        f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{server.port}\n"
    )
    env = {
        "HOME": str(folder),
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": str(epmd),
        "RABBITMQ_NODENAME": "test@localhost",
        "RABBITMQ_DIST_PORT": str(distribution),
        "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
        "RABBITMQ_CONF_ENV_FILE": str(folder / "none"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(folder / "data"),
        "RABBITMQ_LOG_BASE": str(folder / "logs"),
        # Its helper nodes listen too, so this goes to every Erlang that it starts.
        "ERL_FLAGS": "-kernel inet_dist_use_interface {127,0,0,1} +sbwt none +sbwtdio none",
    }
    server.run(require("epmd"), port=epmd, env=env)
    server.run(str(_RABBITMQ), port=server.port, env=env)
