"""A log made from arrays."""

import copy
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

import srmpc_nb as sr


@pytest.mark.parametrize(
    "column",
    [
        [1, None, 3],
        [1, pd.NA, 3],
        [[1], [np.nan], [3]],
        np.array([1, np.nan, 3], np.float32),
        np.ma.masked_equal([1, -999, 3], -999),
        np.ma.masked_invalid([1, np.inf, 3]),
        list(np.ma.masked_equal([1, -999, 3], -999)),
        list(np.ma.masked_equal([[1], [-999], [3]], -999)),
        pd.Series([1, pd.NA, 3], dtype="Int64", index=[7, 8, 9]),
        pd.DataFrame({"a": pd.array([1, None, 3], dtype="Float64")}),
    ],
)
def test_a_missing_reading_stays_and_the_rest_is_held(column):
    log = sr.Log([5, 6, 8], column, column, {"d": column})
    assert log.t.tolist() == [5, 6, 8]
    assert log.u.tolist() == [[1], [1], [3]]
    np.testing.assert_array_equal(log.y, [[1], [np.nan], [3]])
    assert log.forecast["d"].ravel().tolist() == [1, 1, 3]


ACROSS_SUMMER_TIME = pd.date_range("2024-03-31 01:30", periods=3, freq="30min", tz="Europe/Berlin")


@pytest.mark.parametrize(
    "t",
    [
        ACROSS_SUMMER_TIME,
        pd.Series(ACROSS_SUMMER_TIME),
        list(ACROSS_SUMMER_TIME.to_pydatetime()),
        np.array(["2024-03-01T10:00", "2024-03-01T10:30", "2024-03-01T11:00"], "datetime64[m]"),
        [datetime.timedelta(minutes=minutes) for minutes in (0, 30, 60)],
        ACROSS_SUMMER_TIME - ACROSS_SUMMER_TIME[0],
    ],
)
def test_timestamps_become_seconds(t):
    assert sr.Log(t, [1, 1, 1], [2, 2, 2]).t.tolist() == [0, 1800, 3600]


def test_a_log_cannot_be_changed_and_neither_can_its_copies():
    u = np.array([[1.0, 2.0], [np.nan, 3.0]])
    log = sr.Log([0, 0.5], u, [np.nan, 4], {"d": [5, 6]})
    assert np.isnan(u[1, 0])
    u[0] = 9
    for each in (log, pickle.loads(pickle.dumps(log)), copy.deepcopy(log)):
        each.forecast.clear()
        assert each.u.tolist() == [[1, 2], [1, 3]]
        assert len(each) == 2
        assert repr(each) == "<Log rows=2, t=0 to 0.5, inputs=2, readings=1, missing=1, forecast=['d']>"
        for array in (each.t, each.u, each.y, each.forecast["d"]):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
        with pytest.raises(AttributeError):
            each.t = [1, 2]


@pytest.mark.parametrize(
    ("arrays", "error", "message"),
    [
        ({"t": []}, ValueError, "at least one row"),
        ({"t": [0, 0]}, ValueError, r"t must increase, but t\[1\]"),
        ({"t": [0, None]}, ValueError, r"t\[1\] is missing"),
        ({"t": pd.to_datetime(["2024-03-01", None])}, ValueError, r"t\[1\] is missing"),
        ({"t": [datetime.datetime(2024, 3, 1), ACROSS_SUMMER_TIME[0]]}, TypeError, "one kind of time"),
        ({"u": [1, 2, 3]}, ValueError, "u must have a row for each time"),
        ({"u": [[1], [2, 3]]}, ValueError, "u must have rows of equal length"),
        ({"u": [[1, None], [2, 3]]}, ValueError, r"u\[0, 1\] is missing"),
        ({"y": [1, np.inf]}, ValueError, r"y\[1\] is infinite"),
        ({"y": ["1", "2"]}, TypeError, "y must hold real numbers"),
        ({"y": pd.Series([1, "Bad"])}, TypeError, r"y\[1\] is 'Bad'"),
        ({"y": [1j, 2]}, TypeError, "y must hold real numbers"),
        ({"y": [[], []]}, ValueError, "y must have at least one column"),
        ({"forecast": {"d": [np.nan, 1]}}, ValueError, r"forecast\['d'\]\[0\] is missing"),
        ({"forecast": {0: [1, 1]}}, TypeError, "forecast must be a dict"),
    ],
)
def test_a_refusal(arrays, error, message):
    with pytest.raises(error, match=message):
        sr.Log(**{"t": [0, 1], "u": [1, 2], "y": [3, 4]} | arrays)
