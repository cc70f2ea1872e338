import bz2
import gzip
import io
import sys
import zipfile
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from gfs_stream.base.errors import InputError
from gfs_stream.network import FileOptions, Readings, align_readings, read_readings

NAN = np.nan
CLEAN = "time,007,Île\n2024-01-30,1.5,-2\n2024-01-31,,1234.5\n"
VALUES = [[1.5, -2], [NAN, 1234.5]]
SEMICOLONS = CLEAN.replace(",", ";")


def zipped(text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("readings.csv", text)
    return content.getvalue()


def assert_clean(readings):
    assert readings.ids == ("007", "Île")
    assert readings.times == ("2024-01-30", "2024-01-31")
    assert_array_equal(readings.values, VALUES)


SPELLINGS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decomposed accent": CLEAN.replace("Î", "I\u0302"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "decimal comma": SEMICOLONS.replace(".", ","),
    "grouped by points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "grouped by commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-2\n", "−2\n"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Readings, January\nDate:,2024-02-01\n\n" + CLEAN,
    "commented header": "# from the logger\n# " + CLEAN,
    "units": CLEAN.replace("Île\n", "Île\n,°C,°C\n"),
    "totals": CLEAN + "Total,1.5,1232.5\n",
    "text formula": CLEAN.replace("007", '="007"'),
    "unnamed time": CLEAN.removeprefix("time"),
    "data frame index": ",TIME,007,Île\n0,2024-01-30,1.5,-2\n1,2024-01-31,,1234.5\n",
    "remarks": "time,007,Île,remark\n2024-01-30,1.5,-2,wet\n2024-01-31,,1234.5,\n",
    "newest first": "time,007,Île\n2024-01-31,,1234.5\n2024-01-30,1.5,-2\n",
    "repeated row": CLEAN + "2024-01-30,1.5,-2\n",
    "date in parts": "Year,Month,Day,007,Île\n2024,1,30,1.5,-2\n2024,1,31,,1234.5\n",
    "serial dates": "date,007,Île\n45321,1.5,-2\n45322,,1234.5\n",
    "row per node": "id,2024-01-30,2024-01-31\n007,1.5,\nÎle,-2,1234.5\n",
    "long": "id,Sensor,Date,PM2.5\n1,007,2024-01-30,1.5\n2,Île,2024-01-31,1234.5\n"
    "3,Île,2024-01-30,-2\n",
    **{
        f"missing {word}": CLEAN.replace(",,", f",{word},")
        for word in ("NA", "n/a", "NaN", "null", "-", "#N/A", "#DIV/0!", "inf", "-9999")
    },
    **{
        f"dates {form}": CLEAN.replace("2024-01-30", form.format(30)).replace(
            "2024-01-31", form.format(31)
        )
        for form in (
            *("{}/01/2024", "1/{}/2024 12:00 AM", "{}.01.24", "2024/1/{}", "{}-Jan-24"),
            *('"January {}, 2024"', "{} janvier 2024", "2024-01-{}T00:00:00.000"),
        )
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_reads_like_the_clean_file(file, name):
    assert_clean(read_readings(file(SPELLINGS[name])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,a\n", "header and no data"),
        ("time,a\n1,\n2,\n", "no readings"),
        ("time,a,b\n1,2,3\n2,oops,4\n", r"line 3: 'oops' in column 'a' is not a number"),
        ("time,a\n1,2\n2,1_0\n", "'1_0'"),
        ("time,a,b\n1,2,3\n2,1,5,4\n3,1,2\n", "line 3: 4 cells"),
        ("time,a\n1,2,5\n2,1,5\n3,4,5\n", "line 2: 3 cells"),
        ("time a b\n1 2 3\n2 4\n3 5 6\n", "line 3: 2 cells"),
        ('time,a\n1,"2\n2,3\n', "line 2: a quote"),
        ("time;a\n1;2,5\n2;2.5\n", "line 3.*another decimal mark"),
        ("time,a,a\n1,2,3\n", "more than one column has the id 'a'"),
        ("time,a\n2024-01-01,1\n2024-02-30,2\n", "line 3: '2024-02-30' is not a date"),
        ("time,a\n2024-01-01T00:00Z,1\n2024-01-01T01:00,2\n", "time zone"),
        ("time,a\n1,1\n,2\n", "line 3: the time is missing"),
        ("time,id,parameter,value\n1,a,no2,1\n2,a,o3,2\n", "mixes 'no2', 'o3'"),
        ("time,box,t\n1,7,1\n1,8,2\n2,7,3\n2,8,4\n", "--column id"),
        (b"\x80\x04K\x01.", "pickle"),
        (gzip.compress(CLEAN.encode())[:-9], "cannot be unpacked"),
        (zipped(CLEAN)[:40] + zipped(CLEAN)[46:], "cannot be unpacked"),
        (bytes(range(1, 128)), "not text"),
        (b"PAR1 and no more", "Parquet"),
    ],
)
def test_bad_input_is_named(file, content, message):
    with pytest.raises(InputError, match=message):
        read_readings(file(content))


@pytest.mark.parametrize(
    ("content", "flag", "options", "field", "expected"),
    [
        ("time;a\n1;1,234\n", "--decimal", {"decimal": "comma"}, "values", [[1.234]]),
        ("time;a\n1;1,234\n", "--decimal", {"decimal": "point"}, "values", [[1234]]),
        ("time,a\n01/02/2024,1\n", "--date-order", {"date_order": "dmy"}, "times", ["2024-02-01"]),
        ("time,a\n01/02/2024,1\n", "--date-order", {"date_order": "mdy"}, "times", ["2024-01-02"]),
        (
            "time,a\n24/01/30,1\n24/01/31,1\n",
            "--date-order ymd",
            {"date_order": "ymd"},
            "times",
            ["2024-01-30", "2024-01-31"],
        ),
        (
            "time,Киев\n1,2\n".encode("cp1251"),
            "--encoding",
            {"encoding": "cp1251"},
            "ids",
            ["Киев"],
        ),
        ("time,a\n1,2\n2,OFF\n", "--missing", {"missing": ("off",)}, "values", [[2], [NAN]]),
        (
            "time,node,t,rh\n1,a,5,60\n2,a,6,70\n",
            "--quantity",
            {"quantity": "rh"},
            "values",
            [[60], [70]],
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(
    file, content, flag, options, field, expected
):
    with pytest.raises(InputError, match=flag):
        read_readings(file(content))
    assert_array_equal(
        getattr(read_readings(file(content), FileOptions(**options)), field), expected
    )


def test_options_leave_a_file_that_is_clear_alone(file):
    options = FileOptions(encoding="cp1251", decimal="comma", date_order="mdy")
    assert_clean(read_readings(file(CLEAN), options))


@pytest.mark.parametrize(
    "summer, winter", [("+02:00", "+01:00"), (" CEST", " CET"), (" UTC+2", " UTC+1")]
)
def test_zones_order_the_hour_that_autumn_repeats(file, summer, winter):
    text = f"time,a\n2024-10-27 02:10{winter},2\n2024-10-27 02:30{summer},1\n"
    readings = read_readings(file(text))
    assert readings.times == ("2024-10-27T00:30:00+00:00", "2024-10-27T01:10:00+00:00")
    assert_array_equal(readings.values, [[1], [2]])


def test_date_and_clock_columns_are_joined(file):
    readings = read_readings(file("Date;Heure;a\n30/01/2024;23:00;1\n30/01/2024;24:00;2\n"))
    assert readings.times == ("2024-01-30T23:00:00", "2024-01-31T00:00:00")


def test_ticks_sort_as_numbers_and_a_repeated_one_is_averaged(file):
    readings = read_readings(file("tick,a,b\n10,1,\n9,5,5\n10,3,7\n"))
    assert readings.times == ("9", "10")
    assert_array_equal(readings.values, [[5, 5], [2, 7]])
    assert "averaged" in " ".join(readings.notes)


@pytest.mark.parametrize(
    ("text", "ids"), [("11,12\n1.5,2\n3,4\n", ("11", "12")), ("1.5,2\n3,4\n", ("0", "1"))]
)
def test_a_table_without_times_keeps_its_order(file, text, ids):
    readings = read_readings(file(text))
    assert readings.ids == ids
    assert_array_equal(readings.values, [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "ids", "times"),
    [
        ("date,a\nFeb 2024,1\nJan 2024,2\n", ("a",), ("2024-01-01", "2024-02-01")),
        ("time,a\n23:00,1\n00:00,2\n23:00,3\n", ("a",), ("23:00", "00:00", "23:00")),
        ("time,1.2.10,1.2.11\n5,1,2\n", ("1.2.10", "1.2.11"), ("5",)),
        ("2024-01-01,a,1\n2024-01-01,b,2\n", ("a", "b"), ("2024-01-01",)),
    ],
)
def test_ids_and_times_are_told_apart(file, text, ids, times):
    readings = read_readings(file(text))
    assert (readings.ids, readings.times) == (ids, times)


def test_a_header_with_a_gap_is_still_the_header(file):
    readings = read_readings(file("time,,b,c\n2024-01-01,1,2,3\n2024-01-02,4,5,6\n"))
    assert readings.ids == ("b", "c")
    assert "column 2, which has no id" in readings.notes[0]


def test_a_code_among_true_readings_is_kept_unless_named(file):
    path = file("time,a\n1,-99\n2,-80\n")
    assert_array_equal(read_readings(path).values, [[-99], [-80]])
    assert_array_equal(read_readings(path, FileOptions(missing=("-99",))).values, [[NAN], [-80]])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_reads_like_the_clean_file(tmp_path):
    days = [datetime(2024, 1, 30), datetime(2024, 1, 31)]
    rows = [["January"], [], ["time", "007", "Île"], [days[0], "1,5", -2], [days[1], None, 1234.5]]
    assert_clean(read_readings(workbook(tmp_path / "a.xlsx", cover=[["Read me"]], data=rows)))


def test_only_a_workbooks_text_can_have_grouped_thousands(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["time", "a", "b"], [1, "1.050", 2.125]])
    assert "--decimal comma" in " ".join(read_readings(path).notes)
    assert_array_equal(read_readings(path, FileOptions(decimal="comma")).values, [[1050, 2.125]])


def test_a_sheet_is_chosen_and_its_numeric_ids_stay_whole(tmp_path):
    path = workbook(tmp_path / "a.xlsx", a=[["time", 6], [1, 2]], b=[["time", 7], [1, 2]])
    with pytest.raises(InputError, match="'a', 'b' with --sheet"):
        read_readings(path)
    assert read_readings(path, FileOptions(sheet="b")).ids == ("7",)


def test_a_sheet_with_one_far_cell_is_refused_before_it_is_laid_out(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="past the limit"):
        read_readings(tmp_path / "a.xlsx")


def test_parquet_keeps_ids_whole_and_times_in_utc(tmp_path):
    moment = datetime(2024, 1, 30, 12, tzinfo=UTC)
    columns = {
        "ts": pyarrow.array([moment] * 2, pyarrow.timestamp("ns", "+01:00")),
        "node": [7.0, 12345678901234.0],
        "value": pyarrow.array([0.1, 2], pyarrow.float32()),
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "a.parquet")
    readings = read_readings(tmp_path / "a.parquet")
    assert readings.ids == ("7", "12345678901234")
    assert readings.times == ("2024-01-30T12:00:00+00:00",)
    assert_array_equal(readings.values, [[0.1, 2]])


@pytest.mark.parametrize(
    ("content", "module", "extra"),
    [(b"PAR1", "pyarrow.parquet", "parquet"), (b"\xd0\xcf\x11\xe0", "python_calamine", "excel")],
)
def test_a_missing_extra_is_named(file, monkeypatch, content, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"gfs-stream\[{extra}\]"):
        read_readings(file(content))


def test_alignment_reorders_and_names_the_ids_that_differ():
    readings = Readings(("b", "7", "a"), ("0",), np.array([[1.0, 2, 3]]))
    aligned = align_readings(readings, ["a", "007", "b"])
    assert_array_equal(aligned.values, [[3, NAN, 1]])
    assert "no readings for 1 node: '007'" in aligned.notes[0]
    assert "compare '7' and '007'" in aligned.notes[1]
    with pytest.raises(InputError, match=r"share no id.*compare 'a' and 'A'"):
        align_readings(readings, ["A"])
