import contextlib
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gfs_stream.devices.wire import payloads
from gfs_stream.devices.wire.payloads import Rejected, parse_reading, parse_state
from gfs_stream.devices.wire.topics import Topics

DRESSINGS = [
    lambda text: text,
    lambda text: b" \t" + text + b"\r\n",
    lambda text: b"\xef\xbb\xbf" + text,
    lambda text: text + b"\0",
    lambda text: text + b"\n\0\xff left over",
    bytes.upper,
]


def reason_for(parse, *arguments):
    with pytest.raises(Rejected) as caught:
        parse(*arguments)
    assert caught.value.reason in payloads.REASONS
    return caught.value.reason


@pytest.mark.parametrize("dress", DRESSINGS)
@pytest.mark.parametrize(
    ("text", "value"),
    [
        *(
            (text, 19.4)
            for text in ["19.4", '"19.4"', "'19.4'", "1.94e1", "+19.4", "19,4", '" 19,4"']
        ),
        ('{"value":"19.4"}', 19.4),
        ('{"value":19.4,"other":nan,"text":"nan"}', 19.4),
        ("{'value': 19.4, 'other': None}", 19.4),
        ("0", 0),
        ("-0.0", 0),
        ('{"value":0}', 0),
        ("−3.5", -3.5),
        ("0,234", 0.234),
        ("1013,250", 1013.25),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
    ],
)
def test_readings_as_devices_write_them(dress, text, value):
    assert parse_reading(dress(text.encode()))[0] == value


@pytest.mark.parametrize("dress", DRESSINGS[:4] + DRESSINGS[5:])
@pytest.mark.parametrize(
    ("text", "reason"),
    [
        *(
            (text, "no_value")
            for text in ["nan", "-nan", "None", "null", '"unknown"', "", '{"value":nan}']
        ),
        *(
            (text, "not_a_number")
            for text in ["true", "ON", "???", "1_0", "0x10", "١٢", "19.4 C", "1,2,3"]
        ),
        ('{"value":true}', "not_a_number"),
        ('{"value":[1]}', "not_a_number"),
        ("1,234", "ambiguous"),
        ('{"value":"-12,345"}', "ambiguous"),
        *((text, "out_of_range") for text in ["1e999", "-inf", "9" * 400, '{"value":1e999}']),
        ('{"battery":80}', "missing_key"),
        ('{"value":19.4', "malformed"),
        pytest.param("[" * 5000, "too_deep", id="nested"),
        pytest.param('{"a":nan,"b":' + "[" * 30000, "too_deep", id="nested after nan"),
        pytest.param('{"a":"' + '\\"' * 30000, "malformed", id="an endless string"),
    ],
)
def test_what_is_not_a_reading_is_rejected_with_its_reason(dress, text, reason):
    assert reason_for(parse_reading, dress(text.encode())) == reason


@pytest.mark.parametrize(
    "payload", [b"\xff\xfe1", b"19.4\xb0", "19.4".encode("utf-16-le"), b"\0\0\x9bA"]
)
def test_other_encodings_are_not_misread(payload):
    assert reason_for(parse_reading, payload) == "not_utf8"


@pytest.mark.parametrize(
    ("text", "path", "expected"),
    [
        ('{"Temperature":19.4,"Humidity":nan}', "Temperature", 19.4),
        ('{"Time":"2026-03-02T08:15:00","DS18B20":{"Temperature":19.4}}', "*.temperature", 19.4),
        ('{"a":[{"b":1},{"b":19.4}]}', "a.1.b", 19.4),
        ('{"pm2.5":19.4}', "pm2.5", 19.4),
        ('{"air":{"pm2.5":19.4}}', "*.pm2.5", 19.4),
        ('{"AM2301":{"Temperature":nan}}', "AM2301.Temperature", "no_value"),
        ('{"A":{"Temperature":1},"B":{"Temperature":2}}', "*.Temperature", "ambiguous"),
        ('{"cpu":{"temperature":70}}', "temperature", "missing_key"),
    ],
)
def test_paths(text, path, expected):
    if isinstance(expected, str):
        assert reason_for(parse_reading, text.encode(), path) == expected
    else:
        assert parse_reading(text.encode(), path)[0] == expected


@pytest.mark.parametrize("dress", DRESSINGS)
def test_availability_as_devices_write_it(dress):
    for text in [
        b"online",
        b"Online",
        b'"online"',
        b'{"state":"online"}',
        b"true",
        b"ready",
        b"sleeping",
    ]:
        assert parse_state(dress(text)) is True
    for text in [b"offline", b'{"state":false}', b"false", b"init", b"lost", b"disconnected"]:
        assert parse_state(dress(text)) is False
    assert reason_for(parse_state, dress(b"maybe")) == "unknown_state"


def test_an_empty_availability_means_gone():
    assert parse_state(b"") is None


@pytest.mark.parametrize("tick", ["7.5", "true", '"seven"', "[7]", str(2**63), "1e999", "null"])
def test_a_tick_is_a_whole_number(tick):
    assert reason_for(payloads.parse_tick, f'{{"tick":{tick}}}'.encode()) == "bad_tick"


KEYS = st.sampled_from(["value", "values", "tick", "state", "online", "offline", "x"])
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner),
    max_leaves=8,
)


@given(st.binary() | st.text().map(str.encode) | DOCUMENTS.map(lambda d: json.dumps(d).encode()))
def test_any_payload_is_parsed_or_rejected(payload):
    with contextlib.suppress(Rejected):
        assert math.isfinite(parse_reading(payload, "*.value")[0])
    with contextlib.suppress(Rejected):
        assert parse_state(payload) in (True, False, None)
    with contextlib.suppress(Rejected):
        assert type(payloads.parse_tick(payload)[0]) is int
    with contextlib.suppress(Rejected):
        assert all(type(ids) is list for ids in payloads.parse_availability(payload))
    with contextlib.suppress(Rejected):
        assert all(
            math.isfinite(payloads.number(v)) for v in payloads.parse_readings(payload)[0].values()
        )
    with contextlib.suppress(Rejected):
        assert payloads.parse_truth(payload)[0].ndim == 1


@given(st.floats(-1e100, 1e100))
def test_every_number_comes_back_exactly(value):
    assert parse_reading(repr(value).encode())[0] == value


@given(st.text(min_size=1), st.text(min_size=1))
def test_any_id_survives_a_topic(network, node_id):
    topic = Topics(network).node(node_id, "reading")
    assert topic.count("/") == 4
    assert not set(topic) & set("+#\0\n")
    assert Topics(network).split_node(topic) == (node_id, "reading")
