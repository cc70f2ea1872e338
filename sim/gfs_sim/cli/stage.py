"""The whole system in one command: an embedded broker, the daemon and a simulated network."""

import asyncio
import logging
import os
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np

from gfs_sim.cli.display import print_tick
from gfs_sim.paper.scenario import Conditions, paper_world
from gfs_sim.player.player import Playback, play
from gfs_sim.player.results import TickResult, Totals
from gfs_sim.world.graphs import generate
from gfs_stream.base.errors import InputError
from gfs_stream.daemon.mqtt.broker import Broker
from gfs_stream.devices.topics import Topics
from gfs_stream.network import write_network

# The paper's settings for its experiment with changing availability.
_NODES = 1000
_BANDWIDTH = 50
_BUDGET = 150
_MAX_EXCHANGES = 50
_CONDITIONS = Conditions(p0=0.8, epsilon=0.02)

_HOST = "127.0.0.1"
_NETWORK = "demo"
_STOP_SECONDS = 5


async def run_demo(ticks: int | None, period: float, seed: int, totals: Totals) -> None:
    """Print the addresses and then each tick, adding to `totals`, until done or cancelled."""
    graph_rng, world_rng = np.random.default_rng(seed).spawn(2)
    sensors = generate("sensor", _NODES, graph_rng)
    mqtt_port, http_port = _free_ports(2)
    broker = Broker(f"mqtt://{_HOST}:{mqtt_port}")

    def on_tick(result: TickResult) -> None:
        if result.tick == 1:  # not sooner: a link that is printed should work
            _print_addresses(mqtt_port, http_port)
        totals.add(result)
        print_tick(result)

    with TemporaryDirectory(prefix="gfs-demo-") as name:
        folder = Path(name)
        write_network(sensors, folder / "network.npz")
        options = {
            "graph": "network.npz",
            "bandwidth": _BANDWIDTH,
            "budget": _BUDGET,
            "max-exchanges": _MAX_EXCHANGES,
            "tick": "external",
            "broker": broker,
            "network": _NETWORK,
            "mqtt-version": "3.1.1",
            "http": f"{_HOST}:{http_port}",
        }
        arguments = [f"--{option}={value}" for option, value in options.items()]
        async with _embedded_broker(mqtt_port), _daemon([*arguments, "--no-commands"], folder):
            world = paper_world(sensors, _BANDWIDTH, _CONDITIONS, world_rng)
            await play(world, broker, _NETWORK, Playback(ticks, period=period), on_tick)


def _print_addresses(mqtt_port: int, http_port: int) -> None:
    click.echo(
        f"Live page  http://{_HOST}:{http_port}/\n"
        f"Metrics    http://{_HOST}:{http_port}/metrics\n"
        f"Listen in  mosquitto_sub -h {_HOST} -p {mqtt_port} -t {Topics(_NETWORK).summary}\n\n"
        f"{_BUDGET} of {_NODES:,} sensors are awake, and {_CONDITIONS.epsilon:.0%} go or come "
        "back each tick. Ctrl-C stops.\n"
    )


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((_HOST, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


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
async def _daemon(arguments: list[str], folder: Path) -> AsyncIterator[None]:
    """Run the daemon for as long as the block lasts; end the block if the daemon ends first."""
    log_file = folder / "daemon.log"
    # The user's GFS_ variables describe their own network and broker, not this one.
    environment = {name: text for name, text in os.environ.items() if not name.startswith("GFS_")}
    with log_file.open("wb") as log:
        process = subprocess.Popen(  # noqa: ASYNC220 (no await between the start and the `try`)
            [sys.executable, "-m", "gfs_stream", "run", *arguments],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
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
            process.wait()
