"""The model broker and Mosquitto are given the same steps, and must deliver the same."""

import random
import socket

import paho.mqtt.client as paho
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gfs_sim.chaos.broker import Broker, Message

TOPICS = ["a/1", "a/2", "b", "b/1/x", "will"]
FILTERS = ["a/+", "b/#", "will"]  # brokers differ on filters that overlap
CLIENTS = ["one", "two"]


def steps(seed, count=60):
    rng, online = random.Random(seed), set()
    for number in range(count):
        client = rng.choice(CLIENTS)
        kind = rng.choices(["publish", "subscribe", "unsubscribe", "leave"], [9, 5, 1, 3])[0]
        if kind == "publish":
            payload = b"" if rng.random() < 0.1 else b"%d" % number
            yield kind, Message(rng.choice(TOPICS), payload, rng.random() < 0.4, rng.randrange(2))
        elif client not in online:
            online.add(client)
            will = Message("will", client.encode(), rng.random() < 0.5, 1)
            yield "connect", client, rng.choice([0, 600, 600, 600]), will
        elif kind == "leave":
            online.remove(client)
            yield kind, client, rng.random() < 0.5
        else:
            yield kind, client, rng.choice(FILTERS), rng.randrange(2)


class Model:
    def __init__(self):
        self.heard = {client: [] for client in CLIENTS}
        self.broker = Broker(lambda: 0)
        self.publish, self.subscribe = self.broker.publish, self.broker.subscribe
        self.leave = self.broker.disconnect

    def connect(self, client, expiry, will):
        return self.broker.connect(client, self.heard[client].append, expiry, will)

    def unsubscribe(self, client, pattern, _):
        self.broker.unsubscribe(client, pattern)


class Real:
    """No client has a thread, so each step is over when its round trips are."""

    def __init__(self, port):
        self.heard = {client: [] for client in CLIENTS}
        self.port, self.clients, self.gone = port, {}, []
        self.connect("sender", 0, None)
        self.clients["sender"].on_message = lambda *_: self.gone.append(True)
        self.subscribe("sender", "will", 1)

    def connect(self, name, expiry, will):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, protocol=paho.MQTTv5)
        client.on_message = lambda _, __, it: self.heard[name].append(
            Message(it.topic, it.payload, bool(it.retain), it.qos)
        )
        if will:
            client.will_set(will.topic, will.payload, will.qos, will.retain)
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = expiry
        answers = []
        client.on_connect = lambda _, __, flags, *___: answers.append(flags.session_present)
        client.connect("127.0.0.1", self.port, clean_start=not expiry, properties=properties)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.clients[name] = client
        self.run(client, lambda: answers)
        self.settle()
        return answers[0]

    def leave(self, name, cleanly):
        client = self.clients.pop(name)
        self.gone.clear()
        if cleanly:
            client.disconnect()
        else:
            client.socket().shutdown(socket.SHUT_RDWR)
            self.run(self.clients["sender"], lambda: self.gone)
        self.settle()

    def publish(self, message):
        self.clients["sender"].publish(message.topic, message.payload, message.qos, message.retain)
        self.settle()

    def subscribe(self, name, pattern, qos):
        self.clients[name].subscribe(pattern, qos)
        self.settle()

    def unsubscribe(self, name, pattern, _):
        self.clients[name].unsubscribe(pattern)
        self.settle()

    def settle(self):
        for client in 2 * list(self.clients.values()):
            answers = []
            client.on_unsubscribe = lambda *_, answers=answers: answers.append(True)
            client.unsubscribe("nothing")
            self.run(client, lambda answers=answers: answers)

    def run(self, client, is_done):
        for _ in range(3000):
            if is_done():
                return
            client.loop(0.01)
        raise AssertionError("Mosquitto did not answer")


def by_topic(messages):
    """MQTT keeps the order only within a topic."""
    return sorted(messages, key=lambda message: message.topic)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_it_delivers_what_mosquitto_does(broker, seed):
    model, real = Model(), Real(broker.port)
    for kind, *arguments in steps(seed, 120):
        assert getattr(model, kind)(*arguments) == getattr(real, kind)(*arguments), arguments
    for client in CLIENTS:
        assert by_topic(model.heard[client]) == by_topic(real.heard[client])
    assert all(len(heard) > 3 for heard in model.heard.values())


def away(broker):
    broker.connect("daemon", print, expiry=100)
    broker.subscribe("daemon", "#")
    broker.disconnect("daemon")


@pytest.mark.parametrize(("now", "survives"), [(99, True), (101, False)])
def test_a_session_expires_and_queues_the_oldest_thousand(now, survives):
    clock, heard = [0], []
    broker = Broker(lambda: clock[0])
    away(broker)
    for number in range(1500):
        broker.publish(Message("a", b"%d" % number, qos=1))
    clock[0] = now
    assert broker.connect("daemon", heard.append, expiry=100) == survives
    assert [int(message.payload) for message in heard] == list(range(1000 if survives else 0))


@pytest.mark.parametrize("persists", [True, False])
def test_only_persistence_outlasts_a_restart(persists):
    broker = Broker(lambda: 0)
    away(broker)
    broker.publish(Message("a", b"1", retain=True))
    broker.stop(persists)
    broker.start()
    assert broker.connect("daemon", print, expiry=100) == persists
    assert bool(broker.retained) == persists
