import pytest

from tests.daemon.conftest import open_site  # noqa: F401
from tests.peers.home_assistant import HomeAssistant
from tests.peers.zigbee2mqtt import Zigbee2Mqtt


@pytest.fixture
def start_zigbee2mqtt(tmp_path, broker, request):
    """`start_zigbee2mqtt({"kitchen": SONOFF})` runs it on `broker`: see `Zigbee2Mqtt`."""

    def start(sensors, **options):
        peer = Zigbee2Mqtt(tmp_path / "zigbee2mqtt", broker, sensors, **options)
        request.addfinalizer(peer.kill)
        return peer.start()

    return start


@pytest.fixture
def start_home_assistant(tmp_path, broker, request):
    def start(**options):
        peer = HomeAssistant(tmp_path / "home-assistant", broker, **options)
        request.addfinalizer(peer.kill)
        return peer.start()

    return start
