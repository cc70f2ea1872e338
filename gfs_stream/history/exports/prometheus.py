"""The answer to a Prometheus range query, from its API or from `promtool -o json`."""

import re

import numpy as np

from gfs_stream.history.naming import metric_as_label
from gfs_stream.history.series import Series, Times
from gfs_stream.tables.numbers import missing_codes
from gfs_stream.tables.source import Source


def recognises(source: Source) -> bool:
    start = source.text[:2000]
    return source.format == "JSON" and bool(
        re.search(r'"(resultType|errorType)"|"metric"\s*:\s*\{', start)
    )


def read(source: Source) -> list[Series]:
    document = source.json()
    if isinstance(document, dict) and "error" in document:
        raise source.error(f"Prometheus refused the query: {str(document['error'])[:200]}")
    series = []
    with source.blaming("not the answer to a Prometheus range query"):
        results = (
            document if isinstance(document, list) else document.get("data", document)["result"]
        )
        for result in results:
            if "values" not in result:
                raise source.error("holds one instant, not a history: ask /api/v1/query_range")
            labels = {key: str(value) for key, value in result["metric"].items()}
            ticks, values = np.array(result["values"], dtype=float).reshape(-1, 2).T.copy()
            if not ((ticks >= 0) & (ticks < 1e11)).all():
                raise ValueError("a time is not in seconds since 1970")
            values[np.isin(values, missing_codes(source.options.missing))] = np.nan
            name = labels.pop("__name__", "")
            series.append(
                Series(source.name, "", Times(ticks, "dates in UTC"), values, name, labels=labels)
            )
    return metric_as_label(series, "__name__")
