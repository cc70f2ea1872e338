"""`gfs-sim example`."""

import itertools
from datetime import UTC, datetime
from pathlib import Path

import click
import numpy as np

from gfs_sim.world.weather import START, STEP_SECONDS, site, temperatures
from gfs_stream.base.atomic import replacing
from gfs_stream.base.errors import InputError

_NODES = 30
_ROWS = 3 * 86400 // STEP_SECONDS
_GAPS = 0.01
_CORNER, _SPAN = (48.35, -4.55), (0.1, 0.15)  # latitude and longitude: 11 km each way


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def example(folder: Path) -> None:
    """Write an invented nodes.csv and readings.csv to DIR, to try things on."""
    files = {folder / name: text.encode() for name, text in _tables().items()}
    for path, content in files.items():
        ours = path.is_file() and path.read_bytes() == content
        if not ours and (path.exists() or path.is_symlink()):
            raise InputError(f"{path} exists, so nothing was written: name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        if not path.exists():
            with replacing(path) as file:
                file.write(content)
    click.echo(
        f"Wrote {' and '.join(map(str, files))}: {_NODES} invented sensors, "
        f"and {_ROWS} temperatures of each, {STEP_SECONDS // 60} minutes apart"
    )


def _tables() -> dict[str, str]:
    rng = np.random.default_rng(0)
    ids, places = site(_NODES, rng)
    nodes = ["id,lat,lon"]
    for name, (latitude, longitude) in zip(ids, _CORNER + places * _SPAN, strict=True):
        nodes.append(f"{name},{latitude:.4f},{longitude:.4f}")
    readings = [",".join(["time", *ids])]
    for step, row in enumerate(itertools.islice(temperatures(places, rng), _ROWS)):
        time = datetime.fromtimestamp(START + step * STEP_SECONDS, UTC)
        cells = ("" if rng.random() < _GAPS else f"{value:.2f}" for value in row)
        readings.append(",".join([f"{time:%Y-%m-%d %H:%M}", *cells]))
    return {"nodes.csv": "\n".join([*nodes, ""]), "readings.csv": "\n".join([*readings, ""])}
