"""Passwords, certificates, transports and ACLs, against Mosquitto."""

import json
import signal
import subprocess
from pathlib import Path

import pytest
import trustme

from tests.support.grid import write_grid
from tests.support.waiting import absent, free_port, require, wait_until

PASSWORD = "correct-h0rse"


@pytest.fixture
def launch(tmp_path, start_daemon):
    write_grid(tmp_path / "nodes.csv")

    def start(broker, *arguments, **options):
        network = "--graph", tmp_path / "nodes.csv", "--budget", 8, "--tick", "100ms"
        return start_daemon(broker, *network, *arguments, ready=False, **options)

    return start


@pytest.fixture
def guarded(tmp_path, new_broker):
    def make(*rules):
        command = [require("mosquitto_passwd"), "-b", "-c", tmp_path / "passwords", "gfs", PASSWORD]
        subprocess.run(command, check=True)
        (tmp_path / "acl").write_text("\n".join(["user gfs", *rules, ""]))
        return new_broker(f"password_file {tmp_path}/passwords", f"acl_file {tmp_path}/acl").start()

    return make


@pytest.fixture
def tls(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, subject in (
        ("server", "127.0.0.1"),
        ("other", "elsewhere.test"),
        ("client", "gfs.test"),
    ):
        certificate = authority.issue_cert(subject)
        certificate.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        certificate.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    return lambda name="server": [
        f"cafile {tmp_path}/ca.pem",
        f"certfile {tmp_path}/{name}.pem",
        f"keyfile {tmp_path}/{name}.key",
    ]


@pytest.mark.parametrize("source", ["variable", "file", "url"])
def test_a_password_works_and_is_never_shown(tmp_path, guarded, launch, source):
    broker = guarded("topic readwrite gfs/#")
    (tmp_path / "secret").write_text(PASSWORD + "\r\n")
    url = broker.url.replace("//", f"//gfs:{PASSWORD}@") if source == "url" else broker.url
    arguments = ["--password-file", tmp_path / "secret"] if source == "file" else []
    variables = {"GFS_PASSWORD": PASSWORD} if source == "variable" else {}
    daemon = launch(
        url, "--username", "gfs", "--log-level", "debug", *arguments, env=variables
    ).wait_ready()
    broker.kill()
    daemon.wait_unready()
    shown = daemon.log + "".join(daemon.get(path)[1] for path in ("/", "/metrics", "/readyz"))
    assert str(broker.port) in shown
    assert PASSWORD not in shown


def test_a_wrong_password_is_named(guarded, launch):
    daemon = launch(guarded(), "--username", "gfs", env={"GFS_PASSWORD": "wr0ng"})
    daemon.wait_unready("user name and password")
    assert "refused the login" in daemon.log
    assert "wr0ng" not in daemon.log


@pytest.mark.parametrize("version", ["5", "3.1.1"])
@pytest.mark.parametrize("rule", ["topic read gfs/#", "topic write gfs/#"])
def test_a_silent_acl_denial_is_named(guarded, launch, rule, version):
    arguments = "--username", "gfs", "--mqtt-version", version
    daemon = launch(guarded(rule), *arguments, env={"GFS_PASSWORD": PASSWORD})
    daemon.wait_unready("ACL")
    assert "ACL" in daemon.log


def test_an_acl_that_hides_only_the_readings_is_suggested(guarded, launch):
    broker = guarded("topic write gfs/#", "topic read gfs/default/probe")
    daemon = launch(broker, "--username", "gfs", env={"GFS_PASSWORD": PASSWORD}).wait_ready()
    wait_until(lambda: "ACL lets this user read" in daemon.log)


def test_an_acl_without_the_probe_topic_still_works(guarded, launch, connect):
    broker = guarded("topic deny gfs/default/probe", "topic readwrite gfs/#")
    daemon = launch(broker, "--username", "gfs", env={"GFS_PASSWORD": PASSWORD}).wait_ready()
    connect(broker, login=("gfs", PASSWORD)).json("selection")
    wait_until(lambda: "will go unnoticed" in daemon.log)


def test_a_refused_subscription_is_named(tmp_path, new_broker, launch):
    # An ACL file accepts every subscription and filters silently; this plugin refuses outright.
    plugins = [
        *Path("/usr").glob("lib*/*/mosquitto_dynamic_security.so"),
        *Path("/usr").glob("*/lib/mosquitto_dynamic_security.so"),
    ]
    if not plugins:
        absent("Mosquitto's dynamic security plugin is not installed")
    access = {
        "publishClientSend": True,
        "publishClientReceive": True,
        "subscribe": False,
        "unsubscribe": True,
    }
    (tmp_path / "security.json").write_text(json.dumps({"defaultACLAccess": access}))
    broker = new_broker(f"plugin {plugins[0]}", f"plugin_opt_config_file {tmp_path}/security.json")
    daemon = launch(broker.start())
    daemon.wait_unready("refused the subscription to gfs/default/availability")
    assert "refused the subscription" in daemon.log


def test_tls_is_verified_by_default(tmp_path, new_broker, launch, tls):
    broker = new_broker(*tls(), scheme="mqtts").start()
    launch(broker).wait_unready("certificate is not trusted")
    launch(broker, "--ca-file", tmp_path / "ca.pem").wait_ready()

    impostor = new_broker(*tls("other"), scheme="mqtts").start()
    launch(impostor, "--ca-file", tmp_path / "ca.pem").wait_unready("mismatch")
    launch(impostor, "--no-tls-verify").wait_ready()


def test_client_certificates(tmp_path, new_broker, launch, tls):
    broker = new_broker(*tls(), "require_certificate true", scheme="mqtts").start()
    trust = "--ca-file", tmp_path / "ca.pem"
    launch(broker, *trust).wait_unready("client certificate")
    launch(
        broker,
        *trust,
        "--cert-file",
        tmp_path / "client.pem",
        "--key-file",
        tmp_path / "client.key",
    ).wait_ready()


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets(tmp_path, new_broker, launch, connect, tls, scheme):
    port, secure = free_port(), scheme == "wss"
    lines = f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"
    broker = new_broker(*lines, *(tls() if secure else ())).start()
    launch(
        f"{scheme}://127.0.0.1:{port}", *(["--ca-file", tmp_path / "ca.pem"] if secure else [])
    ).wait_ready()
    assert len(connect(broker).json("selection")["nodes"]) == 8


def test_a_mended_acl_is_noticed_without_a_restart(tmp_path, guarded, launch, connect):
    broker = guarded("topic deny gfs/default/nodes", "topic readwrite gfs/#")
    daemon = launch(broker, "--username", "gfs", env={"GFS_PASSWORD": PASSWORD})
    daemon.wait_unready("denies writing to gfs/default/nodes")
    (tmp_path / "acl").write_text("user gfs\ntopic readwrite gfs/#\n")
    broker.process.send_signal(signal.SIGHUP)
    daemon.wait_ready()
    assert len(connect(broker, login=("gfs", PASSWORD)).json("nodes")["nodes"]) == 36


def test_a_certificate_in_mid_renewal_is_waited_for(tmp_path, new_broker, launch, tls):
    broker, file = new_broker(*tls(), scheme="mqtts").start(), tmp_path / "ca.pem"
    daemon, authority = launch(broker, "--ca-file", file).wait_ready(), file.read_bytes()
    file.write_bytes(b"")
    broker.kill()
    daemon.wait_unready("not a readable PEM")
    file.write_bytes(authority)
    broker.start()
    daemon.wait_ready()
