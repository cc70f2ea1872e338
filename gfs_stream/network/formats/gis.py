"""KML, GPX, shapefiles and GeoPackages, through pyogrio. Their points become a node table."""

import re
import struct
import tempfile
import warnings
from pathlib import Path, PurePosixPath
from typing import Any

from gfs_stream.base.notes import counted, listed
from gfs_stream.network.draft import Draft
from gfs_stream.network.node_tables import read_node_table
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table

# GDAL goes by the suffix, where we have gone by the content.
SUFFIXES = {
    "KML": "kml",
    "GPX": "gpx",
    "GeoPackage": "gpkg",
    "zipped shapefile": "zip",
    "shapefile": "shp",
}
# What GDAL adds to every placemark or waypoint.
_DRAWING = {"tessellate", "extrude", "visibility", "drawOrder", "altitudeMode", "icon", "ele"}


def read(source: Source) -> Draft:
    pyogrio = source.needs("pyogrio", "gis")
    with (
        tempfile.TemporaryDirectory() as folder,
        source.blaming(f"not a valid {source.format} file"),
        warnings.catch_warnings(action="ignore"),
    ):
        path = _on_disk(source, Path(folder))
        names = ["waypoints"] if source.format == "GPX" else pyogrio.list_layers(path)[:, 0]
        wanted = [
            name for name in names if name.casefold() == (source.options.sheet or "").casefold()
        ]
        layers = {name: _points(source, pyogrio, path, name) for name in wanted or names}
    layers = {name: records for name, records in layers.items() if records}
    if not layers:
        raise source.error("there are no points in it")
    # KML's layers are only folders. Those of a GeoPackage are tables of different things.
    if len(layers) > 1 and source.format != "KML":
        raise source.error(f"choose one of the layers {listed(list(layers), 12)} with --sheet")
    records = [record for layer in layers.values() for record in layer]
    return read_node_table(Table.from_records(source, records, "point"))


def _on_disk(source: Source, folder: Path) -> str:
    if source.format in ("shapefile", "GeoPackage") and source.path is not None:
        return str(source.path.resolve())  # a shapefile's other parts lie beside it
    path = folder / f"copy.{SUFFIXES[source.format]}"
    # The text is decoded by now, whatever encoding it declares.
    path.write_bytes(source.data or re.sub(r"^\s*<\?xml.*?\?>", "", source.text).encode())
    if source.format == "zipped shapefile":
        names = source.archive().namelist()
        shape = next(filter(re.compile(r"(?i)(?!__MACOSX).*\.shp$").match, names))
        return f"/vsizip/{path}/{PurePosixPath(shape).parent}".removesuffix("/.")
    return str(path)


def _points(source: Source, pyogrio: Any, path: str, layer: str) -> list[dict[str, Any]]:
    about, _, shapes, columns = pyogrio.raw.read(
        path, layer=layer, force_2d=True, datetime_as_string=True
    )
    # KML's id is the XML element's, and its name is what people see.
    left_out = _DRAWING | ({"id"} if source.format == "KML" else set())
    fields = dict(zip(about["fields"], (column.tolist() for column in columns), strict=True))
    records = []
    for row, shape in enumerate([] if shapes is None else shapes):
        if place := _point(shape):
            # NaN is how a number is left empty.
            cells = {
                name: cell
                for name, each in fields.items()
                if name not in left_out and (cell := each[row]) == cell is not None
            }
            records.append({"geometry": place} | cells | {"geometry": place, "crs": about["crs"]})
    if records and (skipped := len(shapes) - len(records)):
        source.note(f"skipped {counted(skipped, 'feature')} other than points")
    return records


def _point(shape: bytes | None) -> str | None:
    """The well-known text of a point in well-known binary, alone or as a set of one."""
    if shape is None:
        return "POINT EMPTY"
    order = "<" if shape[0] else ">"
    if (struct.unpack_from(f"{order}I", shape, 1)[0], len(shape)) not in ((1, 21), (4, 30)):
        return None
    return "POINT ({!r} {!r})".format(*struct.unpack(f"{order}2d", shape[-16:]))
