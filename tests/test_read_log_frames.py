"""A log made from a pandas frame."""

import pickle

import numpy as np
import pandas as pd
import pytest

import srmpc_nb as sr

pytestmark = pytest.mark.filterwarnings("error")

ZONED = pd.date_range("2024-03-31 01:30", periods=3, freq="30min", tz="Europe/Berlin")
COLUMNS = {"inputs": "heater", "readings": "Air"}


def frame(**changes):
    return pd.DataFrame({"Heater": [1, 2, 3], "Air": [20.5, None, 21.234]} | changes)


@pytest.mark.parametrize(
    "times",
    [
        ZONED,
        ZONED.tz_convert(None),
        ZONED - ZONED[0],
        [0, 1800, 3600],
        [stamp.isoformat() for stamp in ZONED],
        ["14.03.2024 23:30", "15.03.2024 00:00", "15.03.2024 00:30"],
    ],
)
def test_times_from_a_column_or_the_index(times):
    for log in (
        sr.Log.from_frame(frame(t=times), time="t", **COLUMNS),
        sr.Log.from_frame(frame(t=times).set_index("t"), **COLUMNS),
        sr.Log.from_frame(frame(t=times), dt=1800, **COLUMNS),
    ):
        expected = [[0, 1, 20.5], [1800, 2, np.nan], [3600, 3, 21.234]]
        np.testing.assert_array_equal(np.c_[log.t, log.u, log.y], expected)


@pytest.mark.parametrize(
    ("column", "values", "known"),
    [
        (pd.array([1, None, 3], dtype="Int64"), [1, 1, 3], [1, 1, 1]),
        ([True, False, True], [1, 0, 1], [1, 1, 1]),
        ([True, None, False], [1, 1, 0], [1, 1, 1]),
        (pd.Categorical(["on", "off", None]), [1, 0, 0], [1, 1, 1]),
        ([1.234, "Bad", "3,5"], [1.234, 1.234, 3.5], [1, 0, 1]),
    ],
)
def test_cells_are_read_as_a_files_are(column, values, known):
    made = sr.Log.from_frame(frame(Heater=column), forecast={"d": ["Heater"]}, **COLUMNS)
    for log in (made, pickle.loads(pickle.dumps(made))):
        assert log.u[:, 0].tolist() == log.forecast["d"][:, 0].tolist() == values
        assert log.known.tolist() == known
        assert (log.input_names, log.reading_names) == (("Heater",), ("Air",))


def test_a_number_is_a_label_before_it_is_a_position():
    labelled = pd.DataFrame([[10, 20]], columns=[1, 0])
    assert sr.Log.from_frame(labelled, inputs=[], readings=0).y.tolist() == [[20]]
    assert sr.Log.from_frame(frame(), inputs=0, readings=1).input_names == ("Heater",)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": [0, 2, 1]}, r"row 2, column 2 \('t'\): '1' runs backwards"),
        ({"t": [ZONED[0], None, ZONED[2]]}, "row 1.*without a time"),
        ({"t": ZONED.tz_localize(None)}, "row 1.*summer time.*convert the column with pandas"),
        ({"t": range(3), "Air": [1, "warm", 3]}, "row 1.*'warm' is not a number"),
        ({"t": range(3), "Air": [1, np.inf, 3]}, "row 1.*not finite"),
        ({}, "no column 't'.*'Heater'"),
    ],
)
def test_a_refusal(changes, message):
    with pytest.raises(ValueError, match=message):
        sr.Log.from_frame(frame(**changes), time="t", **COLUMNS)
