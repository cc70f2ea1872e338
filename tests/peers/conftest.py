import pytest

from tests.peers.zigbee2mqtt import Zigbee2Mqtt


@pytest.fixture
def start_zigbee2mqtt(tmp_path, broker, request):
    """`start_zigbee2mqtt({"kitchen": SONOFF})` runs it on `broker`: see `Zigbee2Mqtt`."""

    def start(sensors, **options):
        peer = Zigbee2Mqtt(tmp_path / "zigbee2mqtt", broker, sensors, **options)
        request.addfinalizer(peer.kill)
        return peer.start()

    return start
