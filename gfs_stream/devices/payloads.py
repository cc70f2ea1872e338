"""Bytes from devices in, plain values or a `Rejected` out.

Devices are small and their authors many, so the parsers forgive what has one meaning (case,
quotes, a byte-order mark, a C string's terminator) and refuse what has two.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import orjson

from gfs_stream.base.arrays import Floats
from gfs_stream.base.limits import LARGEST_READING

REASONS = (
    "ambiguous",
    "bad_tick",
    "duplicate",
    "early",
    "internal_error",
    "late",
    "malformed",
    "missing_key",
    "no_value",
    "not_a_number",
    "not_utf8",
    "out_of_range",
    "own_clock",
    "retained",
    "shed",
    "too_deep",
    "too_large",
    "unknown_node",
    "unknown_state",
    "wild",
)
STATES = dict.fromkeys(("online", "true", "1", "connected", "ready", "sleeping"), True) | (
    dict.fromkeys(("offline", "false", "0", "disconnected", "init", "lost", "alert"), False)
)

_DECIMAL = r"[+-]?(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_PLAIN_BYTES, _PLAIN = re.compile(_DECIMAL.encode()), re.compile(_DECIMAL)
_GROUPED_BY_COMMA = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:,[0-9]{3})++(\.[0-9]*+)?")
_GROUPED_BY_POINT = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:\.[0-9]{3})++,[0-9]++")
_MISSING = {"", "nan", "none", "null", "nil", "unknown", "unavailable", "undefined", "n/a", "na"}
_PADDING = " \t\r\n\v\f\ufeff\u00a0\u200b"
_QUOTES = "\"'“”‘’"
# A string (to be skipped), or a word that printf or Python writes where JSON has none.
_NOT_JSON = re.compile(
    r'"(?:[^"\\]|\\.)*+"?|[+-]?\b(nan|none|null|undefined|inf|infinity|true|false)\b',
    re.IGNORECASE | re.DOTALL,
)
_AS_JSON = {"inf": "1e999", "infinity": "1e999", "true": "true", "false": "false"}
_ABSENT = object()


class Rejected(Exception):
    """A message or value that is not used. `reason` is one of `REASONS`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def parse_reading(payload: bytes, path: str = "value") -> tuple[float, Any]:
    """A bare number, or the one at `path` of a JSON document; and the document, if there is one."""
    if _PLAIN_BYTES.fullmatch(payload):
        return number(float(payload)), None
    content = _content(payload)
    if isinstance(content, str):
        return number(content), None
    return number(_at(content, path)), content


def parse_state(
    payload: bytes, path: str = "state", states: Mapping[str, bool] = STATES
) -> bool | None:
    """Whether a node is available; None for an empty payload, which says that it is gone."""
    content = _content(payload)
    if content == "":
        return None
    word = content if isinstance(content, str) else _at(content, path)
    if isinstance(word, str | int) and (state := states.get(_bare(str(word)))) is not None:
        return state
    raise Rejected("unknown_state", f"{_shown(word)} is neither online nor offline")


def parse_availability(payload: bytes) -> tuple[list[Any], list[Any]]:
    """The ids that are online and those that are offline."""
    document = _document(payload)
    lists = [_key(document, "online"), _key(document, "offline")]
    if document and all(ids is _ABSENT for ids in lists):
        raise Rejected("missing_key", 'neither "online" nor "offline" is there')
    lists = [[] if ids is _ABSENT or ids is None else ids for ids in lists]
    online, offline = lists
    if not isinstance(online, list) or not isinstance(offline, list):
        raise Rejected("malformed", '"online" and "offline" must be lists of ids')
    return online, offline


def parse_readings(payload: bytes) -> tuple[dict[str, Any], int | None]:
    """Values by id, each still to go through `number`; and the tick."""
    document = _document(payload)
    values = _at(document, "values")
    if not isinstance(values, dict):
        raise Rejected("malformed", '"values" must map ids to readings')
    return values, tick_of(document)


def parse_tick(payload: bytes) -> int:
    content = _content(payload)
    return _tick_number(content if isinstance(content, str) else _at(content, "tick"))


def parse_truth(payload: bytes, node_count: int) -> tuple[Floats, int | None]:
    """A value per node, NaN for null; and the tick."""
    document = _document(payload)
    values = _at(document, "values")
    if not isinstance(values, list) or len(values) != node_count:
        raise Rejected("malformed", f'"values" must be a list of {node_count} numbers')
    if not set(map(type, values)) <= {float, int, type(None)}:
        raise Rejected("not_a_number", '"values" must hold only numbers and nulls')
    try:
        truth = np.array(values, float)
    except OverflowError:
        truth = np.array([np.inf])
    if (np.abs(truth) > LARGEST_READING).any():
        raise Rejected("out_of_range", f"a value is beyond ±{LARGEST_READING:g}")
    return truth, tick_of(document)


def tick_of(document: Any) -> int | None:
    """The optional `tick` of a document."""
    tick = _key(document, "tick")
    return None if tick is _ABSENT or tick is None else _tick_number(tick)


def number(value: Any) -> float:
    """A JSON value or a text as a reading."""
    if isinstance(value, str):
        value = _number_in(_bare(value).replace("−", "-"))
    if value is None:
        raise Rejected("no_value", "the device has no reading")
    if type(value) not in (float, int):
        raise Rejected("not_a_number", f"{_shown(value)} is not a number")
    if not abs(value) <= LARGEST_READING:
        raise Rejected("out_of_range", f"the value is beyond ±{LARGEST_READING:g}")
    return float(value)


def _number_in(text: str) -> float | str | None:
    if text.lstrip("+-") in _MISSING:
        return None
    if grouped := _GROUPED_BY_COMMA.fullmatch(text):
        if grouped[1] is None and text.count(",") == 1:
            raise Rejected("ambiguous", f"the comma in {text!r} may mark thousands or decimals")
        return float(text.replace(",", ""))
    plain = (text.replace(".", "") if _GROUPED_BY_POINT.fullmatch(text) else text).replace(",", ".")
    return float(plain) if _PLAIN.fullmatch(plain) or text.lstrip("+-") == "inf" else text


def _tick_number(value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,19}", _bare(value)):
        value = int(_bare(value))
    if type(value) in (int, float) and abs(value) < 2**63 and value == int(value):
        return int(value)
    raise Rejected("bad_tick", f"{_shown(value)} is not a whole number that fits in 64 bits")


def _content(payload: bytes) -> Any:
    """A JSON object or list, or else the text."""
    # After a C string's terminator comes whatever the buffer held before.
    payload, _, rest = payload.partition(b"\0")
    try:
        text = payload.decode().strip(_PADDING)
    except UnicodeDecodeError:
        raise Rejected("not_utf8", "the payload is not UTF-8") from None
    # Cut at its first zero byte, a UTF-16 "19.4" or a binary number would read as 1 or as empty.
    if len(payload) < 2 and rest.strip(b"\0"):
        raise Rejected("not_utf8", "the payload is binary or UTF-16")
    return _json(text) if text.startswith(("{", "[")) else text


def _json(text: str) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        if "depth" in error.msg or "recursion" in error.msg:
            raise Rejected("too_deep", "the JSON is nested more than 1024 deep") from None
    if '"' not in text:
        text = text.replace("'", '"')  # str() of a Python dict
    try:
        # Unlike orjson, this reads 1e999, so that one such value does not cost its whole batch.
        return json.loads(_NOT_JSON.sub(_json_word, text))
    except RecursionError:
        raise Rejected("too_deep", "the JSON is nested too deeply") from None
    except ValueError as error:
        raise Rejected("malformed", f"the JSON is broken: {error}") from None


def _json_word(match: re.Match[str]) -> str:
    return match[0] if match[1] is None else _AS_JSON.get(match[1].lower(), "null")


def _document(payload: bytes) -> dict[str, Any]:
    content = _content(payload)
    if not isinstance(content, dict):
        raise Rejected("malformed", f"{_shown(content)} is not a JSON object")
    return content


def _at(document: Any, path: str) -> Any:
    found = _matches(document, path)
    if not found:
        raise Rejected("missing_key", f"there is no {path!r} in the message")
    if len(found) > 1:
        raise Rejected("ambiguous", f"{path!r} matches {len(found)} values: name the one to use")
    return found[0]


def _matches(document: Any, path: str) -> list[Any]:
    """A path is keys or list positions joined by dots; `*` is any one level, or none."""
    if (whole := _key(document, path)) is not _ABSENT:
        return [whole]
    step, dot, rest = path.partition(".")
    if not dot:
        return []
    if step != "*":
        return _matches(_key(document, step), rest)
    children = document.values() if isinstance(document, dict) else document
    return _matches(document, rest) or [
        value
        for child in (children if isinstance(document, dict | list) else ())
        for value in _matches(child, rest)
    ]


def _key(document: Any, key: str) -> Any:
    if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
        return document[int(key)]
    if not isinstance(document, dict):
        return _ABSENT
    if key in document:
        return document[key]
    folded = key.casefold()
    return next((document[name] for name in document if name.casefold() == folded), _ABSENT)


def _bare(text: str) -> str:
    return text.strip(_PADDING + _QUOTES + "\0").lower()


def _shown(value: Any) -> str:
    return "a list or object" if isinstance(value, dict | list) else repr(value)[:60]
