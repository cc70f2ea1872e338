"""JSON with an object for each row: a list of them, or ThingSpeak's feed."""

from gfs_stream.history.layouts import NotReadingsError, read_body
from gfs_stream.history.quantities import named_after_quantities
from gfs_stream.history.series import Series
from gfs_stream.tables.source import Source
from gfs_stream.tables.table import Table


def recognises(source: Source) -> bool:
    return source.format == "JSON"


def read(source: Source) -> list[Series]:
    document = source.json()
    records = document.get("feeds") if isinstance(document, dict) else document
    if (
        not isinstance(records, list)
        or not records
        or not all(isinstance(r, dict) and r for r in records)
    ):
        raise NotReadingsError(
            f"{source.name}: this is JSON, but not a list of rows, a ThingSpeak feed or the answer "
            "to a Prometheus range query"
        )
    series = read_body(Table.from_records(source, records, "record"))
    channel = document.get("channel") if isinstance(document, dict) else None
    if isinstance(channel, dict):
        # The ids stay field1, field2, … as in the CSV, but the channel says what they measure.
        named_after_quantities(series, [str(channel.get(each.id, "")) for each in series])
    return series
