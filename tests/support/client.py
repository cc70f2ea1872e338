"""A plain paho client that remembers what it hears. It shares no code with the daemon."""

import json
import socket
import threading
from collections import defaultdict

import paho.mqtt.client as paho

from tests.support.waiting import wait_until


class Client:
    """Topics are relative to `root`, unless they start with a slash."""

    def __init__(self, broker, root="gfs/default/", listen=("#",), login=None):
        self.root = root
        self.heard = defaultdict(list)
        self._subscribed = threading.Event()
        self._paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, message: self.heard[message.topic].append(message.payload)
        client.on_subscribe = lambda *_: self._subscribed.set()
        if login:
            client.username_pw_set(*login)
        client.connect("127.0.0.1", broker.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.loop_start()
        if listen:
            client.subscribe([(self._full(topic), 1) for topic in listen])
            assert self._subscribed.wait(30), "the broker did not confirm the subscription"

    def publish(self, topic, payload, retain=False, qos=1, wait=True):
        if not isinstance(payload, str | bytes):
            payload = json.dumps(payload)
        sent = self._paho.publish(self._full(topic), payload, qos, retain)
        if wait:
            sent.wait_for_publish(60)

    def all(self, topic):
        return list(self.heard.get(self._full(topic), ()))

    def last(self, topic):
        return (self.all(topic) or [None])[-1]

    def json(self, topic, where=lambda _: True, **expected):
        """Wait for a JSON message with these values, and return the latest such."""

        def matching():
            for payload in reversed(self.all(topic)):
                message = json.loads(payload, parse_constant=_refuse)
                if expected.items() <= message.items() and where(message):
                    return message
            return None

        return wait_until(matching, f"{topic} with {expected}")

    def tick(self, number):
        """Open a tick, and return its selection."""
        seen = len(self.all("selection"))
        self.publish("tick", {"tick": number})
        wait_until(lambda: len(self.all("selection")) > seen, f"the selection of tick {number}")
        return self.json("selection", tick=number)

    def close(self):
        self._paho.disconnect()
        self._paho.loop_stop()

    def _full(self, topic):
        return topic[1:] if topic.startswith("/") else self.root + topic


def _refuse(constant):
    raise AssertionError(f"{constant} is not JSON")
