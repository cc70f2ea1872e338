"""The real daemon, a real broker, and Apprise posting to a server of the test's own."""

import json
import queue
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.waiting import wait_until

SECRET = "s3cret-token"
NODES = [f"plot{number}" for number in range(50)]


class Service(ThreadingHTTPServer):
    """It answers each request with the next of `statuses`, once there is one."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"json://me:{SECRET}@127.0.0.1:{self.server_port}/{SECRET}?rto=60"
        self.got, self.statuses = [], queue.Queue()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.got.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.send_response(self.server.statuses.get(timeout=60))
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def service():
    with Service() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.slow
def test_a_slow_and_failing_service_holds_up_nothing_and_gets_each_event_once(
    broker, connect, start_daemon, service
):
    client = connect(broker)
    options = "--tick", "external", "--alarm-below", 0, "--log-level", "debug"
    env = {"GFS_NOTIFY": service.url, "NO_PROXY": "127.0.0.1"}
    daemon = start_daemon(broker, *options, env=env)
    for tick in range(4):
        client.tick(tick)
        client.publish("readings", {"values": dict.fromkeys(NODES, 1 - tick % 2 / 2)})
    client.publish("nodes/plot3/reading", -0.4)
    frost = client.json("events", node="plot3", kind="below", active=True, value=-0.4)

    wait_until(lambda: service.got)
    for tick in range(4, 8):  # while the service has not answered
        client.tick(tick)
    service.statuses.put(500)
    service.statuses.put(200)
    daemon.wait_metric("gfs_notifications_total", 1, outcome="sent")
    assert [each["message"] for each in service.got] == [frost["text"]] * 2
    assert daemon.metric("gfs_notifications_total", outcome="failed") == 1
    assert daemon.metric("gfs_alarms", kind="below") == 1
    assert daemon.stop() == 0

    again = start_daemon(broker, *options, env=env)
    client.publish("availability", {"offline": NODES})
    service.statuses.put(200)
    for tick in range(8, 11):
        client.tick(tick)
    again.wait_metric("gfs_notifications_total", 1, outcome="sent")
    assert [each["title"] for each in service.got[2:]] == ["gfs-stream default: 50 nodes missing"]
    assert frost in client.json("alarms", lambda it: len(it["active"]) == 51)["active"]
    assert len(client.all("events")) == 51

    shown = [daemon.log, again.log, again.get("/metrics")[1], str(client.heard)]
    assert "could not be sent" in daemon.log
    assert SECRET not in "".join(shown)


@pytest.mark.slow
def test_a_url_that_cannot_be_used_is_refused_and_not_shown(broker, start_daemon):
    with pytest.raises(AssertionError, match="Apprise cannot use one of the URLs") as refusal:
        start_daemon(broker, "--notify", f"nothing://{SECRET}")
    assert SECRET not in str(refusal.value).partition("assert")[0]


@pytest.mark.slow
def test_an_acl_from_before_there_were_events_stops_nothing(
    tmp_path, new_broker, connect, start_daemon, service
):
    denials = "topic deny gfs/default/events\ntopic deny gfs/default/alarms\n"
    (tmp_path / "acl").write_text(f"{denials}topic readwrite gfs/#\n")
    broker = new_broker(f"acl_file {tmp_path}/acl").start()
    options = "--tick", "100ms", "--alarm-below", 0, "--notify", service.url, "--mqtt-version", 5
    daemon = start_daemon(broker, *options, env={"NO_PROXY": "127.0.0.1"})
    service.statuses.put(200)
    connect(broker).publish("nodes/plot3/reading", -0.4)
    daemon.wait_metric("gfs_notifications_total", 1, outcome="sent")
    assert daemon.get("/readyz")[0] == 200
    assert "check its ACL" in daemon.log
