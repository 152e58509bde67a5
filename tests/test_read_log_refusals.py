"""What cannot be read for certain is refused, with its line, its column and the cause."""

import gzip
import re
import zipfile

import openpyxl
import pytest

import srmpc_nb as sr
from srmpc_nb.logs import source

NAMED = {"time": "t", "inputs": "u", "readings": "y"}
NUMBERED = {"time": 0, "inputs": 1, "readings": 2}
T, U, Y = "column 0 ('t')", "column 1 ('u')", "column 2 ('y')"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def assert_refused(path, *parts, **options):
    with pytest.raises(ValueError, match=".*".join(map(re.escape, [str(path), *parts]))):
        sr.read_log(path, **options)


def stamped(*times):
    return "t;u;y\n" + "".join(f"{time};1;2\n" for time in times)


@pytest.mark.parametrize("columns", [NAMED, NUMBERED], ids=["named", "numbered"])
@pytest.mark.parametrize(
    ("text", "line", "column", "cause"),
    [
        ("Title\n\nt,u,y\n# note\n0,1,2\n\n1,1,warm\n", 7, Y, "'warm' is not a number"),
        ("t,u,y\n0,on,warm\n1,1,2\n2,1,2\n", 2, U, "'on' is not a number"),
        ('t,u,y,n\n0,1,2,"a\nb"\n1,1,2 K,c\n', 4, Y, "is not a number"),
        ("t,u,y\n0,1,2\n1,1_0,2\n", 3, U, "is not a number"),
        ("t,u,y\n0,1,2\n1,1,inf\n", 3, Y, "is not finite"),
        ("t,u,y\n0,1,2\n1,1,1e999\n", 3, Y, "is not finite"),
        ("t,u,y\n0,1,2\nt,u,y\n1,1,2\n", 3, T, "is not a number"),
        ("t,u,y\n0,,2\n1,Bad,2\n2,1,2\n", 2, U, "delete the rows before line 4"),
        ("t,u,y\n0,,2\n1,,2\n", 2, U, "as in every other row"),
        ("t,u,y\n0,1,\n1,1,\n", 2, Y, "as in every other row"),
        ("t;u;y\n0;1;999\n1;1;1,234\n", 3, Y, "decimal='.' or decimal=','"),
        ("t;u;y\n0;1;1.234\n1;1;1.250\n", 2, Y, "thousands"),
        ("t\tu\ty\n0\t1\t998\n1\t1\t1.002\n", 3, Y, "thousands"),
        ("t\tu\ty\n0\t1,5\t1.234\n1\t1\t1.250\n", 2, Y, "thousands"),
        ("t;u;y\n0;1;21.5\n1;1;21,625\n", 3, Y, "thousands"),
        ("t;u;y\n0;1;21,5\n1;1;21.5\n", 3, Y, "decimal comma, as '21,5' in line 2"),
        ("t,u,y\n0,1,2\n1,1\n2,1,2\n", 3, Y, "2 cells, but the header in line 1 has 3"),
        ("t,u,y\n0,1,2\n1,1,2,5\n2,1,2\n", 3, "column 3", "4 cells"),
        ("t,u,y\n0,1,21,5\n1,1,21,5\n", 2, "column 3", "decimal comma"),
        ("t,u,y,\n0,1,2,\n1,2,\n2,1,2,\n", 3, "column 3", "3 cells"),
        ("t u y\n0 1 2\n1  2\n2 1 2\n", 3, Y, "2 cells"),
        ("t,u,y\n0,1,2\n1,1,2\n2,1", 4, Y, "cut off"),
        ("t,u,y\n0,1,21.50\n1,1,21.75\n2,1,21.7", 4, Y, "cut off"),
        ("t,u,y\n0,1,21.5\n1,1,21.75\n2,1,2", 4, Y, "cut off"),
        ("t,u,y\n0,1,2.15e+01\n1,1,2.17e+01\n2,1,2.18", 4, Y, "cut off"),
        (stamped(0, "", 2), 3, T, "without a time"),
        (stamped("10:00:00", "", "10:00:02"), 3, T, "without a time"),
        (stamped(0, "#NOM?", 2), 3, T, "without a time"),
        (stamped("#####", 1, 2), 2, T, "not a time"),
        (stamped("10.01.01", "10.01.02"), 2, T, "a date or a clock"),
        (stamped("soon", 1, 2), 2, T, "not a time"),
        (stamped(0, 1, 1), 4, T, "repeats the time '1' in line 3"),
        (stamped(0, 2, 1), 4, T, "runs backwards from '2' in line 3"),
        (stamped("10:00:00", "10:00:01", "09:00:00"), 4, T, "runs backwards"),
        (stamped("27.10.2024 02:59", "27.10.2024 02:00"), 3, T, "runs backwards"),
        (stamped("01/02/2024 23:59", "02/02/2024 00:00"), 3, T, "dayfirst=True"),
        (stamped("13/02/2024", "02/14/2024"), 3, T, "another order"),
        (stamped("2023-02-28", "2023-02-29"), 3, T, "no valid date"),
        (stamped("10:00", "10:01"), 2, T, "clock='h:m'"),
        (stamped("10:00:00", "10:61:00"), 3, T, "not a time"),
        (stamped("10:00:00", "10:00:61"), 3, T, "not a time"),
        (stamped("10:00:00", "36001"), 3, T, "not a time"),
        (stamped("2024-03-01 10:00", "2024-03-01 25:00"), 3, T, "hour"),
        (stamped("11:00 AM", "13:00 PM"), 3, T, "hour"),
        (stamped("2024-03-01 10:00Z", "2024-03-01 10:01"), 3, T, "time zone"),
        (stamped("2024-03-01 10:00:00", "10:00:01"), 3, T, "both have a date"),
    ],
)
def test_a_refusal(path, columns, text, line, column, cause):
    path.write_text(text)
    assert_refused(path, f"line {line}, {column}: ", cause, **columns)


@pytest.mark.parametrize(
    ("text", "columns", "parts"),
    [
        ("Title\nt,u,Air\n0,1,2\n", NAMED, ["line 2", "no column 'y'", "0: 't', 1: 'u', 2: 'Air'"]),
        ("Title\na,b,c\ns,kW,K\n0,1,2\n", NAMED, ["line 2", "no column 't'", "0: 'a', 1: 'b', 2: 'c'"]),
        ("t,u,y, y\n0,1,2,3\n", NAMED, ["line 1", "matches the columns [2, 3]", "3: 'y'"]),
        ("0,1,2\n1,1,2\n", NAMED, ["no column 't'", "No header", "0 to 2"]),
        ("0,1\n1,1\n", NUMBERED, ["no column 2", "0 to 1"]),
        ("0,oops,2\n1,1,2\n2,1,2\n", NUMBERED, ["line 1, column 1", "not a number"]),
        ("0,oops,oops\n1,1,2\n2,1,2\n", NUMBERED, ["line 1, column 1", "not a number"]),
        ("1.5,2\n1,1,2\n2,1,2\n", NUMBERED, ["line 1, column 2", "2 cells"]),
        ("0,1,2\n5.0,1.5,2.5\n", NUMBERED, ["line 1", "a sample or a header"]),
        ("0,1,2\nt,u,y\n1,1,2\n", NAMED, ["line 1", "above the header"]),
        ('t,u,y,n\n0,1,2,"a\n1,1,2,b"\n2,1,2,c\n', NAMED, ["line 2", "quote"]),
        ('t,u,y\n0,1,"2"\n1,1,"2', NAMED, ["line 3", "quote", "cut off"]),
        ("t,u,y\n0,1,2\n1,1,2\0\0\0", NAMED, ["line 3", "zero byte"]),
        ("y\n1\n\n2\n", {"dt": 1, "inputs": [], "readings": 0}, ["line 3", "may be a lost sample"]),
        ("t,u,y,d\n0,1,2,\n1,1,2,3\n", NAMED | {"forecast": {"d": "d"}}, ["line 2, column 3", "missing"]),
        ("t,u,y\n0,1,2\n", NAMED | {"sheet": 0}, ["not a workbook"]),
        ("t,u,y\n", NAMED, ["no rows of numbers"]),
        ("", NAMED, ["no rows"]),
    ],
)
def test_a_refusal_of_the_layout(path, text, columns, parts):
    path.write_text(text)
    assert_refused(path, *parts, **columns)


def test_a_dead_sensor_is_read_with_a_warning(path):
    path.write_text("t,u,y,z\n0,1,2,\n1,1,2,\n")
    with pytest.warns(UserWarning, match="line 2, column 3.*every other row"):
        sr.read_log(path, **NAMED | {"readings": ["y", "z"]})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time": None}, ValueError, "give time, .* or else dt"),
        ({"dt": 1}, ValueError, "not both"),
        ({"time": None, "dt": 0}, ValueError, "dt must be positive"),
        ({"time": [0, 1, 2]}, ValueError, "time must be one column"),
        ({"readings": []}, ValueError, "readings must have"),
        ({"inputs": -1}, ValueError, "inputs must be"),
        ({"inputs": 1.0}, TypeError, "inputs must be"),
        ({"inputs": {"a", "b"}}, TypeError, "inputs must be"),
        ({"forecast": ["d"]}, TypeError, "forecast must be a dict"),
        ({"decimal": ";"}, ValueError, "decimal must be"),
        ({"encoding": "runes"}, ValueError, "encoding must be"),
        ({"separator": "::"}, ValueError, "separator must be"),
        ({"header": 0}, ValueError, "header must be the number of a line, from 1"),
        ({"time_format": "yyyy"}, ValueError, "time_format must be"),
        ({"timezone": "Europe/Atlantis"}, ValueError, "timezone must be"),
        ({"timezone": "UTC", "time": None, "dt": 1}, ValueError, "give time and not dt"),
        ({"clock": "s"}, ValueError, "clock must be"),
        ({"sheet": 1.5}, TypeError, "sheet must be"),
    ],
)
def test_arguments_are_checked_before_the_file_is_opened(path, options, error, message):
    with pytest.raises(error, match=message):
        sr.read_log(path, **NAMED | options)


def test_files_of_other_kinds(path):
    path.write_bytes(gzip.compress(b"0,1,2\n"))
    assert_refused(path, "gzip", **NUMBERED)
    path.write_bytes("0,1,2\n1,1,2\n".encode("utf-16")[:-3])
    assert_refused(path, "zero byte", "cut off", **NUMBERED)
    assert_refused(path, "line 2 is not utf-16", encoding="utf-16", **NUMBERED)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("log.csv", "0,1,2\n")
    assert_refused(path, "no xlsx workbook", **NUMBERED)
    path.write_bytes(path.read_bytes()[:40])
    assert_refused(path, "damaged", **NUMBERED)


def test_the_limits_of_a_text_file(path):
    with path.open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    assert_refused(path, "limit of 1,073,741,824", **NUMBERED)
    path.write_bytes(b"1\n" * (source.MAX_LINES + 1))
    assert_refused(path, "limit of 10,000,000", **NUMBERED)
    path.write_bytes(b"0,1,2\n" + b"1," * source.MAX_LINE_LENGTH)
    assert_refused(path, "line 2", "limit of 1,048,576", **NUMBERED)


def test_a_workbooks_faults_and_limits(tmp_path, monkeypatch):
    path, book = tmp_path / "log.xlsx", openpyxl.Workbook()
    for row in ([], ["t", "u", "y"], [0, 1, 2], [], [1, True, 2]):
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.0"
    book.save(path)
    assert_refused(path, f"line 5, {U}", "'True' is not a number", **NAMED)
    book.active["XFD1048576"] = 1
    book.save(path)
    assert_refused(path, "line 1048576 and column XFD", "limit of 50,000,000 cells", **NAMED)
    monkeypatch.setattr(source, "MAX_BYTES", 2 * path.stat().st_size)
    assert_refused(path, "unpacks to", "limit", **NAMED)
