"""Every form of file gives the same log as the clean one."""

import datetime
import itertools
import random
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import srmpc_nb as sr

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["Time (s)", "Heater 1 (kW)", "Air (°C)", "Façade"]
BY_NAME = {"time": NAMES[0], "inputs": NAMES[1], "readings": NAMES[2:]}
BY_NUMBER = {"time": 0, "inputs": [1], "readings": [2, 3]}
CLEAN = np.array(
    [
        [0, 0, 20.125, -1.5],
        [1.5, 12.5, 20.5, np.nan],
        [3, 1250.75, np.nan, 0.001],
        [4.25, 100, 21.375, 2e-7],
        [6, 100, 22, 3.25],
    ]
)


def text_of(
    table=CLEAN,
    *,
    separator=",",
    comma=False,
    header=True,
    units=False,
    titles=False,
    comments=False,
    index=False,
    quoted=False,
    padded=False,
    trailing=False,
    empty=False,
    notes=False,
    missing="NaN",
    ending="\n",
    last_break=True,
):
    def number(value):
        text = f"{value:.10g}"
        return missing if np.isnan(value) else text.replace(".", ",") if comma else text

    def line(cells):
        needs_quotes = [separator in cell or (not cell and separator == " ") for cell in cells]
        cells = [f'"{c}"' if quoted or need else c for c, need in zip(cells, needs_quotes, strict=True)]
        return (separator + " " * padded).join(cells) + separator * trailing

    lines = ["Step test 4, west wing", "Started: 2024-03-01", ""] * titles
    lines += ['# a 5" pipe; 1,2'] * comments
    lines += [line([""] * index + NAMES + ["Note"] * notes)] * header
    lines += [line([""] * index + ["s", "kW", "°C", "-"] + [""] * notes)] * (header and units)
    for k, row in enumerate(table):
        lines += ["", line([""] * 4) if separator != " " else " "] * (empty and k == 2)
        lines += ["# valve 2, opened"] * (comments and k == 3)
        lines.append(line([str(k)] * index + [number(value) for value in row] + ["run 2; ok, fine"] * notes))
    return ending.join(lines) + ending * last_break


@pytest.fixture
def read(tmp_path):
    def read(content, encoding="utf-8", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode(encoding))
        return sr.read_log(path, **options)

    return read


def assert_is(log, table=CLEAN):
    np.testing.assert_array_equal(np.column_stack([log.t, log.u, log.y]), table)


SWITCHES = ["comma", "units", "titles", "comments", "quoted", "padded", "trailing", "empty", "notes"]
FORMS = [
    {},
    *({switch: True} for switch in SWITCHES),
    *({"ending": ending} for ending in ("\r\n", "\r", "\r\r\n")),
    {"last_break": False},
]


@pytest.mark.parametrize("separator", ",;\t |")
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_form(read, separator, form):
    assert_is(read(text_of(separator=separator, **form), **BY_NAME))
    assert_is(read(text_of(separator=separator, **form), **BY_NUMBER))
    assert_is(read(text_of(separator=separator, header=False, **form), **BY_NUMBER))


ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
MISSING = ["", "NaN", "nan", "#N/A", "#NV", "#DIV/0!", "Bad", "BAD INPUT", "I/O Timeout", "NA", "null", "---"]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_encoding(read, encoding):
    assert_is(read(text_of(ending="\r\n"), encoding, **BY_NAME))


@pytest.mark.parametrize("missing", MISSING)
def test_a_missing_value(read, missing):
    assert_is(read(text_of(missing=missing), **BY_NAME))
    log = read(f"y,u\n{missing},1\n2,{missing}\n3,4\n", inputs="u", readings="y", dt=2)
    assert_is(log, [[0, 1, np.nan], [2, 1, 2], [4, 4, 3]])


@pytest.mark.parametrize("seed", range(4))
def test_forms_mixed_at_random(read, seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    for _ in range(100):
        rows = rng.choice([5, 8, 60])
        table = (numbers.normal(size=(rows, 4)) * 10.0 ** numbers.integers(-1, 5, 4)).round(
            rng.choice([2, 4])
        )
        table[:, 0] = np.arange(rows) * 0.25
        table[:, 2:][numbers.random((rows, 2)) < 0.15] = np.nan
        table[-1, 2:] = 0.123456
        form = {switch: rng.random() < 0.4 for switch in [*SWITCHES, "index", "last_break"]}
        form |= {"separator": rng.choice(",;\t |"), "header": rng.random() < 0.7}
        form |= {"missing": rng.choice(MISSING), "ending": rng.choice(["\n", "\r\n", "\r"])}
        shift = form["index"]
        numbered = {"time": 0 + shift, "inputs": 1 + shift, "readings": [2 + shift, 3 + shift]}
        columns = BY_NAME if form["header"] and rng.random() < 0.6 else numbered
        assert_is(read(text_of(table, **form), rng.choice(ENCODINGS), **columns), table)


SMALL = [[0, 1, 20.5], [1, 2, 21.5], [2, 2, 22.5]]


@pytest.mark.parametrize(
    "text",
    [
        "# t,u,y\n0,1,20.5\n1,2,21.5\n2,2,22.5\n",
        "% t u y\n0 1 20.5\n1 2 21.5\n2 2 22.5\n",
        "sep=;\nt;u;y\n0;1;20,5\n1;2;21,5\n2;2;22,5\n",
        "t u y\n0 1 20,5\n1 2 21,5\n2 2 22,5\n",
        "  t    u      y\n---  ---  -----\n  0    1   20.5\n  1\t2   21.5\n  2    2   22.5\n",
        "t,u,y,\n0,1,20.5\n1,2,21.5\n2,2,22.5\n",
        "t,u,y\n0,1,20.5,\n1,2,21.5\n2,2,22.5,\n",
        "t,u,y\n-,-,-\n0,1,20.5\n1,2,21.5\n2,2,22.5\n\x1a",
        "Serial,12345,\nRate,1,Hz\nt,u,y\n[s],[%],[K]\n0,1,20.5\n1,2,21.5\n2,2,22.5\n",
        't,u,y,note\n0,1,20.5,"two\nlines"\n1,2,21.5,"a ""b"""\n2,2,22.5,5" pipe\n',
        "t,u,y\n0,+1,2.05E+01\n1,2.,21.5\n2,2,\xa022.5 \n",
    ],
)
def test_other_layouts(read, text):
    assert_is(read(text, time="t", inputs="u", readings="y"), SMALL)
    assert_is(read(text, time=0, inputs=1, readings=2), SMALL)


def test_what_pandas_and_r_write(read):
    frame = pd.DataFrame(SMALL, columns=["t", "u", "y"])
    r = '"t" "u" "y"\n"1" 0 1 20.5\n"2" 1 2 21.5\n"3" 2 2 22.5\n'
    assert_is(read(frame.to_csv(), time="t", inputs="u", readings="y"), SMALL)
    for text in (frame.to_string(), r):
        with pytest.raises(ValueError, match="4 cells, but the header in line 1 has 3"):
            read(text, time="t", inputs="u", readings="y")
    for text in (frame.to_csv(), frame.to_string(), r):
        assert_is(read(text, time=1, inputs=2, readings=3), SMALL)
    assert_is(read(pd.DataFrame(SMALL).to_csv(), time=1, inputs=2, readings=3), SMALL)
    assert_is(read(pd.DataFrame(SMALL).to_csv(index=False), time="0", inputs="1", readings="2"), SMALL)


@pytest.mark.parametrize(
    "header", ["Time (s)  Heater 1  Air temperature", "Time (s) Heater [%] Air", '"Time (s)" "Heater 1" Air']
)
def test_names_with_spaces_between_spaces(read, header):
    assert_is(read(f"{header}\n0 1 20.5\n1 2 21.5\n2 2 22.5\n", time="time (s)", inputs=1, readings=2), SMALL)


def test_names_match_whatever_their_case_padding_and_normal_form(read):
    names = {"time": " TIME  (S)", "inputs": "heater\xa01 (kw) ", "readings": ["air (℃)", "fac\u0327ade"]}
    assert_is(read(text_of(padded=True), **names))


def test_case_tells_apart_columns_that_differ_in_nothing_else(read):
    assert_is(read("T,u,t\n20.5,1,0\n21.5,2,1\n22.5,2,2\n", time="t", inputs="u", readings="T"), SMALL)


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,234.5", "2,000", "999"], {}, [1234.5, 2000, 999]),
        (["1.234,5", "2.000", "−9,5"], {}, [1234.5, 2000, -9.5]),
        (["1,234,567", "2,000"], {}, [1234567, 2000]),
        (["1 234,5", "2\u202f000"], {}, [1234.5, 2000]),
        (["1'234.5", "2'000"], {}, [1234.5, 2000]),
        (["1,234", "0,125"], {}, [1.234, 0.125]),
        (["1,234", "999"], {"decimal": "."}, [1234, 999]),
        (["1,234", "999"], {"decimal": ","}, [1.234, 999]),
        (["1.234", "999"], {"decimal": ","}, [1234, 999]),
    ],
)
def test_thousands_and_decimal_marks(read, cells, options, values):
    log = read("".join(f"1;{cell}\n" for cell in cells), dt=1, inputs=0, readings=1, **options)
    assert log.y[:, 0].tolist() == values


def test_another_column_shows_the_decimal_mark(read):
    assert read("0,5;1,234\n1,5;1,250\n", dt=1, inputs=[], readings=1).y.tolist() == [[1.234], [1.25]]
    assert read("0,500 100,250\n1,500 100,750\n", time=0, inputs=[], readings=1).y[1] == 100.75


def test_a_single_column(read):
    assert_is(read("y\n20.5\n21.5\n\n", dt=2, inputs=[], readings="y"), [[0, 20.5], [2, 21.5]])
    assert_is(read("y\n20,5\n21,5\n", dt=2, inputs=[], readings="y", decimal=","), [[0, 20.5], [2, 21.5]])


def test_a_forecast_is_held_and_keeps_its_shape(read):
    text = "t,u,y,a,b\n5,1,2,3,4\n6,1,2,,5\n"
    log = read(text, time="t", inputs="u", readings="y", forecast={"one": "a", "two": ["a", 4]})
    assert log.t.tolist() == [5, 6]
    assert {name: rows.tolist() for name, rows in log.forecast.items()} == {
        "one": [3, 3],
        "two": [[3, 4], [3, 5]],
    }


def test_a_long_file_is_read_exactly(read):
    table = np.random.default_rng(0).normal(size=(12_000, 4))
    table[:, 0] = np.arange(len(table))
    table[11_000, 3] = np.nan
    assert_is(read(pd.DataFrame(table).to_csv(header=NAMES, sep=";", decimal=","), **BY_NAME), table)


def test_the_csv_of_a_run(tmp_path):
    rng = np.random.default_rng(0)
    x, u, y, outside = (
        rng.normal(size=(6, 1)),
        rng.normal(size=(6, 3)),
        rng.normal(size=(6, 2)),
        rng.random(6),
    )
    y[::2, 1] = np.nan
    names = ('valve; "a", 1\n2', "q", "Q")
    run = sr.Run(
        **dict.fromkeys(["x", "x_hat", "x_std", "x_ref"], x),
        **dict.fromkeys(["u_limits", "x_limits"], np.zeros((6, 2, 1))),
        **dict.fromkeys(["outputs", "output_ref"], np.zeros((6, 0))),
        **{"constraints": {}, "constraint_limits": {}, "recorded": False},
        **dict.fromkeys(["status", "cost", "step_us"], np.zeros(6, int)),
        **{"y": y, "u": u, "u_ref": u, "params": {}, "params_std": {}, "forecast": {"outside": outside}},
        **{"state_names": ("x",), "input_names": names, "dt": 0.1, "diverged": False},
    )
    run.to_csv(tmp_path / "run.csv")
    log = sr.read_log(
        tmp_path / "run.csv",
        time="time",
        inputs=[f"u.{name}" for name in names],
        readings=["y.0", "y.1"],
        forecast={"outside": "forecast.outside"},
    )
    assert_is(log, np.column_stack([run.time, u, y]))
    assert log.forecast["outside"].tolist() == outside.tolist()


START = datetime.datetime(2024, 3, 12, 23, 59, 58)
SECONDS = [0, 1, 3, 3600 * 13]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,250",
        "%Y-%m-%dT%H:%M:%S.123456789Z",
        "%Y-%m-%d %H:%M:%S+05:30",
        "%Y-%m-%d %H:%M:%S -0800",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S JST",
        "%y-%m-%d %H:%M:%S",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H.%M.%S",
        "%d/%m/%Y %H:%M:%S:500",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y, %I:%M:%S\u202f%p",
        "%d-%b-%y %H:%M:%S",
        "%d %B %Y %H:%M:%S",
        "%d. März %Y %H:%M:%S",
        "%b %d, %Y %I:%M:%S %p",
        "%a %b %d %H:%M:%S %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
    ],
)
def test_a_spelling_of_time(read, spelling):
    stamps = [(START + datetime.timedelta(seconds=s)).strftime(spelling) for s in SECONDS]
    for separator, header in itertools.product(",;\t", (True, False)):
        cells = [f'"{stamp}"' if separator in stamp else stamp for stamp in stamps]
        text = f"t{separator}y\n" * header + "".join(f"{cell}{separator}1\n" for cell in cells)
        assert read(text, time=0, inputs=[], readings=1).t.tolist() == SECONDS


@pytest.mark.parametrize(
    ("stamps", "options", "seconds"),
    [
        (["23:59:58.5", "23:59:59.75", "0:00:01"], {}, [0, 1.25, 2.5]),
        (["11:59 AM", "12:00 PM", "1:00 p.m."], {}, [0, 60, 3660]),
        (["23:00:00", "25:00:00", "100:00:00"], {}, [0, 7200, 77 * 3600]),
        (["59:58.5", "59:59.0"], {}, [0, 0.5]),
        (["10:00", "10:01"], {"clock": "h:m"}, [0, 60]),
        (["10:00", "10:01"], {"clock": "m:s"}, [0, 1]),
        (["2024-02-28", "2024-03-01", "2024-03-01 00:01"], {}, [0, 172800, 172860]),
        (["01/02/2024 10:00", "01/02/2024 10:01"], {}, [0, 60]),
        (["01/02/2024", "02/02/2024"], {"dayfirst": True}, [0, 86400]),
        (["01/02/2024", "02/02/2024"], {"dayfirst": False}, [0, 31 * 86400]),
        (["01.02.24", "02.02.24"], {}, [0, 86400]),
        (["202401011059", "202401011100"], {}, [0, 60]),
        (["2024-10-27 02:59+02:00", "2024-10-27 02:00+01:00"], {}, [0, 60]),
        (["2024-10-27 02:59 CEST", "2024-10-27 02:00 CET"], {"timezone": "Europe/Berlin"}, [0, 60]),
        (["1700000000.5", "1700000001"], {}, [1700000000.5, 1700000001]),
    ],
)
def test_times(read, stamps, options, seconds):
    text = "t,y\n" + "".join(f"{stamp},1\n" for stamp in stamps)
    assert read(text, time="t", inputs=[], readings="y", **options).t.tolist() == seconds


def test_the_date_and_the_clock_apart(read):
    rows = "2024-03-01 23:59:59 1 20.5\n2024-03-02 00:00:00 2 21.5\n2024-03-02 00:00:01 2 22.5\n"
    for text in ("Date Time u y\n" + rows, ("Date Time u y\n" + rows).replace(" ", ";")):
        assert_is(read(text, time=["date", "time"], inputs="u", readings="y"), SMALL)
        assert_is(read(text, time=[0, 1], inputs=2, readings=3), SMALL)
        assert_is(read(text, time="time", inputs="u", readings="y"), SMALL)
    assert_is(read("Time u y\n" + rows, time="time", inputs="u", readings="y"), SMALL)
    assert_is(read(rows, time=0, inputs=1, readings=2), SMALL)


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "time",
    [
        float,
        str,
        lambda s: datetime.datetime(2024, 3, 1, 23, 59, 57) + datetime.timedelta(seconds=s),
        lambda s: (START + datetime.timedelta(seconds=s)).time(),
        lambda s: datetime.timedelta(hours=30, seconds=s),
    ],
)
def test_a_workbook(tmp_path, time):
    rows = [[None, time(t), *("#N/A" if np.isnan(v) else v for v in rest)] for t, *rest in CLEAN.tolist()]
    table = [[], [None, "Step test"], [None, *NAMES], [None, "s", "kW"], *rows[:2], [], *rows[2:]]
    path = save_workbook(tmp_path / "log.xlsx", notes=[["Read me"]], data=table)
    assert_is(sr.read_log(path, **BY_NAME))
    assert_is(sr.read_log(path, time=1, inputs=2, readings=[3, 4]))


def test_a_workbooks_numbers_have_no_decimal_mark(tmp_path):
    path = save_workbook(tmp_path / "log.xlsx", data=[["u", "y"], [1.234, "20,5"], [998, 1.234]])
    assert_is(sr.read_log(path, dt=1, inputs="u", readings="y"), [[0, 1.234, 20.5], [1, 998, 1.234]])


def test_choosing_a_sheet(tmp_path):
    path = save_workbook(tmp_path / "log.xlsx", Monday=SMALL, Tuesday=CLEAN[:, :3].tolist()[:2])
    columns = {"time": 0, "inputs": 1, "readings": 2}
    assert_is(sr.read_log(path, sheet="monday", **columns), SMALL)
    assert_is(sr.read_log(path, sheet=2, **columns), CLEAN[:2, :3])
    with pytest.raises(ValueError, match=r"\['Monday', 'Tuesday'\]. Choose one with sheet="):
        sr.read_log(path, **columns)
    with pytest.raises(ValueError, match=r"no sheet 'Friday'.*'Monday'"):
        sr.read_log(path, sheet="Friday", **columns)


def test_only_a_workbook_needs_the_extra(read, tmp_path, monkeypatch):
    path = save_workbook(tmp_path / "log.xlsx", data=SMALL)
    for module in ("python_calamine", "openpyxl"):
        monkeypatch.setitem(sys.modules, module, None)
    assert_is(read(text_of(), **BY_NAME))
    with pytest.raises(ImportError, match=r"srmpc-nb\[logs\]"):
        sr.read_log(path, **BY_NUMBER)
