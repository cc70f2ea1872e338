"""One connection after another, and in plain words why each ended."""

import asyncio
import random
import time
from typing import NoReturn

import aiomqtt
import structlog

from gfs_stream.base.errors import InputError
from gfs_stream.daemon.transport.client import LOGIN_REFUSED, HungUp
from gfs_stream.daemon.transport.connection import Connection
from gfs_stream.daemon.transport.vitals import NO_ANSWER
from gfs_stream.daemon.transport.wiring import AnotherDaemon, BrokerFault, Wiring

_FIRST_RETRY, _LAST_RETRY = 0.2, 10.0
_UNSUPPORTED_VERSION = 132
TRIAL_SECONDS = 3.0  # amqtt neither answers MQTT 5 nor hangs up
VERSIONS = {"auto": (True, False), "5": (True,), "3.1.1": (False,)}

log = structlog.get_logger()


async def keep_connected(wiring: Wiring) -> NoReturn:
    """Until cancelled. Raises `AnotherDaemon` if the network is taken when we first arrive."""
    attempts, delay = _Attempts(wiring), _FIRST_RETRY
    while True:
        started = time.monotonic()
        wiring.set_problem(await attempts.connect_once())
        if time.monotonic() - started > 2 * _LAST_RETRY:
            delay = _FIRST_RETRY
        await asyncio.sleep(delay * random.uniform(0.5, 1))
        delay = min(2 * delay, _LAST_RETRY)


class _Attempts:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._has_served = self._speaks_5 = False

    async def connect_once(self) -> str:
        """Returns the problem that ended it."""
        versions = VERSIONS[self._wiring.settings.broker.mqtt_version]
        for version_5 in versions:
            is_trial = version_5 and len(versions) > 1 and not self._speaks_5
            try:
                connection = Connection(self._wiring, version_5)
            except InputError as error:  # certificates are read anew, and may be mid-renewal
                return str(error)
            try:
                await connection.serve(TRIAL_SECONDS if is_trial else None)
            except AnotherDaemon as error:
                # One that has served stands by instead, so that no message can stop it.
                if not (self._has_served or connection.active):
                    raise
                problem = str(error)
            except (aiomqtt.MqttError, BrokerFault, OSError) as error:
                problem = explain(error, connection.accepted) + self._hint(error, connection)
                hung_up = isinstance(error, HungUp) and problem != NO_ANSWER
                if hung_up or code_of(error) == _UNSUPPORTED_VERSION:
                    continue
                if is_trial and problem == NO_ANSWER and not connection.accepted:
                    self._wiring.set_problem(problem)
                    continue
            except Exception:
                problem = "the connection failed"
                log.exception("The connection failed")
            self._speaks_5 |= version_5 and connection.accepted
            self._has_served |= connection.active
            break
        return problem

    def _hint(self, error: Exception, connection: Connection) -> str:
        settings = self._wiring.settings
        if isinstance(error, BrokerFault) or not isinstance(error, aiomqtt.MqttError):
            return ""
        was_dropped = connection.accepted or isinstance(error, HungUp)
        if was_dropped and not connection.active and set(". ") & set(settings.network):
            return "; some brokers (NATS) allow no dot or space in a topic: see --network"
        if settings.client_id is not None and connection.accepted:
            return "; if that keeps happening, another client may have the same --client-id"
        return ""


def explain(error: Exception, was_connected: bool) -> str:
    if isinstance(error, BrokerFault):
        return str(error)
    if "Keep alive timeout" in f"{error} {error.__cause__}":
        return NO_ANSWER
    if was_connected:
        return f"the connection to the broker was lost ({error.__cause__ or error})"
    if code_of(error) in LOGIN_REFUSED:
        return f"the broker refused the login: check the user name and password ({error})"
    if isinstance(error, HungUp):
        return (
            f"the broker closed the connection ({error}): check whether its port wants TLS, a "
            "client certificate, WebSocket or a password"
        )
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return f"the broker's TLS certificate is not trusted: see --ca-file ({error})"
    return f"cannot connect to the broker ({error})"


def code_of(error: Exception) -> int | None:
    code = getattr(error, "rc", None)
    return getattr(code, "value", code)
