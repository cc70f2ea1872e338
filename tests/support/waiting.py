"""Waiting for conditions, and for the tools that a test needs."""

import contextlib
import itertools
import os
import shutil
import socket
import time

import pytest

_TURNS = itertools.count(97 * os.getpid())


def wait_until(condition, what="the condition", timeout=30):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what}")
        time.sleep(0.01)
    return result


def absent(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def require(*names):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    for name in names:
        if path := shutil.which(name, path=search):
            return path
    return absent(f"{names[0]} is not installed")


def free_port():
    """Seconds pass before a server binds it, so each worker has its own, below the system's."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 8
    for turn in itertools.islice(_TURNS, 2000):
        port = 12_000 + 2000 * worker + turn % 2000
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
