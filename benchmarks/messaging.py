"""The daemon through Mosquitto, beside bare aiomqtt programs in processes of their own."""

import asyncio
import multiprocessing
import socket
import time
from collections.abc import Iterator
from statistics import median

import numpy as np
import orjson

from benchmarks.common import Row, churn, shown
from benchmarks.rig import ROOT, Rig, next_on, rig_for
from gfs_sim.world import signals
from gfs_stream import FieldModel, bandlimited_model
from gfs_stream.daemon.transport.broker import Broker
from tests.support.models import sensor_network

_TICKS = 1000
_SENSOR_DELAY = 0.01  # real sensors take far longer than this to answer a selection
_BURST = 50_000
_PROCESSES = multiprocessing.get_context("spawn")


def messaging() -> Iterator[Row]:
    network = sensor_network(1000)
    model = bandlimited_model(network, 50)
    with rig_for(network) as rig:
        rig.start_daemon("--budget", 150, "--bandwidth", 50)
        for delay, when in (_SENSOR_DELAY, "10 ms after"), (0, "straight after"):
            ours, echoes = asyncio.run(_latencies(rig, model, delay))
            yield from _beside_echo(f"Readings sent {when} the selection → field", ours, echoes)
        for qos in 0, 1:
            mine, bare = (median(_rate(rig, qos, who) for _ in range(3)) for who in ("gfs", "bare"))
            work = f"Single readings taken at QoS {qos}, beside a bare subscriber"
            yield Row(work, 100 * mine / bare, "%", f"{mine:,.0f}/s against {bare:,.0f}/s")
    with rig_for(network) as rig:
        rig.start_daemon("--budget", 150, "--bandwidth", 50, "--control", "ahead")
        yield from _beside_echo("A reading → its schedule", *asyncio.run(_answers(rig)))


def _beside_echo(work: str, ours: list[float], echoes: list[float]) -> Iterator[Row]:
    for percentile in 50, 99:
        mine, bare = np.percentile(ours, percentile), np.percentile(echoes, percentile)
        yield Row(
            f"{work}, p{percentile}, beside an echo",
            mine / bare,
            "×",
            f"{shown(mine)} against {shown(bare)}",
        )


async def _answers(rig: Rig) -> tuple[list[float], list[float]]:
    """Devices report one after another, each to the daemon and to the echo."""
    rng, ours, echoes = np.random.default_rng(3), [], []
    echo = _PROCESSES.Process(target=_run_echo, args=[rig.broker.url], daemon=True)
    async with asyncio.timeout(600), rig.client() as client:
        for topic in ROOT + "selection", ROOT + "nodes/+/schedule", "echo/field", "echo/ready":
            await client.subscribe(topic, 1)
        echo.start()
        await next_on(client, "echo/ready")
        await client.publish("echo/answer", b'{"tick":12,"seconds":900}', 1)
        for tick in range(_TICKS // 50):
            await client.publish(ROOT + "tick", orjson.dumps({"tick": tick, "seconds": 300}), 1)
            await next_on(client, ROOT + "selection")
            for node in rng.choice(1000, 50, replace=False):
                own = f"{ROOT}nodes/{node}/"
                for asked, answered, seconds in (
                    (own + "reading", own + "schedule", ours),
                    ("echo/readings", "echo/field", echoes),
                ):
                    await asyncio.sleep(_SENSOR_DELAY / 2)
                    start = time.perf_counter()
                    await client.publish(asked, b"%.3f" % rng.normal(), 1)
                    await next_on(client, answered)
                    seconds.append(time.perf_counter() - start)
    echo.kill()
    return ours, echoes


async def _latencies(rig: Rig, model: FieldModel, delay: float) -> tuple[list[float], list[float]]:
    """Each tick sends the same readings to the daemon and to the echo, and times both answers."""
    rng, ids = np.random.default_rng(3), np.array(model.ids)
    noise = signals.noise_variance(model.factor, 10) ** 0.5
    ours, echoes, before = [], [], None
    echo = _PROCESSES.Process(target=_run_echo, args=[rig.broker.url], daemon=True)
    async with asyncio.timeout(600), rig.client() as client:
        for topic in ROOT + "selection", ROOT + "field", "echo/field", "echo/ready":
            await client.subscribe(topic, 1)
        echo.start()
        await next_on(client, "echo/ready")
        for tick, online in enumerate(churn(1000, _TICKS)):
            changed, before = np.ones(1000, bool) if before is None else online != before, online
            changes = {"online": ids[changed & online], "offline": ids[changed & ~online]}
            signal = rng.normal(signals.draw_signal(model.factor, rng), noise).tolist()
            await client.publish(ROOT + "availability", orjson.dumps(changes, np.ndarray.tolist), 1)
            await client.publish(ROOT + "tick", orjson.dumps({"tick": tick}), 1)
            nodes = orjson.loads(await next_on(client, ROOT + "selection"))["nodes"]
            readings = orjson.dumps({"values": {node: signal[int(node)] for node in nodes}})
            for root, seconds in (ROOT, ours), ("echo/", echoes):
                await asyncio.sleep(delay)
                start = time.perf_counter()
                await client.publish(root + "readings", readings, 1)
                field = await next_on(client, root + "field")
                seconds.append(time.perf_counter() - start)
                if tick == 0 and root == ROOT:
                    await client.publish("echo/answer", field, 1)
    echo.kill()
    return ours[10:], echoes[10:]


def _run_echo(url: str) -> None:
    """Answers readings with a field that it was given, and looks at neither."""

    async def echo() -> None:
        async with Broker(url).client() as client:
            await client.subscribe([("echo/readings", 1), ("echo/answer", 1)])
            await client.publish("echo/ready")
            answer = await next_on(client, "echo/answer")
            async for _ in client.messages:
                await client.publish("echo/field", answer, 1, retain=True)

    asyncio.run(echo())


def _rate(rig: Rig, qos: int, who: str) -> float:
    """Messages a second, from a burst's first byte to the answer to the tick that ends it."""
    root = f"{who}/default/"
    bare = _PROCESSES.Process(target=_run_subscriber, args=[rig.broker.url], daemon=True)
    tick = time.monotonic_ns()
    packets = [
        _publish_packet(
            f"{root}nodes/{number % 1000}/reading", b"%.3f" % np.sin(number), qos, number
        )
        for number in range(_BURST)
    ]
    packets.append(_publish_packet(root + "tick", b'{"tick":%d}' % tick, qos, _BURST))

    async def measure() -> float:
        async with asyncio.timeout(120), rig.client() as client:
            await client.subscribe([(root + "selection", 1), ("bare/ready", 1)])
            if who == "bare":
                bare.start()
                await next_on(client, "bare/ready")
            # A raw socket, since a Python publisher would be slower than either subscriber.
            with socket.create_connection(("127.0.0.1", rig.broker.port)) as sender:
                sender.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
                start = time.perf_counter()
                sender.sendall(b"".join(packets))
                while orjson.loads(await next_on(client, root + "selection"))["tick"] != tick:
                    pass
                return _BURST / (time.perf_counter() - start)

    try:
        return asyncio.run(measure())
    finally:
        if bare.pid is not None:
            bare.kill()


def _publish_packet(topic: str, payload: bytes, qos: int, number: int) -> bytes:
    body = len(topic).to_bytes(2) + topic.encode() + (number + 1).to_bytes(2) * qos + payload
    return bytes([0x30 | qos << 1, len(body)]) + body


def _run_subscriber(url: str) -> None:
    async def subscribe() -> None:
        async with Broker(url).client() as client:
            await client.subscribe([("bare/default/nodes/+/reading", 1), ("bare/default/tick", 1)])
            await client.publish("bare/ready")
            while True:
                await client.publish(
                    "bare/default/selection", await next_on(client, "bare/default/tick")
                )

    asyncio.run(subscribe())
