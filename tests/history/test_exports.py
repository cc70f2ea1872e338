"""The same readings, as each system exports them and as people file them."""

import gzip
import json
import sqlite3
import zipfile
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gfs_stream import FileOptions, InputError, read_readings
from tests.support.exports import IDS, START, iso, seconds, weather

VALUES, NODES = weather(30)[:, :3], IDS[:3]
TICKS = [START + 3600 * step for step in range(30)]
ROWS = list(zip(TICKS, VALUES.tolist(), strict=True))
# Each sensor on its own clock.
CELLS = [(t + 7 * n + t % 7, NODES[n], row[n]) for n in range(3) for t, row in ROWS]


def clock(tick, form="%Y-%m-%d %H:%M:%S"):
    return f"{datetime.fromtimestamp(tick, UTC):{form}}"


def long(header, row, cells=CELLS):
    lines = (row.format(t=iso(t), s=t, id=n, v=v, k=NODES.index(n)) for t, n, v in cells)
    return "\n".join([header, *lines, ""])


def wide(header, row, form="%Y-%m-%d %H:%M:%S", rows=ROWS):
    lines = (row.format(*v, t=clock(t, form), i=i + 1, on=i % 2) for i, (t, v) in enumerate(rows))
    return "\n".join([header, *lines, ""])


def of(node):
    return [cell for cell in CELLS if cell[1] == node]


def matrix(labels):
    series = [{"metric": labels(n), "values": [[t, str(v)] for t, _, v in of(n)]} for n in NODES]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": series}})


def assert_right(readings, names="{}"):
    assert readings.ids == tuple(names.format(n, k=k, j=k + 1) for k, n in enumerate(NODES))
    assert_array_equal(readings.values, VALUES)
    assert_array_equal(seconds(readings), TICKS)


FLUX = "#datatype,string,long\n#default,_result,\n,result,table,_time,_value,_field,_measurement,"
TOA5 = '"TOA5","Yard","CR1000","1","Std.32","CPU:a.CR1","2","Hourly"\n'
EXPORTS = {
    "Home Assistant, with others": long(
        "entity_id,state,last_changed",
        "sensor.{id},{v},{t}\nswitch.{id},on,{t}\nsensor.{id}_battery,9{k},{t}\n"
        "sensor.sky_{id},cloudy,{t}\nzone.{id},{k},{t}",
    ),
    "Flux, a block for each": "\r\n".join(
        long(FLUX + "host,room", ",,{k},{t},{v},t,air,hub,{id}", of(node)) for node in NODES
    ),
    "Flux, pivoted": long(",result,table,_time,sensor_id,temp", ",_result,{k},{t},{id},{v}"),
    "Flux, a measurement for each": long(FLUX + "host", ",,{k},{t},{v},value,{id},hub"),
    "Flux, from Home Assistant": long(
        FLUX + "domain,entity_id",
        ",,0,{t},{v},value,°C,sensor,{id}\n,,1,{t},{k},value,state,switch,fan{k}\n"
        ",,2,{t},Name,friendly_name_str,°C,sensor,{id}",
    ),
    "InfluxQL, tags": "".join(
        long("name,tags,time,mean", 'air,"host=a,room=old\\ {id}",{s}000000000,{v}', of(node))
        for node in NODES
    ),
    "InfluxQL, columns": long("name,time,room,value", "air,{s}000000000,{id},{v}"),
    "Grafana, units and decimal commas": wide(
        "sep=;\nTime;alder;birch;cedar", "{t};{0} °C;{1}°C;{2} °C"
    ).replace(".", ","),
    "Grafana, series as rows": long("Series;Time;Value", "{id};{t};{v}"),
    "Grafana, metric as id": long("Time,Metric,Value", "{s}000,{id},{v}"),
    "Prometheus, two labels vary": matrix(lambda n: {"instance": f"{n}:9100", "sensor": n}),
    "Prometheus, a metric for each": matrix(lambda n: {"__name__": n, "job": "j"}),
    "ThingSpeak, with a position": wide(
        "created_at,entry_id,field1,field2,field3,latitude,longitude,elevation,status",
        "{t} UTC,{i},{0},{1},{2},48.1,2.5,30,",
    ),
    "ids under any header": long("time,Baum,T", "{t},{id},{v}"),
    "files joined end to end": "".join(long("time,id,value", "{t},{id},{v}", of(n)) for n in NODES),
    "a counter that was saved as floats": wide(
        "entry_id,time,alder,birch,cedar", "{i}.0,{t},{0},{1},{2}"
    ),
    "a counter and a supply under other names": wide(
        "time,alder,birch,cedar,packet,Vcc", "{t},{0},{1},{2},{i},3.3"
    ),
    "JSON rows": json.dumps([{"ts": t, "device": n, "value": v} for t, n, v in CELLS]),
    "a counter, a battery and a relay": wide(
        "No.,time,alder,birch,cedar,Battery (V),door,pump", "{i},{t},{0},{1},{2},3.6,open,{on}"
    ),
    "long, with a battery and a signal": long(
        "time,room,temp,battery,rssi", "{t},{id},{v},3.1,-70"
    ),
    "long, with a switch": long("time,sensor,value", "{t},{id},{v}\n{t},door{k},off"),
    "TOA5": wide(
        TOA5 + '"TIMESTAMP","RECORD","BattV_Min","PTemp_C","T(1)","T(2)","T(3)"\n'
        '"TS","RN","Volts","Deg C","Deg C","Deg C","Deg C"\n"","","Min","Smp","Avg","Avg","Avg"',
        '"{t}",{i},12.5,25.1,{0},{1},{2}',
    ),
}
NAMES = {
    "InfluxQL, tags": "old {}",
    "TOA5": "T({j})",
    "ThingSpeak, with a position": "field{j}",
    "Home Assistant, with others": "sensor.{}",
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_needs_no_options(file, name):
    assert_right(read_readings(file(EXPORTS[name])), NAMES.get(name, "{}"))


MIXED = {
    "Home Assistant": long(
        "entity_id,state,last_changed",
        "sensor.{id}_temperature,{v},{t}\nsensor.{id}_humidity,5{k},{t}",
    ),
    "OpenAQ": long(
        "location_id,sensors_id,location,datetime,lat,lon,parameter,units,value",
        "{k},1{k},{id},{t},1,2,temperature,c,{v}\n{k},2{k},{id},{t},1,2,humidity,%,5{k}",
    ),
    "a column each": long("time,node,Temp (°C),humidity", "{t},{id},{v},ERR\n{t},{id},,50"),
    "named in a column called sensor": long(
        "time,device,sensor,value", "{t},{id},temperature,{v}\n{t},{id},humidity,50"
    ),
    "InfluxQL": long("name,tags,time,temperature,humidity", "air,room={id},{s}000000000,{v},50"),
    "wide, by name": wide(
        "time,alder temp,birch temp,cedar temp,alder humidity", "{t},{0},{1},{2},5{i}"
    ),
    "wide, by unit": wide("time,alder,birch,cedar,damp", "{t},{0} °C,{1} °C,{2} °C,5{i}%H"),
}
NAMES |= {"Home Assistant": "sensor.{}_temperature", "OpenAQ": "{k}", "wide, by name": "{} temp"}


@pytest.mark.parametrize("name", MIXED)
def test_several_quantities_are_listed_and_one_is_picked(file, name):
    path = file(MIXED[name])
    with pytest.raises(InputError, match=r"mixes .*'humidity'.*--quantity"):
        read_readings(path)
    with pytest.raises(InputError, match=r"no quantity 'co2', only .*'humidity'"):
        read_readings(path, FileOptions(quantity="co2"))
    assert_right(read_readings(path, FileOptions(quantity="temperature")), NAMES.get(name, "{}"))


@pytest.mark.parametrize("is_old", [False, True])
def test_the_recorders_database_is_read_and_left_as_it_was(tmp_path, is_old):
    path = tmp_path / "home-assistant_v2.db"
    celsius = '{"device_class":"temperature","unit_of_measurement":"°C"}'
    rows = [(f"sensor.{n}", v, t, celsius) for t, n, v in CELLS]
    rows += [
        ("sensor.plug", 5, START, '{"unit_of_measurement":"W"}'),
        ("sun.sun", "up", START, "{}"),
    ]
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("CREATE TABLE raw (entity_id, state TEXT, ts, attributes)")
        database.executemany("INSERT INTO raw VALUES (?, ?, ?, ?)", rows)
        database.executescript(
            "CREATE TABLE states AS SELECT *, datetime(ts, 'unixepoch') last_updated FROM raw"
            if is_old
            else """
            CREATE TABLE states_meta AS
                SELECT min(rowid) metadata_id, entity_id FROM raw GROUP BY 2;
            CREATE TABLE state_attributes AS
                SELECT rowid attributes_id, attributes shared_attrs FROM raw;
            CREATE TABLE states AS SELECT NULL entity_id, state, ts last_updated_ts, metadata_id,
                raw.rowid attributes_id FROM raw JOIN states_meta USING (entity_id)"""
        )
    with pytest.raises(InputError, match="mixes 'W', 'temperature'"):
        read_readings(path)
    assert list(tmp_path.iterdir()) == [path]
    (tmp_path / "copy.gz").write_bytes(gzip.compress(path.read_bytes()))
    for each in (path, tmp_path / "copy.gz"):
        assert_right(read_readings(each, FileOptions(quantity="temperature")), "sensor.{}")


def ibutton(node):
    rows = (
        f"{clock(t, '%d/%m/%y %I:%M:%S %p')},C,{str(v).replace('.', ',')}\n" for t, _, v in of(node)
    )
    settings = "1-Wire/iButton Part Number: DS1922L\n1-Wire/iButton Registration Number: 4D00\n"
    return f"{settings}Mission in Progress?  true\n\nDate/Time,Unit,Value\n{''.join(rows)}"


def hobo(node):
    serial = f"LGR S/N: {NODES.index(node)}, SEN S/N: {NODES.index(node)}"
    rows = (f"{t},{clock(t + 7200, '%m/%d/%y %I:%M:%S %p')},{v},50,\n" for t, _, v in of(node))
    header = (
        f'"#","Date Time, GMT+02:00","Temp, °C ({serial})","RH, % ({serial})","Stopped ({serial})"'
    )
    return f'"Plot Title: a"\n{header}\n{"".join(rows)}'


DAYS = {"2025-03-14": slice(24), "2025-03-15": slice(24, None)}
FOLDERS = {
    "a file for each sensor": {f"{n}.csv": long("time,value", "{t},{v}", of(n)) for n in NODES},
    "an unknown column name": {f"{n}.csv": long("time,T1", "{t},{v}", of(n)) for n in NODES},
    "its own name in each": {
        f"{k}.csv": long(f"time,{n}", "{t},{v}", of(n)) for k, n in enumerate(NODES)
    },
    "two quantities in each": {
        f"{n}.csv": long("time,temperature,humidity,battery", "{t},{v},50,3", of(n)) for n in NODES
    },
    "a file for each day": {
        f"{day}.csv": wide("time,alder,birch,cedar", "{t},{0},{1},{2}", rows=ROWS[rows])
        for day, rows in DAYS.items()
    },
    "downloads that overlap": {
        f"{name}.csv": wide("time,alder,birch,cedar", "{t},{0},{1},{2}", rows=rows)
        for name, rows in (("old", ROWS[:20]), ("new", ROWS))
    },
    **{
        f"each sensor and day, as {pattern}": {
            pattern.format(n=n, day=day): long("time,temperature", "{t},{v}", of(n)[rows])
            for n in NODES
            for day, rows in DAYS.items()
        }
        for pattern in ("{n}_{day}.csv", "{n}/{day}.csv", "{day}/{n}.csv")
    },
    "iButtons": {f"{n}.csv": ibutton(n) for n in NODES},
    "HOBO loggers": {f"{n}.csv": hobo(n) for n in NODES},
}


@pytest.mark.parametrize("name", FOLDERS)
def test_files_a_folder_and_a_zip_read_alike(tmp_path, name):
    folder = tmp_path / "site"
    bystanders = {"README.txt": "Hello", "map.png": "", "nodes.csv": "id,lat,lon\nalder,1,2\n"}
    with zipfile.ZipFile(tmp_path / "site.zip", "w") as archive:
        for path, text in (FOLDERS[name] | bystanders).items():
            archive.writestr(f"site/{path}", text)
        archive.extractall(tmp_path)
    options = FileOptions(quantity="temperature" if "two" in name or "HOBO" in name else None)
    for given in (folder, tmp_path / "site.zip", [folder / path for path in FOLDERS[name]]):
        assert_right(read_readings(given, options))


@pytest.mark.parametrize("separator", [",", ";", "\t", ", "])
@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("point", [".", ","])
def test_an_ibutton_saved_again_keeps_its_name_and_decimals(file, separator, quote, point):
    rows = [line.split(",", 2) for line in ibutton("alder").splitlines()]
    cells = [[f"{quote}{cell.replace(',', point)}{quote}" for cell in row] for row in rows]
    readings = read_readings(file("".join(f"{separator.join(row)}\n" for row in cells)))
    assert readings.ids == ("4D00",)
    assert_array_equal(readings.values[:, 0], VALUES[:, 0])


def test_hobo_columns_may_have_full_width_brackets(file):
    text = hobo("birch").replace("(", "\uff08").replace(")", "\uff09")
    readings = read_readings(file(text), FileOptions(quantity="temperature"))
    assert readings.ids == ("1",)
    assert_array_equal(readings.values[:, 0], VALUES[:, 1])


@pytest.mark.parametrize("name", ["day", "step", "hour", "station", "record", "Battery Park", "id"])
@pytest.mark.parametrize("decimals", [0, 2])
def test_a_sensor_may_have_any_name(file, name, decimals):
    rows = [(t, [f"{v:.{decimals}f}" for v in row]) for t, row in ROWS]
    readings = read_readings(file(wide(f"time,a,{name},b", "{t},{0},{1},{2}", rows=rows)))
    assert readings.ids == ("a", name, "b")
    assert_array_equal(readings.values, np.array([row for _, row in rows], dtype=float))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (wide("time,a,b", "{t},{0} °C,{1} °F"), r"mixes .*\(°C\).*\(°F\)"),
        ("time,hall,attic,humidity\n1,2,3,4\n", "mixes 'humidity', 'other'"),
        ("time,a\n1,900 W\n2,950 W\n3,1.2 kW\n", "line 4: '1.2 kW'.*a unit"),
        ("Time,a,Time,b\n2025-01-01,1,2025-01-03,2\n", "joined by time"),
        (
            EXPORTS["Flux, a block for each"].replace("\r\n", "\n")
            + f",,2,{iso(START)},x,t,air,hub,cedar",
            "line 102: 'x'",
        ),
        ('{"data": {"resultType": "vector", "result": [{"value": [1, "2"]}]}}', "query_range"),
        ('{"a": 1}', "JSON, but not"),
        ("air,room=a value=1.5 1741910400000000000\n", "line protocol"),
        (b"\x89HDF\r\n\x1a\n", "NetCDF-4 or HDF"),
        (b"\0\0\x27\x0a" + bytes(96), "shapefile"),
        (b"ARROW1\0\0", "Feather"),
        ("time," + ",".join(map(str, range(200_000))) + "\n", "columns is past the limit"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_what_would_be_misread_is_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        read_readings(file(content))


def test_names_that_only_sound_like_quantities_can_all_be_kept(file):
    path = file("time,power,energy,battery\n1,2,3,4\n")
    assert read_readings(path, FileOptions(quantity="all")).ids == ("power", "energy", "battery")


def test_a_column_of_words_beside_one_sensor_holds_no_ids(file):
    rows = "".join(f"{iso(t)},{clock(t, '%A')},{v}\n" for t, _, v in of("alder"))
    assert read_readings(file("time,weekday,alder\n" + rows)).ids == ("alder",)


def test_a_column_is_found_among_files_of_other_kinds(file):
    dust = file(long("time,id,PM1.0,PM10", "{t},{id},1,{v}"), "dust.csv")
    other = file(long("time,id,humidity", "{t},x{id},50"), "other.csv")
    for options in (FileOptions(quantity="pm10"), FileOptions(columns=(("value", "PM10"),))):
        assert_right(read_readings([dust, other], options))


def test_hours_that_run_on_into_the_next_day_settle_the_order_of_a_date(file):
    rows = "".join(f"03/{4 + hour // 24:02}/25 {hour % 24}:00,{hour}.5\n" for hour in range(30))
    assert read_readings(file("time,a\n" + rows)).times[-1] == "2025-03-05T05:00:00"


def test_files_with_and_without_a_zone_are_not_merged(file):
    files = file("time,a\n2025-01-01T00:00Z,1\n", "a.csv"), file("time,b\n2025-01-01,1\n", "b.csv")
    with pytest.raises(InputError, match=r"a\.csv are dates in UTC.*b\.csv are local dates"):
        read_readings(files)
