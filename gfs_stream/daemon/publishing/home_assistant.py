"""Home Assistant's entities, announced by MQTT discovery.

An estimate's sensor reads the estimate's own topic. Every other entity has a `state` topic beside
its `config`, with a JSON object whose `value` is the state.
"""

import hashlib
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import orjson

from gfs_stream.daemon.core.outbox import Message
from gfs_stream.devices.wire.topics import Topics

DISCOVERY_FILTERS = ("homeassistant/sensor/+/config", "homeassistant/binary_sensor/+/config")

# A device class, its units, and what the quantity's name must say, since a unit may fit several.
# Home Assistant refuses an entity whose unit is not one of its class.
_DEVICE_CLASSES = (
    ("temperature", ("°C", "°F"), ""),
    ("temperature", ("K",), "temp"),
    ("moisture", ("%",), "moi|soil"),
    ("humidity", ("%",), "hum|rh"),
    ("illuminance", ("lx",), ""),
    ("atmospheric_pressure", ("hPa", "mbar", "mmHg", "inHg"), ""),
    ("carbon_dioxide", ("ppm",), "co2|carbon_?dioxide"),
    ("pm25", ("μg/m³",), r"pm_?2[._]?5"),
    ("pm10", ("μg/m³",), "pm_?10"),
    ("voltage", ("V", "mV"), ""),
    ("power", ("W", "kW"), ""),
)


class ShownQuantity(NamedTuple):
    """`label` is what tells its entities from another quantity's: empty for a lone one."""

    name: str
    label: str
    unit: str | None

    @property
    def device_class(self) -> str | None:
        for device_class, units, words in _DEVICE_CLASSES:
            if self.unit in units and re.search(words, self.name, re.IGNORECASE):
                return device_class
        return None


class Entity(NamedTuple):
    config_topic: str
    state_topic: str
    config: dict[str, Any]

    @property
    def announcement(self) -> Message:
        return Message(self.config_topic, orjson.dumps(self.config))

    def state(self, value: float | bool | None, **attributes: Any) -> Message:
        return Message(self.state_topic, orjson.dumps({"value": value, **attributes}))

    def erasures(self) -> Iterator[Message]:
        yield Message(self.config_topic, b"")
        yield Message(self.state_topic, b"")


class Entities:
    """The entities of one network."""

    def __init__(self, network: str) -> None:
        self._network = network
        self._status = Topics(network).status

    def estimate(self, node: str, index: int, quantity: ShownQuantity, topic: str) -> Entity:
        # The first quantity keeps its entity, and so its history, when a second is added.
        key = (node, quantity.label) if index else (node,)
        name = f"{node} {quantity.label}" if quantity.label else node
        config = _number(quantity.unit, 2) | {"device_class": quantity.device_class}
        return self._entity("sensor", key, name, config, ["std", "state"], topic)

    def problem(self, node: str) -> Entity:
        config = _FLAG | {"device_class": "problem"}
        return self._entity("binary_sensor", (node,), f"{node} problem", config, ["reason"])

    def alarm(self, node: str) -> Entity:
        config = _FLAG | {"device_class": "problem"}
        return self._entity("binary_sensor", (node, None), f"{node} alarm", config, ["text"])

    def alarms(self) -> Entity:
        return self._entity("sensor", (None, "alarms"), "alarms", _number(None, 0), ["text"])

    def error(self, index: int, quantity: ShownQuantity) -> Entity:
        # With a class, a temperature's error would be converted to °F as a temperature: plus 32.
        name = f"{quantity.label} error".strip()
        return self._entity("sensor", (None, "error", index), name, _number(quantity.unit, 2))

    def target_holds(self, index: int, quantity: ShownQuantity) -> Entity:
        name = f"{quantity.label} target holds".strip()
        return self._entity("binary_sensor", (None, "target", index), name, _FLAG, ["target"])

    def saved(self) -> Entity:
        return self._entity("sensor", (None, "saved"), "transmissions saved", _number("%", 0))

    def leftovers(self, topic: str, payload: bytes, nodes: Collection[str] = ()) -> list[str]:
        """The topics of the entity that a retained config announces, if it is this network's.

        With `nodes`, it must also be the entity of one of them.
        """
        try:
            config = orjson.loads(payload)
            is_ours = config["device"]["identifiers"] == [_slug(self._network)]
            state = str(config["state_topic"])
        except (ValueError, TypeError, LookupError):
            return []
        of_node = Topics(self._network).split_node(state)
        if nodes and of_node is not None:
            is_ours &= of_node[0] in nodes
        elif nodes:
            flags = (flag(node) for node in nodes for flag in (self.problem, self.alarm))
            is_ours &= any(topic == flag.config_topic for flag in flags)
        has_own_state = state == topic.removesuffix("config") + "state"
        return [topic, *([state] if has_own_state else [])] if is_ours else []

    def _entity(
        self,
        platform: str,
        key: tuple[object, ...],
        name: str,
        config: dict[str, Any],
        attributes: Collection[str] = (),
        state_topic: str | None = None,
    ) -> Entity:
        slug = _slug(self._network, *key)
        root = f"homeassistant/{platform}/{slug}"
        state_topic = state_topic or f"{root}/state"
        # By the attribute `gfs_stream`, `fit` knows our entities in a history, even if renamed.
        pairs = ["'gfs_stream': true", *(f"'{each}': {_lookup(each)}" for each in attributes)]
        config = {
            "name": name,
            "unique_id": slug,
            "state_topic": state_topic,
            "json_attributes_topic": state_topic,
            "json_attributes_template": "{{ {" + ", ".join(pairs) + "} | tojson }}",
            "availability_topic": self._status,
            "device": {
                "identifiers": [_slug(self._network)],
                "name": f"gfs-stream {self._network}",
            },
            "origin": {"name": "gfs-stream"},
        } | {option: value for option, value in config.items() if value is not None}
        return Entity(f"{root}/config", state_topic, config)


def _lookup(key: str) -> str:
    """In a template. An erased state may arrive before its entity has gone, and is not JSON."""
    return f"(value_json | default({{}})).get('{key}')"


# A null becomes "None", which Home Assistant takes as unknown.
_VALUE = {"value_template": "{{ " + _lookup("value") + " }}"}
_FLAG = _VALUE | {"payload_on": "True", "payload_off": "False"}


def _number(unit: str | None, decimals: int) -> dict[str, Any]:
    return _VALUE | {
        "state_class": "measurement",
        "suggested_display_precision": decimals,
        "unit_of_measurement": unit,
    }


def _slug(*names: object) -> str:
    """Home Assistant allows only letters, digits, - and _ in a discovery topic."""
    return "gfs_" + hashlib.sha256(orjson.dumps(names)).hexdigest()[:16]
