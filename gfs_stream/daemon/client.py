"""aiomqtt's client with what an unattended daemon needs of it. All use of its internals is here."""

import asyncio
from collections.abc import Callable
from typing import Any

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode


class HungUp(aiomqtt.MqttError):
    """The broker closed the connection without answering CONNECT."""


class Client(aiomqtt.Client):
    on_refused: Callable[[str, str], None] | None = None
    """Called with the topic and reason when an MQTT 5 broker refuses a message."""

    async def connect(self) -> None:
        """Enter the client, but raise `HungUp` where aiomqtt would wait for its timeout."""
        self._disconnected.add_done_callback(self._fail_connecting)
        await self.__aenter__()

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
        if reason_code.is_failure and self.on_refused is not None:
            self.on_refused(client._out_messages[mid].topic, str(reason_code))
        super()._on_publish(client, userdata, mid, reason_code, properties)
