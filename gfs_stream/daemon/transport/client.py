"""aiomqtt's client with what an unattended daemon needs of it. All use of its internals is here."""

import asyncio
from collections.abc import Callable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

LARGEST_PACKET = 2**28 - 1
LOGIN_REFUSED = (134, 135)  # bad user name or password; not authorised


class HungUp(aiomqtt.MqttError):
    """The broker closed the connection without answering CONNECT."""


def direct_queue(
    receive: Callable[[str, bytes, bool, int], None],
) -> type[asyncio.Queue[aiomqtt.Message]]:
    """Messages are taken as they are read, so none waits in aiomqtt's unbounded queue."""

    class Direct(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, message: aiomqtt.Message) -> None:
            receive(message.topic.value, message.payload, message.retain, message.qos)

    return Direct


def granted(code: int | ReasonCode) -> int | None:
    """The QoS in the answer to a subscription; None if it was refused."""
    value = code if isinstance(code, int) else code.value
    return value if value < 0x80 else None


class Client(aiomqtt.Client):
    on_answer: Callable[[str, str | None], None] | None = None
    """Called with a topic and the reason when an MQTT 5 broker refuses a message, and from then on
    with None for each that it accepts."""
    largest_packet = LARGEST_PACKET
    """As the broker announces it, or else MQTT's own limit."""
    session_present = False
    _any_refused = False

    async def connect(self) -> None:
        """Enter the client, but raise `HungUp` where aiomqtt would wait for its timeout."""
        self._disconnected.add_done_callback(self._fail_connecting)
        await self.__aenter__()
        # aiomqtt leaves out the socket options when the socket is inside a WebSocket.
        if (inner := getattr(self._client.socket(), "_socket", None)) is not None:
            for option in self._socket_options:
                inner.setsockopt(*option)

    def drop(self) -> None:
        """Close the socket at once. aiomqtt only disconnects politely, which needs a broker."""
        self._client._sock_close()
        for outcome in self._connected, self._disconnected:
            if outcome.done() and not outcome.cancelled():
                outcome.exception()  # or asyncio reports it as never retrieved

    def _fail_connecting(self, cause: object) -> None:
        if not self._connected.done():
            error = cause.exception() if isinstance(cause, asyncio.Future) else cause
            self._connected.set_exception(HungUp(str(error)))

    def _on_connect(
        self,
        client: paho.Client,
        userdata: Any,
        flags: paho.ConnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        """paho ignores both of these limits, and a broker may disconnect a client that does."""
        self.session_present = flags.session_present
        self.largest_packet = getattr(properties, "MaximumPacketSize", self.largest_packet)
        in_flight = client._max_inflight_messages
        client._max_inflight_messages = min(
            in_flight, getattr(properties, "ReceiveMaximum", in_flight)
        )
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(
        self,
        client: paho.Client,
        userdata: Any,
        flags: paho.DisconnectFlags,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        self._fail_connecting(reason_code)
        if not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, reason_code, properties)

    def _on_socket_register_write(self, client: paho.Client, userdata: Any, sock: Any) -> None:
        """Write on the loop's next turn, and wait for the socket only if it is full.

        aiomqtt always waits, which costs four system calls a message, and trips over a socket that
        has closed meanwhile.
        """

        descriptor = sock.fileno()

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def start() -> None:
            if client.socket() is sock:
                write()
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(descriptor, write)

        if self._connected.done():
            self._loop.call_soon(start)
        else:  # paho connects on another thread
            super()._on_socket_register_write(client, userdata, sock)

    def _on_publish(
        self,
        client: paho.Client,
        userdata: Any,
        mid: int,
        reason_code: ReasonCode,
        properties: Properties,
    ) -> None:
        self._any_refused |= reason_code.is_failure
        if self._any_refused and self.on_answer is not None and mid in client._out_messages:
            reason = str(reason_code) if reason_code.is_failure else None
            self.on_answer(client._out_messages[mid].topic, reason)
        super()._on_publish(client, userdata, mid, reason_code, properties)
