"""Which names the daemon answers to, and what it keeps out of its log."""

import http.client
import socket

import pytest

from tests.support.waiting import wait_until

WATCH = "--tick", "external", "--control", "none"


def ask(daemon, host, path="/healthz"):
    connection = http.client.HTTPConnection("127.0.0.1", daemon.port, timeout=20)
    connection.request("GET", path, headers={"Host": host})
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_on_loopback_only_local_and_allowed_names_are_answered(broker, start_daemon):
    daemon = start_daemon(broker, *WATCH, "--allow-host", "Sensors.example")
    local = "localhost", "LOCALHOST.:80", "gfs.localhost", "127.0.0.1:9108", "[::1]:9108"
    for host in *local, "sensors.example:443":
        assert ask(daemon, host)[0] == 200, host
    for host in "other.example", "localhost.example", "127.0.0.1.example", "a@localhost", "[":
        for path in "/", "/metrics", "/page/frame":
            status, text = ask(daemon, host, path)
            assert (status, "--allow-host" in text) == (403, True), host


@pytest.mark.parametrize("value", [b"Basic s3cret\x01", b"Bearer s3cret" + b"x" * 9000])
def test_a_header_that_cannot_be_parsed_is_not_logged(broker, start_daemon, value):
    daemon = start_daemon(broker, *WATCH, "--log-level", "debug")
    with socket.create_connection(("127.0.0.1", daemon.port), timeout=20) as connection:
        connection.sendall(
            b"GET / HTTP/1.1\r\nHost: localhost\r\nAuthorization: %b\r\n\r\n" % value
        )
        assert b" 400 " in connection.recv(100)
    wait_until(lambda: "request" in daemon.log)
    assert "s3cret" not in daemon.log
