"""Where the broker is, how to log in, and clients set up to avoid aiomqtt's traps."""

import asyncio
import math
import socket
import ssl
import sys
from collections.abc import Coroutine
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NoReturn, TypeVar
from urllib.parse import SplitResult, unquote, urlsplit

import aiomqtt
from paho.mqtt.client import MQTT_CLEAN_START_FIRST_ONLY
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.transport.client import Client

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_CONCURRENT_CALLS = 1000

Result = TypeVar("Result")


@dataclass(frozen=True)
class Broker:
    """A broker's address and credentials. Printing it never shows the password."""

    url: str = field(default=DEFAULT_URL, repr=False)
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    verify: bool = True
    keepalive: int = 15
    mqtt_version: Literal["auto", "5", "3.1.1"] = "auto"

    def __post_init__(self) -> None:
        parts = self._parts()
        if not self._secure and (self.ca_file or self.cert_file or self.key_file):
            raise InputError(f"certificates need an mqtts:// or wss:// broker, not {self}")
        if self.key_file and not self.cert_file:
            raise InputError("--key-file needs --cert-file")
        if self.password is not None and not (self.username or parts.username):
            raise InputError("a password needs --username")
        self._tls_context()

    def __str__(self) -> str:
        parts = self._parts()
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def client(
        self,
        *,
        identifier: str | None = None,
        will: aiomqtt.Will | None = None,
        version_5: bool | None = None,
        max_packet: int | None = None,
        expiry: int = 0,
        queue_type: type[asyncio.Queue[aiomqtt.Message]] | None = None,
    ) -> Client:
        """A new client; make one for each connection. It speaks MQTT 3.1.1 unless told otherwise.

        With an `expiry`, the broker keeps its session: for so many seconds, or under MQTT 3.1.1
        for as long as the broker likes.

        Its calls never time out by themselves, because aiomqtt's own timeout can swallow a
        cancellation on Python 3.11: put them under `asyncio.timeout`.
        """
        parts = self._parts()
        if version_5 is None:
            version_5 = self.mqtt_version == "5"
        client = Client(
            parts.hostname or "",
            parts.port or _DEFAULT_PORTS[parts.scheme],
            username=self.username or (parts.username and unquote(parts.username)) or None,
            password=self.password or (parts.password and unquote(parts.password)) or None,
            identifier=identifier,
            will=will,
            protocol=aiomqtt.ProtocolVersion.V5 if version_5 else aiomqtt.ProtocolVersion.V311,
            properties=_connect_properties(max_packet, expiry) if version_5 else None,
            clean_session=None if version_5 else not expiry,
            clean_start=not expiry if version_5 else MQTT_CLEAN_START_FIRST_ONLY,
            transport="websockets" if parts.scheme.startswith("ws") else "tcp",
            websocket_path=(parts.path or "/mqtt") + (parts.query and f"?{parts.query}"),
            tls_context=self._tls_context(),
            keepalive=self.keepalive,
            timeout=math.inf,
            queue_type=queue_type,
            max_concurrent_outgoing_calls=_CONCURRENT_CALLS,
            # Nagle's algorithm would add 40 ms to every QoS 1 exchange.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = _CONCURRENT_CALLS
        return client

    @property
    def _secure(self) -> bool:
        return self._parts().scheme in ("mqtts", "wss")

    def _parts(self) -> SplitResult:
        try:
            parts = urlsplit(self.url)
            (parts.hostname or "").encode("idna")
            # An @ further on means that a password holds a / or ?, and would be taken for the host.
            unescaped = "@" in parts.path + parts.query + parts.fragment
            if (
                parts.scheme in _DEFAULT_PORTS
                and parts.hostname
                and parts.port != 0
                and not unescaped
            ):
                return parts
        except ValueError:
            pass
        shown = "…@" + self.url.rpartition("@")[2] if "@" in self.url else self.url
        raise InputError(
            f"{shown!r} is not a broker URL: use mqtt://, mqtts://, ws:// or wss:// and HOST[:PORT]"
        )

    def _tls_context(self) -> ssl.SSLContext | None:
        if not self._secure:
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise InputError(f"{self.ca_file}: not a readable PEM certificate ({error})") from None
        if self.ca_file:
            # From Python 3.13 on, this flag refuses the CA that `openssl req -x509` makes.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if not self.verify:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, self._refuse_passphrase)
            except OSError as error:
                raise InputError(
                    f"{self.cert_file} and {self.key_file or 'the key in it'}: not a matching PEM "
                    f"certificate and key ({error})"
                ) from None
        return context

    def _refuse_passphrase(self) -> NoReturn:
        """Without this, OpenSSL would wait at the terminal of an unattended daemon."""
        raise InputError(f"{self.key_file or self.cert_file}: the key must not be encrypted")


def _connect_properties(max_packet: int | None, expiry: int) -> Properties:
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    # With room for every retained message in flight, Mosquitto has none to queue and drop.
    properties.ReceiveMaximum = 65535
    if max_packet is not None:
        properties.MaximumPacketSize = max_packet
    if expiry:
        properties.SessionExpiryInterval = expiry
    return properties


def run_loop(main: Coroutine[Any, Any, Result]) -> Result:
    """`asyncio.run`, on the selector loop that aiomqtt needs on Windows."""
    factory = asyncio.SelectorEventLoop if sys.platform == "win32" else None
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)
