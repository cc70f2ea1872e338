"""The options that every command with a broker shares."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gfs_stream.base.errors import InputError
from gfs_stream.cli.options.values import FILE

if TYPE_CHECKING:
    from gfs_stream.daemon.transport.broker import Broker

_OPTIONS = [
    click.option(
        "--broker",
        metavar="URL",
        default="mqtt://127.0.0.1:1883",
        help="The MQTT broker. Its URL begins with mqtt://, mqtts://, ws:// or wss://.",
    ),
    click.option(
        "--network",
        metavar="NAME",
        default="default",
        help="The name of this network of sensors, in its topics and metrics. Each daemon on a "
        "broker needs its own.",
    ),
    click.option("--username", help="Log in as this user."),
    # There is no --password: other users of the machine can read a command line.
    click.option(
        "--password-file",
        type=FILE,
        help="A file that holds the password. Or set the variable GFS_PASSWORD.",
    ),
    click.option(
        "--ca-file", type=FILE, help="Trust this certificate authority instead of the system's."
    ),
    click.option("--cert-file", type=FILE, help="A client certificate."),
    click.option("--key-file", type=FILE, help="The client certificate's key."),
    click.option("--tls-verify/--no-tls-verify", default=True, help="Check the broker's identity."),
    click.option(
        "--keepalive",
        type=click.IntRange(1, 65535),
        metavar="SECONDS",
        default=15,
        help="The MQTT keep-alive. A frozen broker is noticed within twice this time.",
    ),
    click.option(
        "--mqtt-version",
        type=click.Choice(["auto", "5", "3.1.1"]),
        default="auto",
        help="With auto, the daemon tries 5 and then 3.1.1.",
    ),
]


def broker_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options, and pass `broker: Broker` and `network: str` to `command`."""

    @functools.wraps(command)
    def with_broker(**arguments: Any) -> Any:
        broker = pop_broker(arguments)
        return command(broker=broker, **arguments)

    for option in reversed(_OPTIONS):
        option(with_broker)
    return with_broker


def pop_broker(arguments: dict[str, Any]) -> "Broker":
    """Take the options out of a command's arguments."""
    from gfs_stream.daemon.transport.broker import Broker

    same = "username", "ca_file", "cert_file", "key_file", "keepalive", "mqtt_version"
    return Broker(
        arguments.pop("broker"),
        password=read_password(arguments.pop("password_file")),
        verify=arguments.pop("tls_verify"),
        **{name: arguments.pop(name) for name in same},
    )


def read_password(file: Path | None) -> str | None:
    try:
        if file is not None:
            return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        return os.environ.get("GFS_PASSWORD", "").encode().decode() or None
    except UnicodeError:
        raise InputError(f"{file or 'GFS_PASSWORD'}: the password is not UTF-8 text") from None
