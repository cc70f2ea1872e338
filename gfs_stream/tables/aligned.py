"""Columns that are lined up with spaces, where a single space belongs to its cell."""

import re

from gfs_stream.tables.dates import looks_like_date
from gfs_stream.tables.table import looks_numeric

_CELL = re.compile(r"\S+(?:\s\S+)*")
# Another separator, or two numbers that only one space parts.
_NOT_ALIGNED = re.compile(r'[\t;|"]|,\D|\D,|,\d+[.,]|(?<!\S)-?[\d.,]+ -?[\d.,]+(?!\S)')


def aligned_header(lines: list[str]) -> str:
    """The first full line, if splitting these at every space would break cells or shift them."""
    counts = [len(_CELL.findall(line)) for line in lines]
    # Any title is in the first half.
    if max(counts, default=0) < 2 or any(map(_NOT_ALIGNED.search, lines[len(lines) // 2 :])):
        return ""
    start = counts.index(width := max(counts))
    first = _CELL.findall(lines[start])
    is_header = not any(map(looks_numeric, first))
    is_dated = not start and any(map(looks_like_date, first[:3]))
    is_needed = any(len(line.split()) != width for line in lines[start:])
    return lines[start] if is_needed and (is_header or is_dated) else ""


def with_tabs(text: str, header: str) -> str:
    """The text with a tab between cells. A short row's cells go under the nearest headings."""
    spans = [cell.span() for cell in _CELL.finditer(header)]

    def tabbed(line: re.Match[str]) -> str:
        cells = list(_CELL.finditer(line[0])) if line[0].strip("-= ") else []  # or a rule
        placed = {}
        for cell in cells if len(cells) < len(spans) else ():
            # Columns are flush left or flush right.
            misses = [min(abs(cell.start() - a), abs(cell.end() - b)) for a, b in spans]
            placed[misses.index(min(misses))] = cell[0]
        if len(placed) < len(cells) or len(cells) == 1:
            return "\t".join(cell[0] for cell in cells)
        return "\t".join(placed.get(place, "") for place in range(len(spans)))

    return re.sub(r".*\S.*", tabbed, text)
