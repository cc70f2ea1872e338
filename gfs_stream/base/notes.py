"""Wording shared by the readers' notes and errors."""

from collections.abc import Sequence


def quoted(text: str) -> str:
    """A user's text, short and on one line."""
    return repr(text if len(text) <= 40 else text[:39] + "…")


def listed(texts: Sequence[str], limit: int = 5) -> str:
    """The first few of `texts`, and how many more there are."""
    shown = ", ".join(quoted(text) for text in texts[:limit])
    return shown if len(texts) <= limit else f"{shown} and {len(texts) - limit:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def printable(name: str) -> str:
    """An id as it is, unless that would break a line or steer a terminal."""
    return name if name.isprintable() else repr(name)
