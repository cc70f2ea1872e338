"""The files that a scenario's daemon is started from."""

import json
from pathlib import Path
from typing import Any

from gfs_sim.chaos.scenario import PLACE, STEP, Scenario

_SIDE = 1000  # of the site, in metres


def write_config(scenario: Scenario, control: str, folder: Path) -> list[str]:
    """Returns the arguments of `gfs-stream run`."""
    options = scenario.options | {
        "control": control,
        "tick": f"{STEP}s",
        "state-dir": "state",
        "broker": "mqtt://simulated.invalid",
    }
    lines = _keys(options)
    for table in scenario.tables.values():
        for quantity in scenario.quantities:
            lines += ["[[devices]]", *_keys(table | {"quantity": quantity})]
    (folder / "gfs.toml").write_text("\n".join(lines))
    places = (_SIDE * scenario.places).round()
    rows = [f"{name},{x},{y}" for name, (x, y) in zip(scenario.ids, places, strict=True)]
    (folder / "nodes.csv").write_text("\n".join(["id,x,y", *rows]))
    (folder / "places.csv").write_text(f"id,x,y\n{PLACE},{_SIDE / 2},{_SIDE / 2}")
    return ["--config", str(folder / "gfs.toml")]


def _keys(options: dict[str, Any]) -> list[str]:
    """TOML, whose strings, numbers and lists are written as JSON's are."""
    lines = []
    for key, value in options.items():
        if isinstance(value, dict):
            lines += [f"{key}.{name} = {json.dumps(item)}" for name, item in value.items()]
        else:
            lines.append(f"{key} = {json.dumps(value)}")
    return lines
