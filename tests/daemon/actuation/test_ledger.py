"""The record of what devices were told."""

import json

import pytest

from gfs_stream.daemon.fleet.device import Origin, Told
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.fleet.ledger import Ledger
from gfs_stream.devices.wire.pattern import Address
from tests.daemon.actuation.support import resume
from tests.support.messaging import settings

VERSION_1 = (
    b'{"version":1,"devices":{"b":{"id":"0b","app":"x","sources":["s"],"control":"interval",'
    b'"interval":"{\\"seconds\\":600}","seconds":600}}}'
)
VERSION_2 = (
    b'{"version":2,"devices":{"b":{"id":"b","app":"","sources":["s"],"control":"change",'
    b'"seconds":7200,"retained":{"threshold":"{}"},"changes":{"temperature":0.7},'
    b'"confirmed":{"temperature":0.5},"originals":{"temperature":1.5},"vouched":true,'
    b'"unresponsive":true}},"clocks":{"c":[0.05,12.0]}}'
)


def test_version_1_opens():
    ledger = Ledger(fleet := Fleet(settings()))
    assert ledger.load(VERSION_1) == []
    origin = Origin(Address("0b", "x"), frozenset("s"))
    assert fleet.entries() == {"b": Told(origin, "interval", {"interval": '{"seconds":600}'}, 600)}


def test_version_2_opens_whole():
    ledger = Ledger(Fleet(settings()))
    assert (ledger.load(VERSION_2), ledger.encode()) == ([], VERSION_2)


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"[]", "damaged"),
        (VERSION_1[:-5], "damaged"),
        (VERSION_1.replace(b"app", b""), "damaged"),
        (VERSION_2.replace(b"0.7", b"[]"), "damaged"),
        (VERSION_2.replace(b":2,", b":3,"), "newer"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_reason(payload, reason):
    ledger = Ledger(fleet := Fleet(settings()))
    (problem,) = ledger.load(payload)
    assert (reason in problem, fleet.entries()) == (True, {})


def test_a_newer_releases_copy_is_left_as_it_is(bench, tmp_path):
    (tmp_path / "devices.json").write_text('{"version": 3}')
    site = bench(["a"], control="interval", state_dir=tmp_path)
    resume(site)
    site.open(periods=[2])
    site.run(site.last_words)
    assert site.on("devices")
    assert (tmp_path / "devices.json").read_text() == '{"version": 3}'


def test_devices_that_only_the_copy_knows_are_told_again_and_keep_their_originals(bench, tmp_path):
    def run():
        site = bench(["a"], "tasmota", control="interval", state_dir=tmp_path)
        resume(site)
        site.open(periods=[2], length=300)
        site.send("/tele/a/SENSOR", {"S": {"Temperature": 1}})
        return site

    def originals():
        stored = json.loads((tmp_path / "devices.json").read_text())
        return stored["devices"].get("a", {}).get("originals")

    first = run()
    first.send("/stat/a/STATUS3", {"StatusLOG": {"TelePeriod": 20}})
    first.run(first.last_words)
    first.kill()
    assert originals() == {"TelePeriod": 20}
    second = run()
    second.set_nodes([])
    assert (first.on("/cmnd/a/Status"), second.on("/cmnd/a/Status")) == ([b"3"], [])
    assert second.on("/cmnd/a/TelePeriod") == [b"600", b"20"]
