"""Files as instruments write them, and the arguments that say what a file does not show."""

import csv
import datetime
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

import srmpc_nb as sr

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return sr.read_log(tmp_path / "log", **{"inputs": []} | options)

    return read


LABVIEW = (
    "LabVIEW Measurement\t\nSeparator\tTab\nTime\t09:54:07,25\n***End_of_Header***\t\n\t\nSamples\t2\t2\t\n"
    "X0\t0,0E+0\t0,0E+0\t\n***End_of_Header***\t\t\t\nX_Value\tdrive\ty\tComment\n"
)
INSTRUMENTS = {
    "LabVIEW": (LABVIEW + "0,0\t1,0\t0,25\n2,0\t1,0\t0,5\n", 0, 2),
    "a comment in some rows": (LABVIEW + "0,0\t1,0\t0,25\tgo\n2,0\t1,0\t0,5\n", 0, 2),
    "settings among the units": ("X,y,Start,Increment,\nSequence,Volt,-3e-07,5e-10\n0,.25,\n2,.5,\n", 0, 1),
    "settings beside the samples": ("Record Length,2,,0,0.25,\n,,,2,0.5,\n", 3, 4),
    "channels with numbers": (
        "x-axis,1,2\nsecond,Volt,Volt\n+0.0E+00,+1E0,+2.5E-01\n+2E0,+1E0,+5E-01\n",
        0,
        2,
    ),
    "units in the cells": ("t;y\n0 s;0,25 °C\n2 s;0,5 °C\n", 0, 1),
    "a serial monitor": ("10:00:00.1 -> Ready\n10:00:00.5 -> 512,0.25\n10:00:02.5 -> 515,0.5\n", 0, 2),
    "labels with blanks": ("Time = 0, Air temp = 0.25 *C\nTime = 2, Air temp = 0.5 *C\n", 0, 1),
    "a setting right above the samples": ("Sample rate: 5\n0,0.25\n2,0.5\n", 0, 1),
    "a battery tester's days": ("Rec,Test time,y\n1,  0d 23:59:59.00,0.25\n2,  1d 00:00:01.00,0.5\n", 1, 2),
    "Japanese dates": ("t,y\n2024年3月14日 23:59:59,0.25\n2024年3月15日 00:00:01,0.5\n", 0, 1),
    "semicolons in a note": ("t,note,y\n0,auto;warm,0.25\n2,auto;hot,0.5\n", 0, 2),
    "a serial plotter": ("ms:0,y:0.25\nms:2,y:0.5\n", 0, 1),
    "EnergyPlus": ("Date/Time,y \n 01/13  23:59:58,0.25\n 01/13  24:00:00,0.5\n", 0, 1),
    "Campbell": (
        '"TOA5","Roof","CR1000"\n"TIMESTAMP","RECORD","y"\n"TS","RN","C"\n"","","Avg"\n'
        '"2021-06-20 00:00:00",1,0.25\n"2021-06-20 00:00:02",2,0.5\n',
        *(0, 2),
    ),
    "HOBO": (
        '"Plot Title: 7"\n"#","Date Time","y"\n1,21.04.30 23:59:59,0.25\n2,21.05.01 00:00:01,0.5\n',
        1,
        2,
    ),
    "words below the table": ("t,y\n0,0.25\n2,0.5\nEnd of log\n", 0, 1),
    "a long note": ('t,y,note\n0,0.25,"' + "x" * 140_000 + '"\n2,0.5,b\n', 0, 1),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_an_instrument(read, name):
    (text, time, column), limit = INSTRUMENTS[name], csv.field_size_limit()
    for key in [column] + ["y"] * bool(re.search(r'[,;\t]"?y"?[,\t\n]', text)):
        log = read(text, time=time, readings=key)
        assert (log.t.tolist(), log.y[:, 0].tolist()) == ([0, 2], [0.25, 0.5])
    assert csv.field_size_limit() == limit


def test_rows_may_lack_a_column_that_is_seldom_written(read):
    log = read("t,y,daily\n0,1\n1,2\n2,3,7\n3,4\n", time="t", readings=["y", "daily"])
    np.testing.assert_array_equal(log.y.T, [[1, 2, 3, 4], [np.nan, np.nan, 7, np.nan]])


def stamped(*times):
    return "t;y\n" + "".join(f"{time};1.5\n" for time in times)


SPRING = [f"2024-03-31 {clock}" for clock in ("01:30", "01:45", "03:00", "03:15")]
AUTUMN = [f"27.10.2024 {clock}" for clock in ("01:00", "02:00", "02:00", "03:00")]


@pytest.mark.parametrize(
    ("text", "option", "seconds"),
    [
        (stamped(*SPRING), {"timezone": "Europe/Berlin"}, [0, 900, 1800, 2700]),
        (stamped(*SPRING), {"timezone": "UTC"}, [0, 900, 5400, 6300]),
        (stamped(*AUTUMN), {"timezone": "Europe/Berlin"}, [0, 3600, 7200, 10800]),
        (
            stamped("3/10/2024 1:59 AM", "3/10/2024 3:00 AM"),
            {"timezone": "America/Denver", "dayfirst": False},
            [0, 60],
        ),
        (stamped(20240131, 20240201), {"time_format": "%Y%m%d"}, [0, 86400]),
        (stamped(20240131, 20240201), {"time_format": "number"}, [20240131, 20240201]),
        (stamped(105958, 105959, 110000, 110001), {"time_format": "%H%M%S"}, [0, 1, 2, 3]),
        (stamped(10558, 10559, 10600, 10601), {"time_format": "%H%M%S"}, [0, 1, 2, 3]),
        (stamped(130, 145, 200, 215), {"time_format": "%H%M"}, [0, 900, 1800, 2700]),
        (stamped(45363.99988426, 45363.99991898), {"time_format": "days"}, [0, 3]),
        (stamped(45363.5, 45363.66666667, 45363.83333333), {"time_format": "days"}, [0, 14400, 28800]),
        (stamped("2024/060 23:00", "2024/060 24:00"), {"time_format": "%Y/%j %H:%M"}, [0, 3600]),
        ("x-axis,1\n0,1.5\n1,2.5\n", {"header": 1, "time": None, "dt": 1}, [0, 1]),
        ("first,1\n0,1.5\n1,2.5\n", {"header": False, "time": None, "dt": 1}, [0, 1, 2]),
        ("t,y,a,b\n0,1.5\n1,2.5\n", {"header": False}, [0, 1]),
        ("t:y\n0:1.5\n1:2.5\n", {"separator": ":"}, [0, 1]),
        ("10:00:00 512,20\n10:00:01 515,21\n", {"decimal": ","}, [0, 1]),
        ("Время;y\n0;1\n1;2\n".encode("cp1251"), {"encoding": "cp1251", "time": "Время"}, [0, 1]),
    ],
)
def test_the_error_names_the_argument_that_reads_the_file(read, text, option, seconds):
    options, needed = {"time": 0, "readings": 1} | option, next(iter(option))
    advice = repr(option[needed]) if str(option[needed]).startswith("%H") else ""
    with pytest.raises(ValueError, match=f"{needed}={advice}"):
        read(text, **options | {needed: None})
    assert read(text, **options).t.tolist() == seconds


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        ([20240314103059500, 20240314103100000], [0, 0.5]),
        ([stamp.replace("03-31", "03-24") for stamp in SPRING], [0, 900, 5400, 6300]),
        (["2024-03-29 17:00", "2024-03-29 17:01", "2024-04-01 17:01"], [0, 60, 60 + 3 * 86400]),
        (["02/28 23:00:00", "03/01 00:00:00"], [0, 3600]),
        (["02/28 23:00:00", "02/29 00:00:00"], [0, 3600]),
        ([45000, 45000.5, 45001], [45000, 45000.5, 45001]),
        ([0, 50, 100, 150], [0, 50, 100, 150]),
    ],
)
def test_times_that_need_no_argument(read, times, seconds):
    assert read(stamped(*times), time="t", readings="y").t.tolist() == seconds


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (stamped("2024-03-31 01:30", "2024-03-31 02:30"), {"timezone": "Europe/Berlin"}, "line 3.*skip"),
        (stamped(*AUTUMN[:2], AUTUMN[3]), {"timezone": "Europe/Berlin"}, "line 3.*twice"),
        (stamped(0, 1), {"timezone": "UTC"}, "line 2.*does not apply"),
        (stamped("1 Jan", "2 Jab"), {"time_format": "%Y %b"}, "line 2.*does not match"),
        ("u,y\n0,1\n,\n1,5\n", {"time": None, "dt": 1}, "line 3.*lost sample"),
        ("t,y\n0,1\n1,3\nAverage,2\n", {"time": None, "dt": 1}, "line 4.*summary"),
        (stamped("10:00:00", "10:00:01", "Total"), {}, "line 4.*delete the row"),
        ("t,y\n0,900mV\n1,1.1V\n", {}, "line 3.*like the rest"),
        ("t,y\n0,0.5\n1,on\n", {}, "line 3.*like the rest"),
        ("t,y\n0,1\nrestarted\n1,2\n", {}, "line 3.*no sample"),
        ('[Data]\n"t,y"\n"0.0,0.25"\n"0.1,0.5"\n', {}, "quoted whole"),
        ("# setting\n" * 1001 + "t,y\n0,1.5\n", {}, "first 1,000"),
        ("t,y\n0,1\n", {"header": 7}, "header=7"),
    ],
)
def test_a_refusal(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"time": "t", "readings": "y"} | options)


def test_states_in_words(read):
    log = read("t,open,y\n0,False,on\n1,TRUE,unavailable\n2,,Off\n", time=0, inputs=1, readings=2)
    np.testing.assert_array_equal(np.c_[log.u, log.y], [[0, 1], [1, np.nan], [1, 0]])


def test_an_input_is_unknown_from_a_historians_word_to_the_next_number(read):
    rows = ["Bad,1", "2,", ",", "[-11059] No Good Data,", ",", "3,", "NaN,", "4,#REF!", "4,5"]
    text = "u,d,y\n" + "".join(f"{row},Bad\n" for row in rows[:-1]) + f"{rows[-1]},1\n"
    log = read(text, dt=1, inputs="u", readings="y", forecast={"d": "d"})
    assert log.known.tolist() == [False, True, True, False, False, True, True, False, True]
    assert log.u[:, 0].tolist() == [2, 2, 2, 2, 2, 3, 3, 4, 4]


def test_names_come_from_the_header(read):
    log = read("t, Valve (%),T,T,\n0,1,2,3,4\n", time=0, inputs="valve (%)", readings=[2, 3, 4])
    assert (log.input_names, log.reading_names) == (("Valve (%)",), ("T", "T (1)", "y[2]"))
    log = read("0,1.5,2\n", time=0, inputs=1, readings=2)
    assert (log.input_names, log.reading_names) == (("u[0]",), ("y[0]",))


def workbook(tmp_path, rows, formats=()):
    book = openpyxl.Workbook()
    for row in [["t", "u", "y"], *rows]:
        book.active.append(row)
    for line, form in enumerate(formats, 2):
        book.active.cell(line, 1).number_format = form
    book.save(tmp_path / "log.xlsx")
    return sr.read_log(tmp_path / "log.xlsx", time="t", inputs="u", readings="y")


def test_a_workbooks_errors_and_formulas(tmp_path):
    log = workbook(tmp_path, [[0, 1, "#SPILL!", "=A2"], [1, "#N/A", 2], [2, 3, 4]])
    assert log.known.tolist() == [True, False, True]
    assert np.isnan(log.y[0, 0])
    with pytest.raises(ValueError, match=r"line 3, column 1 \('u'\): '=B2\+1' is a formula with no saved"):
        workbook(tmp_path, [[0, 1, 20], [1, "=B2+1", 21]])


def test_a_workbooks_clocks(tmp_path):
    def clocks(days, form="h:mm:ss.000"):
        return workbook(tmp_path, [[day, 1, 2] for day in days], [form] * len(days)).t.tolist()

    assert clocks(np.arange(22, 27) / 24) == [0, 3600, 7200, 10800, 14400]
    assert clocks(0.5 + np.arange(3) / 200 / 86400) == [0, 0.005, 0.01]
    assert clocks([datetime.date(2024, 3, 1), datetime.datetime(2024, 3, 1, 0, 1)], "d.m.yy h:mm") == [0, 60]
    with pytest.raises(ValueError, match="rounded to 1 ms"):
        clocks(0.5 + np.arange(8) / 400 / 86400)
    with pytest.raises(ValueError, match="line 2: a number is too large"):
        clocks([1710412200], "[h]:mm")


def test_the_readers_libraries_are_imported_only_for_a_log():
    code = "import sys, srmpc_nb; print({'pandas', 'charset_normalizer'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
