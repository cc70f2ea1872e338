"""Writing a CSV file that reads back the same."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import BinaryIO


def write_rows(rows: Iterable[Iterable[object]], file: BinaryIO, ids: Sequence[str]) -> None:
    """Text is quoted if one of the `ids` in it holds something that is like a separator."""
    is_quoted = re.search(r"[\s;|]", "".join(ids))
    text = io.TextIOWrapper(file, encoding="utf-8", newline="")
    csv.writer(
        text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if is_quoted else csv.QUOTE_MINIMAL
    ).writerows(rows)
    text.detach()
