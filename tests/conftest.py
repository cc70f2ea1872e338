import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.client import Client
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A developer's own settings must not steer the commands under test.
DATA = Path(os.environ.get("SENSOR_DATA", Path(__file__).parents[2] / "shared" / "data"))
for name in [name for name in os.environ if name.startswith("GFS_")]:
    del os.environ[name]


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which are not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the public data sets are absent: set SENSOR_DATA to their folder")
    return DATA


@pytest.fixture
def file(tmp_path):
    """Write text or bytes to a new file, and return its path."""

    def write(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def new_broker(tmp_path, request):
    """Makes Mosquittos with further settings. They are not yet started."""

    def make(*lines, **options):
        broker = Mosquitto(tmp_path, *lines, **options)
        request.addfinalizer(broker.kill)
        return broker

    return make


@pytest.fixture
def broker(new_broker):
    return new_broker().start()


@pytest.fixture
def start_daemon(tmp_path, request):
    """`start_daemon(broker, *arguments)` runs `gfs-stream run`, and waits until it is ready."""

    def start(broker, *arguments, ready=True, **options):
        daemon = Daemon(tmp_path, getattr(broker, "url", broker), *arguments, **options)
        request.addfinalizer(daemon.kill)
        return daemon.wait_ready() if ready else daemon

    return start


@pytest.fixture
def connect(request):
    """`connect(broker)` gives a `Client`."""

    def make(broker, **options):
        client = Client(broker, **options)
        request.addfinalizer(client.close)
        return client

    return make


def pytest_collection_modifyitems(items):
    for item in items:
        if {"new_broker", "real_data", "browser"} & set(item.fixturenames):
            item.add_marker("slow")


def pytest_make_parametrize_id(val, argname):
    """Archives hold the time, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None
