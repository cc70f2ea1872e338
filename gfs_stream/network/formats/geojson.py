"""GeoJSON. Its points become a node table."""

import re

from gfs_stream.base.notes import counted
from gfs_stream.network.draft import Draft
from gfs_stream.network.node_tables import read_node_table
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table


def read(source: Source) -> Draft:
    document = source.json()
    features = document.get("features") if isinstance(document, dict) else None
    if not isinstance(features, list):
        raise source.error("this is JSON, but not a GeoJSON FeatureCollection")
    # Before RFC 7946 a file could name a projected system.
    in_degrees = not document.get("crs") or re.search("CRS84|4326|4258|4269", str(document["crs"]))
    axes = ("lon", "lat") if in_degrees else ("x", "y")

    records = []
    for number, feature in enumerate(features, 1):
        try:
            geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
            place = geometry.get("coordinates", ())
            if geometry["type"] == "MultiPoint" and len(place) == 1:
                place = place[0]
            elif geometry["type"] != "Point":
                continue
            record = dict(zip(axes, place[:2] or (None, None), strict=True))
            own_id = {"id": feature["id"]} if "id" in feature else {}
            # The geometry comes first and last: it wins over properties that look like positions.
            records.append(record | own_id | (feature.get("properties") or {}) | record)
        except (AttributeError, KeyError, TypeError, ValueError):
            raise source.error(f"feature {number} is not a valid GeoJSON feature") from None
    if not records:
        raise source.error("there are no Point features")
    if skipped := len(features) - len(records):
        source.note(f"skipped {counted(skipped, 'feature')} other than points")
    return read_node_table(Table.from_records(source, records, "point"))
