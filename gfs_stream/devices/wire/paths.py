"""Where a value is in a JSON document.

A path is keys or list positions joined by dots, in any case, with `*` for any one level or none.
One that is `$`, or starts with `$.` or `$[`, is a JSONPath (RFC 9535).
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.devices.wire.rejection import Rejected

ABSENT = object()


def find(document: Any, path: str) -> list[Any]:
    """Every value at `path`."""
    if not _is_jsonpath(path):
        return _follow(document, path)
    if not isinstance(document, dict | list):  # the library would parse a text as JSON
        return [document] if path == "$" else []
    return _compiled(path)(document)


def first(documents: Iterable[Any], path: str | None) -> Any:
    """The value at `path` in the first of the documents that has exactly one; or None."""
    if path is not None:
        for document in documents:
            if len(found := find(document, path)) == 1:
                return found[0]
    return None


def check(path: str) -> None:
    if _is_jsonpath(path):
        _compiled(path)


def member(document: Any, key: str) -> Any:
    """One step of a path; `ABSENT` if it leads nowhere."""
    if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
        return document[int(key)]
    if not isinstance(document, dict):
        return ABSENT
    if key in document:
        return document[key]
    folded = key.casefold()
    return next((document[name] for name in document if name.casefold() == folded), ABSENT)


def _follow(document: Any, path: str) -> list[Any]:
    if (whole := member(document, path)) is not ABSENT:
        return [whole]
    step, dot, rest = path.partition(".")
    if not dot:
        return []
    if step != "*":
        return _follow(member(document, step), rest)
    children = document.values() if isinstance(document, dict) else document
    return _follow(document, rest) or [
        value
        for child in (children if isinstance(document, dict | list) else ())
        for value in _follow(child, rest)
    ]


def _is_jsonpath(path: str) -> bool:
    return path == "$" or path.startswith(("$.", "$["))


@cache
def _compiled(path: str) -> Callable[[Any], list[Any]]:
    import jsonpath  # few runs need it

    try:
        compiled = jsonpath.compile(path, strict=True)
    except jsonpath.JSONPathError as error:
        raise InputError(f"{path!r} is not a JSONPath: {error.message}") from None

    def find_all(document: Any) -> list[Any]:
        try:
            return compiled.findall(document)
        except (jsonpath.JSONPathError, RecursionError) as error:
            raise Rejected("too_deep", f"{path!r} cannot search the message: {error}") from None

    return find_all
