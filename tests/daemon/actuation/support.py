"""What the tests of actuation share."""

import json

ALL = frozenset(["all"])


def said(logged, *words):
    """The lines of the log that have all these words."""
    return [line["event"] for line in logged if all(word in line["event"] for word in words)]


def described(site, node):
    """What the engine is told of a node."""
    return site.fleet.profile_of(node).kind


def resume(site, devices=b"", nodes=(), commands=None):
    """Connect for the first time, to a broker that retains these. `commands` are by node."""
    listed = json.dumps({"nodes": list(nodes)}).encode()
    kept = {f"gfs/default/nodes/{node}/command": word for node, word in (commands or {}).items()}
    site.retained = kept | {"gfs/default/devices": devices, "gfs/default/nodes": listed}
    site.run()


class Bridge:
    """Plays Zigbee2MQTT on the bench. tests/peers runs the real one."""

    def __init__(self, site):
        self._site = site
        self._answered = 0

    @property
    def requests(self):
        topic = "/zigbee2mqtt/bridge/request/device/configure_reporting"
        return [json.loads(payload) for payload in self._site.on(topic)]

    def announce(self, endpoint=1, cluster="msTemperatureMeasurement", unit=None, **changes):
        """`changes` are the devices' thresholds in the cluster's steps, by name."""
        reporting = {"cluster": cluster, "attribute": "measuredValue"}
        reporting |= {"minimum_report_interval": 30, "maximum_report_interval": 3600}
        devices = [
            {
                "friendly_name": name,
                "definition": {"exposes": [{"property": "pressure", "unit": unit}]},
                "endpoints": {
                    str(endpoint): {
                        "clusters": {"input": [cluster]},
                        "configured_reportings": [reporting | {"reportable_change": change}],
                    }
                },
            }
            for name, change in changes.items()
        ]
        self._site.send("/zigbee2mqtt/bridge/devices", devices, retained=True)

    def answer(self, accepts=lambda request: True):
        requests = self.requests[self._answered :]
        self._answered += len(requests)
        for request in requests:
            reply = {"status": "error", "error": "UNSUPPORTED_ATTRIBUTE", "data": {}}
            if accepts(request):
                reply = {"status": "ok", "data": request}
            topic = "/zigbee2mqtt/bridge/response/device/configure_reporting"
            self._site.send(topic, reply | {"transaction": request["transaction"]})
