"""Bytes from devices in, plain values or a `Rejected` out.

Devices are small and their authors many, so the parsers forgive what has one meaning (case,
quotes, a byte-order mark, a C string's terminator) and refuse what has two.
"""

import contextlib
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import orjson

from gfs_stream.base.arrays import Floats
from gfs_stream.base.limits import LARGEST_READING
from gfs_stream.devices.wire.paths import ABSENT, find, member
from gfs_stream.devices.wire.rejection import REASONS as REASONS
from gfs_stream.devices.wire.rejection import Rejected as Rejected

STATES = dict.fromkeys(("online", "true", "1", "connected", "ready", "sleeping"), True) | (
    dict.fromkeys(("offline", "false", "0", "disconnected", "init", "lost", "alert"), False)
)
ANY_OTHER = "*"  # as a state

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


def parse_reading(
    payload: bytes, path: str = "value", missing: frozenset[float] = frozenset()
) -> tuple[float, Any]:
    """A bare number, or the one at `path` of a JSON document; and the document, if there is one."""
    if _PLAIN_BYTES.fullmatch(payload):
        return number(float(payload), missing), None
    content = content_of(payload)
    if isinstance(content, str):
        return number(content, missing), None
    return number(_at(content, path), missing), content


def parse_state(
    payload: bytes, path: str = "state", states: Mapping[str, bool] = STATES
) -> bool | None:
    """Whether a node is available; None for an empty payload, which says that it is gone."""
    content = content_of(payload)
    if content == "":
        return None
    word = content if isinstance(content, str) else _at(content, path)
    state = states.get(_bare(str(word)), states.get(ANY_OTHER))
    if isinstance(word, str | int) and state is not None:
        return state
    raise Rejected("unknown_state", f"{_shown(word)} is neither online nor offline")


def parse_availability(payload: bytes) -> tuple[list[Any], list[Any]]:
    """The ids that are online and those that are offline."""
    document = _document(payload)
    lists = [member(document, "online"), member(document, "offline")]
    if document and all(ids is ABSENT for ids in lists):
        raise Rejected("missing_key", 'neither "online" nor "offline" is there')
    lists = [[] if ids is ABSENT or ids is None else ids for ids in lists]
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


def parse_tick(payload: bytes) -> tuple[int, float | None, float | None]:
    """The tick; and, from a clock that gives them, its length and the time, in seconds."""
    content = content_of(payload)
    tick = _tick_number(content if isinstance(content, str) else _at(content, "tick"))
    seconds, time = (
        float(value) if type(value) in (int, float) and abs(value) < 1e15 else None
        for value in (member(content, "seconds"), member(content, "time"))
    )
    return tick, seconds if seconds and seconds > 0 else None, time


def percent(value: Any) -> float:
    """A battery's level."""
    if not 0 <= (level := number(value)) <= 100:
        raise Rejected("out_of_range", f"a battery's level is 0 to 100 percent, not {level:g}")
    return level


def numbers_among(spellings: Iterable[str]) -> frozenset[float]:
    """Those spellings of a missing value that would otherwise pass for a reading."""
    numbers = set()
    for text in spellings:
        with contextlib.suppress(Rejected):
            numbers.add(number(text))
    return frozenset(numbers)


def parse_truth(payload: bytes) -> tuple[Floats, int | None]:
    """A value per node, NaN for null; and the tick."""
    document = _document(payload)
    values = _at(document, "values")
    if not isinstance(values, list):
        raise Rejected("malformed", '"values" must be a list of numbers')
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
    tick = member(document, "tick")
    return None if tick is ABSENT or tick is None else _tick_number(tick)


def number(value: Any, missing: frozenset[float] = frozenset()) -> float:
    """A JSON value or a text as a reading."""
    if isinstance(value, str):
        value = _number_in(_bare(value).replace("−", "-"))
    if value is None:
        raise Rejected("no_value", "the device has no reading")
    if type(value) not in (float, int):
        raise Rejected("not_a_number", f"{_shown(value)} is not a number")
    if not abs(value) <= LARGEST_READING:
        raise Rejected("out_of_range", f"the value is beyond ±{LARGEST_READING:g}")
    if value in missing:
        raise Rejected("no_value", f"{value:g} stands for a missing value")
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


def content_of(payload: bytes) -> Any:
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
    content = content_of(payload)
    if not isinstance(content, dict):
        raise Rejected("malformed", f"{_shown(content)} is not a JSON object")
    return content


def _at(document: Any, path: str) -> Any:
    found = find(document, path)
    if not found:
        raise Rejected("missing_key", f"there is no {path!r} in the message")
    if len(found) > 1:
        raise Rejected("ambiguous", f"{path!r} matches {len(found)} values: name the one to use")
    return found[0]


def _bare(text: str) -> str:
    return text.strip(_PADDING + _QUOTES + "\0").lower()


def _shown(value: Any) -> str:
    return "a list or object" if isinstance(value, dict | list) else repr(value)[:60]
