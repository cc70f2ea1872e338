"""What a seed draws: a fleet, the daemon's options, the weather and a schedule of faults."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gfs_sim.world import weather
from gfs_stream.base.arrays import Floats

STEP = weather.STEP_SECONDS
TICKS = 170
PLACE = "pond"  # a position with no sensor
_FAULTY = 35, 105  # the ticks in which faults begin
_LAST_END = 135
_NAMES = ("attic", "barn", "cellar", "dairy", "garden", "hall", "loft", "mill")

# The controls that each family can follow.
CONTROLS = {
    "connected": ("now", "change", "none"),
    "sleeper": ("change", "ahead", "interval", "none"),
    "zigbee2mqtt": ("change", "interval", "none"),
    "shelly": ("change", "none"),
    "tasmota": ("ahead", "interval", "none"),
    "esphome": ("change", "none"),
    "ttn": ("change", "interval", "none"),
    "chirpstack": ("interval", "none"),
}
OWN_TOPICS = ("connected", "sleeper")
GATEWAYS = ("zigbee2mqtt", "ttn", "chirpstack")


@dataclass(frozen=True)
class Kind:
    """Of fault. It lasts between `ticks`, and befalls a device of `families`, if there are any."""

    text: str
    ticks: tuple[float, float] = (0, 0)
    families: tuple[str, ...] = ()
    weight: float = 1


_ANY = tuple(CONTROLS)
_ON_CHANGE = tuple(name for name, controls in CONTROLS.items() if "change" in controls)
KINDS = {
    "lost": Kind("{node}'s messages are lost", (1, 15), _ANY),
    "late": Kind("{node}'s messages are held up", (1, 10), _ANY),
    "repeated": Kind("{node}'s reports come twice", (5, 30), _ANY, 0.5),
    "away": Kind("{node} has no power", (2, 60), _ANY),
    "dies": Kind("{node} dies", families=_ANY, weight=1.5),
    "joins": Kind("{node} is switched on for the first time", families=_ANY),
    "reboots": Kind("{node} reboots", families=_ANY),
    "disobeys": Kind("{node} keeps a wide threshold of its own", (70, 100), _ON_CHANGE),
    "codes": Kind("{node} sends -127", (1, 60), _ANY),
    "glitches": Kind("{node} often sends an absurd value", (15, 60), _ANY, 0.7),
    "leaps": Kind("the true value at {node} is 85", (2, 8), _ANY, 0.5),
    "swings": Kind("the true value at {node} is off by several units", (2, 15), _ANY, 0.5),
    "sticks": Kind("{node}'s sensor sticks", (40, 100), _ANY, 0.7),
    "clock": Kind("{node}'s timestamps go back an hour", families=GATEWAYS),
    "rival": Kind("another daemon widens {node}'s threshold", families=("zigbee2mqtt",)),
    "gateway": Kind("the {family} gateway is down", (0.1, 15), GATEWAYS, 2),
    "strays": Kind("twenty strangers are heard once", weight=0.3),
    "broker": Kind("the broker is down", (0.02, 8)),
    "amnesia": Kind("the broker is down, and loses what it held", (0.02, 8), weight=0.7),
    "cut": Kind("the daemon cannot reach the broker", (0.02, 8), weight=0.7),
    "stop": Kind("the daemon is stopped", (0.02, 15)),
    "kill": Kind("the daemon is killed, and stays down", (0.02, 15)),
    "reload": Kind("the daemon reloads", weight=0.7),
    "control": Kind("the daemon restarts with --control {control}", weight=0.7),
    "recontrol": Kind("the daemon reloads with --control {control}", weight=0.4),
}


@dataclass(frozen=True)
class Fault:
    """Times are in ticks. `node` is None for a fault of the whole site."""

    kind: str
    start: float
    end: float
    node: int | None = None
    control: str = ""


@dataclass(frozen=True, eq=False)
class Scenario:
    """`options` are the keys of the daemon's configuration file, and `tables` its devices."""

    seed: int
    ids: tuple[str, ...]
    families: tuple[str, ...]  # of each node
    quantities: tuple[str, ...]
    options: dict[str, Any]
    tables: dict[str, dict[str, Any]]  # by family
    places: Floats
    liveliness: float
    faults: tuple[Fault, ...]

    def control_of(self, family: str) -> str:
        """At the start."""
        return str(self.tables.get(family, {}).get("control", self.options["control"]))

    @property
    def sends_commands(self) -> bool:
        return bool(self.options.get("commands", True))

    @property
    def in_fahrenheit(self) -> int | None:
        """In every other fleet, the last of several Tasmota boards."""
        boards = [node for node, family in enumerate(self.families) if family == "tasmota"]
        return boards[-1] if len(boards) > 2 and self.seed % 2 else None

    def truth(self, ticks: int) -> Floats:
        """By tick, quantity and node."""
        layers = []
        for place in range(len(self.quantities)):
            rows = weather.temperatures(self.places, np.random.default_rng([self.seed, place]))
            values = np.array(list(itertools.islice(rows, ticks)))
            level = values[:TICKS].mean(axis=0)
            layers.append(level + self.liveliness * (values - level) + 40 * place)
        truth = np.stack(layers, axis=1)
        for fault in self.faults:
            during = slice(int(fault.start) + 1, int(fault.end) + 1)
            if fault.kind == "swings":
                truth[during, 0, fault.node] += 4 if int(fault.start) % 2 else -4
            elif fault.kind == "leaps":
                truth[during, 0, fault.node] = 85
        return truth.round(2)

    def story(self) -> Iterator[str]:
        for family in dict.fromkeys(self.families):
            names = [
                name for name, its in zip(self.ids, self.families, strict=True) if its == family
            ]
            yield f"{family} under {self.control_of(family)}: {', '.join(names)}"
        yield ", ".join(f"{key} {_plain(value)}" for key, value in self.options.items())
        for fault in self.faults:
            text = KINDS[fault.kind].text.format(
                node=self.ids[fault.node or 0],
                family=self.families[fault.node or 0],
                control=fault.control,
            )
            until = f" until {fault.end:.2f}" if fault.end > fault.start else ""
            yield f"at {fault.start:.2f} {text}{until}"


def draw(seed: int) -> Scenario:
    rng = random.Random(seed)
    ids = _NAMES[: rng.randint(4, len(_NAMES))]
    places = np.random.default_rng(seed).random((len(ids), 2))
    control = rng.choices(("change", "now", "ahead", "interval", "none"), (5, 1, 1, 1, 2))[0]
    able = [family for family, controls in CONTROLS.items() if control in controls]
    chosen = rng.sample(able, min(rng.randint(1, 3), len(able)))
    if control == "change" and "zigbee2mqtt" not in chosen and rng.random() < 0.3:
        chosen[0] = "zigbee2mqtt"
    tables = {family: _table(family, control) for family in chosen if family not in OWN_TOPICS}
    if rng.random() < 0.25:  # a family with a control of its own
        family = rng.choice([name for name in CONTROLS if name not in (*chosen, *OWN_TOPICS)])
        its_control = rng.choice(CONTROLS[family])
        tables[family] = _table(family, its_control) | {"control": its_control}
        chosen.append(family)
    families = tuple(chosen[node % len(chosen)] for node in range(len(ids)))
    has_two = "ttn" not in chosen and rng.random() < 0.2
    quantities = ("temperature", "humidity") if has_two else ("temperature",)
    liveliness = rng.choice((0.15, 0.4, 1))
    options = _options(rng, control, ids, quantities)
    if "graph" in options and seed % 3 == 0:
        options["places"] = "places.csv"
    if seed % 8 == 0:
        options["forecast"] = "1h"
    followers = [name for name in chosen if "control" not in tables.get(name, {})]
    controls = [
        other
        for other in ("now", "change", "ahead", "interval", "none")
        if other != control and all(other in CONTROLS[name] for name in followers)
    ]
    if control == "now" and "none" in controls:
        controls.remove("none")  # it only watches, and so leaves devices asleep until a release
    is_fixed = "ttn" in followers or "target-error" not in options or "max-error" in options
    faults = _faults(rng, families, [] if is_fixed else controls)
    return Scenario(seed, ids, families, quantities, options, tables, places, liveliness, faults)


def _table(family: str, control: str) -> dict[str, Any]:
    table: dict[str, Any] = {"preset": family}
    if family == "esphome":
        table["control"] = control
    elif family == "ttn" and control == "change":
        downlink = '{"f_port": 1, "decoded_payload": {"change": {change}, "seconds": {seconds}}}'
        table["interval-topic"] = "v3/{app}/devices/{id}/down/replace"
        table["interval-payload"] = f'{{"downlinks": [{downlink}]}}'
        table["command-retain"] = False
        table["threshold"] = 1
        table["own-interval"] = 3600
    elif family in ("ttn", "chirpstack"):
        table["downlink"] = "dragino"
        table["own-interval"] = STEP
    return table


def _options(
    rng: random.Random, control: str, ids: tuple[str, ...], quantities: tuple[str, ...]
) -> dict[str, Any]:
    options: dict[str, Any] = {"control": control, "max-sleep": rng.choice((8, 12, 24))}
    if control == "change" and rng.random() < 0.6:
        options["max-error"] = dict.fromkeys(quantities, rng.choice((0.4, 0.6, 1)))
    if "max-error" not in options or rng.random() < 0.4:
        options["target-error"] = dict.fromkeys(quantities, rng.choice((0.15, 0.3)))
    if control == "none" and rng.random() < 0.4:
        del options["target-error"]
        if len(quantities) > 1:  # nothing else would name them
            options["unit"] = dict(zip(quantities, ("°C", "%"), strict=True))
    for kind in "below", "above":
        if rng.random() < 0.3:
            options[f"alarm-{kind}"] = {quantities[0]: round(rng.uniform(8, 15), 3)}
    if rng.random() < 0.12:
        options["commands"] = False
    if rng.random() < 0.25:
        options["graph"] = "nodes.csv"
        options["learn"] = True
        if rng.random() < 0.5:
            options["exclude"] = [rng.choice(ids)]
    return options


def _faults(
    rng: random.Random, families: tuple[str, ...], controls: list[str]
) -> tuple[Fault, ...]:
    """Half of them begin close to another, and often at the same device."""
    possible = [
        name
        for name, kind in KINDS.items()
        if (not kind.families or set(kind.families) & set(families))
        and (controls or "{control}" not in kind.text)
    ]
    faults: list[Fault] = []
    for name in rng.choices(possible, [KINDS[it].weight for it in possible], k=rng.randint(2, 9)):
        kind = KINDS[name]
        nodes = [node for node, family in enumerate(families) if family in kind.families]
        node = rng.choice(nodes) if nodes else None
        start = rng.uniform(*_FAULTY)
        if faults and rng.random() < 0.5:
            other = rng.choice(faults)
            start = min(rng.uniform(other.start - 2, other.end + 2), _FAULTY[1] + rng.random())
            node = other.node if other.node in nodes and rng.random() < 0.7 else node
        least, most = kind.ticks
        length = least * (most / least) ** rng.random() if least else 0
        control = rng.choice(controls) if "{control}" in kind.text else ""
        faults.append(Fault(name, start, min(start + length, _LAST_END), node, control))
    return tuple(sorted(faults, key=lambda fault: fault.start))


def _plain(value: Any) -> str:
    first = next(iter(value.values())) if isinstance(value, dict) else value
    return ",".join(first) if isinstance(first, list) else str(first).lower()
