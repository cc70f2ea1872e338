"""SenML packs (RFC 8428): records found by name, with base fields that carry on to later ones."""

import re
from collections.abc import Iterator
from typing import Any

from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.pattern import under
from gfs_stream.devices.wire.records import Record, as_names
from gfs_stream.devices.wire.units import celsius_if_temperature

_NAMES = {"temperature": ("temperature", "temp"), "humidity": ("humidity", "hum", "rh")}
_UNITS = {"temperature": ("Cel", "K"), "humidity": ("%RH",)}
_ONLY_A_DEVICE = re.compile(r"(urn:dev:\w+:[^:/]*)?")


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    topics = under(prefix, "senml", "{id}")
    return {
        "reading_topic": topics,
        "reading_path": _NAMES.get(quantity.lower(), (quantity,)),
        "unit": celsius_if_temperature(quantity),
        "records": _records,
        "battery_topic": topics,
        "battery": _battery,
    }


def _records(table: Devices, topic_id: str, content: Any) -> Iterator[Record]:
    wanted = "|".join(map(re.escape, table.reading_path))
    units = _UNITS.get(table.reading_path[0], ())
    found = [
        (base, record)
        for base, name, record in _resolved(content)
        if re.search(f"(^|[:/])({wanted})$", name, re.IGNORECASE)
        or name.removeprefix(base) in table.reading_path
        # Only a record with no name of its own goes by its unit: a dew point is in Cel too.
        or (record.unit in units and (name == base if base else _ONLY_A_DEVICE.fullmatch(name)))
    ]
    of_several = len({base for base, _ in found}) > 1
    for base, record in found:
        names = as_names(topic_id, base.rstrip(":/"))
        yield record._replace(names=names[::-1] if of_several else names)


def _battery(content: Any) -> Any:
    levels = [record for _, _, record in _resolved(content) if record.unit == "%EL"]
    return levels[-1].value if levels else None


def _resolved(pack: Any) -> Iterator[tuple[str, str, Record]]:
    """The base name, the whole name and the rest of each record that has a number."""
    base: dict[str, Any] = {"bn": "", "bt": 0, "bu": None, "bv": 0}
    for entry in pack if isinstance(pack, list) else [pack]:
        if not isinstance(entry, dict):
            continue
        base |= {key: entry[key] for key in base if key in entry}
        if "v" in entry:
            unit, name = entry.get("u", base["bu"]), f"{base['bn']}{entry.get('n', '')}"
            value = _sum(base["bv"], entry["v"]) if base["bv"] else entry["v"]
            time = _sum(base["bt"], entry.get("t", 0))
            yield str(base["bn"]), name, Record((), value, time, unit and str(unit))


def _sum(*terms: Any) -> float | None:
    usable = all(type(term) in (int, float) and abs(term) < 1e300 for term in terms)
    return float(sum(terms)) if usable else None
