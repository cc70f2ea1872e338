"""What a demo plays on: an embedded broker and a daemon, on loopback."""

import asyncio
import logging
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Network
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.devices.wire.topics import Topics
from gfs_stream.network import write_network

NETWORK = "demo"
_HOST = "127.0.0.1"
_STOP_SECONDS = 5


@dataclass(frozen=True)
class Ports:
    """0 stands for any free one."""

    mqtt: int
    http: int


@dataclass(frozen=True)
class Stage:
    broker: Broker
    addresses: str  # print them only after the first tick: a link that is printed should work


@asynccontextmanager
async def staged(
    ports: Ports, *arguments: str, graph: Network | None = None
) -> AsyncIterator[Stage]:
    """The daemon gets `arguments`, and works in a temporary folder."""
    mqtt_port, http_port = _free_ports({"--mqtt-port": ports.mqtt, "--http-port": ports.http})
    broker = Broker(f"mqtt://{_HOST}:{mqtt_port}")
    http = f"{_HOST}:{http_port}"
    arguments += ("--tick=external", f"--broker={broker}", f"--network={NETWORK}")
    arguments += ("--mqtt-version=3.1.1", f"--http={http}")
    with TemporaryDirectory(prefix="gfs-demo-") as name:
        folder = Path(name)
        if graph is not None:
            write_network(graph, folder / "network.npz")
            arguments += ("--graph=network.npz",)
        async with _embedded_broker(mqtt_port), _daemon(arguments, folder):
            yield Stage(
                broker,
                f"Live page  http://{http}/\n"
                f"Metrics    http://{http}/metrics\n"
                f"Listen in  mosquitto_sub -h {_HOST} -p {mqtt_port} "
                f"-t {Topics(NETWORK).summary}\n",
            )


def _free_ports(by_option: dict[str, int]) -> list[int]:
    ports = []
    with ExitStack() as stack:
        for option, port in by_option.items():
            try:
                server = stack.enter_context(socket.create_server((_HOST, port)))
            except OSError as error:
                cause = os.strerror(error.errno or 0)
                raise InputError(f"{option}: cannot listen on {_HOST}:{port}: {cause}") from None
            ports.append(server.getsockname()[1])
    return ports


@asynccontextmanager
async def _embedded_broker(port: int) -> AsyncIterator[None]:
    try:
        import amqtt.broker
    except ImportError:
        raise InputError(
            "the demo needs its embedded broker: pip install 'gfs-stream[demo]'"
        ) from None

    # It logs a warning or a traceback for every client that leaves.
    for logger in ("amqtt", "transitions"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)

    class EmbeddedBroker(amqtt.broker.Broker):  # type: ignore[misc]
        """amqtt sends a new client the retained messages of everyone else's filters."""

        async def _publish_retained_messages_for_subscription(
            self, subscription: tuple[str, int], session: Any
        ) -> None:
            if any(holder is session for holder, _ in self._subscriptions.get(subscription[0], ())):
                await super()._publish_retained_messages_for_subscription(subscription, session)

    broker = EmbeddedBroker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{_HOST}:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    await broker.start()
    try:
        yield
    finally:
        with suppress(TimeoutError):
            async with asyncio.timeout(_STOP_SECONDS):
                await broker.shutdown()


@asynccontextmanager
async def _daemon(arguments: tuple[str, ...], folder: Path) -> AsyncIterator[None]:
    """Run the daemon for as long as the block lasts; end the block if the daemon ends first."""
    log_file = folder / "daemon.log"
    # The user's GFS_ variables describe their own network and broker, not this one.
    environment = {name: text for name, text in os.environ.items() if not name.startswith("GFS_")}
    with log_file.open("wb") as log:
        process = subprocess.Popen(  # noqa: ASYNC220 (no await between the start and the `try`)
            [sys.executable, "-m", "gfs_sim.tethered", str(folder), "run", *arguments],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
        )

    async def watch() -> None:
        while process.poll() is None:  # noqa: ASYNC110 (a Popen has no event to wait on)
            await asyncio.sleep(0.05)

    ended = asyncio.create_task(watch())
    try:
        async with asyncio.timeout(None) as block:
            ended.add_done_callback(end_block := lambda _: block.reschedule(0))
            try:
                yield
            finally:
                ended.remove_done_callback(end_block)
    except TimeoutError:
        last_words = log_file.read_text(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(
            f"the daemon ended with status {process.returncode}; its log ends: {last_words}"
        ) from None
    finally:
        # The broker shares this loop, and must keep serving while the daemon says goodbye.
        process.terminate()
        try:
            await asyncio.wait([ended], timeout=_STOP_SECONDS)
        finally:
            process.kill()
            process.communicate()
