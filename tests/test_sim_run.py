"""A run's files and its plot."""

import csv
import dataclasses
import io
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import srmpc_nb as sr
from srmpc_nb.sim.crossings import crossings
from srmpc_nb.storage.archive import read_archive, write_archive

VERSION_1 = Path(__file__).parent / "data" / "run-v1.npz"
AWKWARD = ["=1+1", "+a", "-b", "@SUM(A1)", "\t=1", 'a,"b"', "two\nlines", "température µ", "007", "1-2"]


def known_run(state_names=("level", "température"), **changes):
    """Every number is a plain formula, so the kept file is checked without simulating."""
    nx = len(state_names)
    x = np.arange(4.0 * nx).reshape(4, nx)
    run = sr.Run(
        x=x,
        x_hat=x + 0.25,
        x_std=x / 8,
        y=np.array([[0.1], [np.nan], [1 / 3], [-1e-300]]),
        u=np.array([[-1.0], [0.5], [1.0], [0.0]]),
        status=np.array([0, 2, 0, 65]),
        cost=np.array([1.0, 2.0, 3.0, 6.0]),
        step_us=np.array([10.0, 11.0, 12.0, 13.0]),
        x_ref=np.ones((4, nx)),
        u_ref=np.zeros((4, 1)),
        params={"gain/2": np.array([1.0, 1.5, 1.75, 2.0]), "file": np.full(4, 7.0)},
        params_std={"gain/2": np.array([1.0, 0.5, 0.25, 0.125]), "file": np.zeros(4)},
        u_limits=np.tile([[-1.0], [1000.0]], (4, 1, 1)),
        x_limits=np.tile([[-np.inf], [8.0]], (4, 1, nx)),
        state_names=tuple(state_names),
        input_names=("pump",),
        dt=0.5,
        diverged=False,
        **dict.fromkeys(("outputs", "output_ref"), np.zeros((4, 0))),
        **{"forecast": {}, "constraints": {}, "constraint_limits": {}, "recorded": False},
    )
    return dataclasses.replace(run, **changes)


def assert_same(found, expected):
    np.testing.assert_equal(vars(found), vars(expected))
    assert list(found.params) == list(expected.params)
    assert {k: type(v) for k, v in vars(found).items()} == {k: type(v) for k, v in vars(expected).items()}


def rows_of(path, **dialect):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, **dialect))


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_simulated_run_loads_as_it_was_saved(lamp, tmp_path):
    run = sr.simulate(sr.Controller(lamp.replace(measure_every=2), [0, 0], [0, 0.1]), 30)
    run.save(tmp_path / "run")
    assert_same(sr.Run.load(tmp_path / "run"), run)


def test_odd_names_a_discrete_map_and_divergence_survive_saving(tmp_path):
    run = known_run(AWKWARD, dt=None, diverged=True)
    run.save(tmp_path / "run.npz")
    assert_same(sr.Run.load(tmp_path / "run.npz"), run)


def test_a_version_1_file_still_loads():
    assert_same(sr.Run.load(VERSION_1), known_run())


@pytest.mark.parametrize(
    ("kind", "version", "changes", "complaint"),
    [
        ("run", 4, {}, "version 4, newer"),
        ("controller", 1, {}, "not a saved run"),
        ("run", 1, {"cost": None}, "lacks cost"),
        ("run", 1, {"u": np.zeros((3, 1))}, r"u is float64 of shape \(3, 1\)"),
        ("run", 1, {"x": np.zeros(4)}, r"x is float64 of shape \(4,\)"),
        ("run", 1, {"status": np.zeros(4)}, "status is float64"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, kind, version, changes, complaint):
    arrays = read_archive(VERSION_1, "run", 1) | {"format": None, "version": None} | changes
    write_archive(tmp_path / "bad.npz", kind, version, {k: v for k, v in arrays.items() if v is not None})
    with pytest.raises(ValueError, match=rf"bad\.npz.*{complaint}"):
        sr.Run.load(tmp_path / "bad.npz")


def test_a_truncated_file_is_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(VERSION_1.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"cut\.npz is damaged"):
        sr.Run.load(tmp_path / "cut.npz")


def test_csv_holds_every_number_exactly(tmp_path):
    run = known_run(diverged=True)
    run.to_csv(tmp_path / "run.csv")
    header, *rows = rows_of(tmp_path / "run.csv")
    table = {name: [float(row[i]) if row[i] else None for row in rows] for i, name in enumerate(header)}
    expected = {"time": [0, 0.5, 1, 1.5], "y.0": [0.1, None, 1 / 3, -1e-300], "diverged": [0, 0, 0, 1]}
    for field in ("x", "x_hat", "x_std", "x_ref", "u", "u_ref"):
        for i, name in enumerate(run.state_names if field[0] == "x" else run.input_names):
            expected[f"{field}.{name}"] = getattr(run, field)[:, i].tolist()
    for field in ("params", "params_std"):
        expected |= {f"{field}.{name}": values.tolist() for name, values in getattr(run, field).items()}
    assert table == expected | {
        field: getattr(run, field).tolist() for field in ("cost", "status", "step_us")
    }


def test_names_stay_whole_and_stay_text_in_csv(tmp_path):
    known_run(AWKWARD).to_csv(tmp_path / "run.csv")
    header, *rows = rows_of(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert header[1:11] == ["x." + name.replace("\t=", "\t'=") for name in AWKWARD]
    assert all(cell[0].isalpha() for cell in header)
    assert [len(row) for row in rows] == [len(header)] * 4


@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_no_formula_appears_where_a_spreadsheet_splits_elsewhere(tmp_path, delimiter):
    known_run(["a;=1+1;", "b\t@c", "d\n=2", "e\r+3", 'f;"=4', "g; -5"]).to_csv(tmp_path / "run.csv")
    cells = [cell for row in rows_of(tmp_path / "run.csv", delimiter=delimiter) for cell in row]
    assert len(cells) > 7
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]


def drawn(panel, label):
    return [line for line in panel.lines if line.get_label() == label]


def test_the_plot_shows_states_bands_inputs_bounds_and_flags():
    run = known_run()
    _, state, gain, _, pump, flags = run.plot().axes
    assert [panel.get_ylabel() for panel in (state, gain, pump)] == ["température", "gain/2", "pump"]
    np.testing.assert_equal(drawn(state, "true state")[0].get_data(), ([0, 0.5, 1, 1.5], run.x[:, 1]))
    np.testing.assert_equal(drawn(state, "estimate")[0].get_ydata(), run.x_hat[:, 1])
    np.testing.assert_equal(drawn(pump, "input")[0].get_ydata(), run.u[:, 0])
    assert state.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(7.25 + 1.96 * 7 / 8)
    assert gain.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(1 - 1.96)
    assert [line.get_ydata()[0] for panel in (state, pump) for line in drawn(panel, "bound")] == [8, -1]
    assert "1000" in pump.get_title("right")
    marks = zip(flags.get_yticklabels(), flags.lines, strict=True)
    assert {label.get_text(): list(line.get_xdata()) for label, line in marks} == {
        "over budget": [1.5],
        "measurement missing": [0.5],
        "qp failed": [1.5],
    }


def test_a_bound_that_moved_is_drawn_as_it_was():
    run = known_run(
        u_limits=np.array([[-np.inf, 2], [-np.inf, 2], [-np.inf, np.inf], [-np.inf, 1]])[..., None]
    )
    (bound,) = drawn(run.plot().axes[4], "bound")
    np.testing.assert_equal(bound.get_ydata(), [2, 2, np.nan, 1])


def test_a_reference_left_at_zero_does_not_flatten_a_state():
    x = np.array([[20.0, -1], [21, 0], [22, 1], [21, 2]])
    run = known_run(x=x, x_hat=x, x_ref=0 * x, x_limits=np.tile([[-np.inf], [np.inf]], (4, 1, 2)))
    far, near = run.plot().axes[:2]
    assert far.get_ylim()[0] > 15
    assert drawn(near, "reference")


def test_rounding_at_a_limit_of_zero_is_no_violation():
    run = known_run(
        constraints={"grid": np.array([-3e-11, 2, -1e-6, 4 + 3e-11])},
        constraint_limits={"grid": np.tile([0.0, 4.0], (4, 1))},
    )
    assert run.violation["grid"].tolist() == [0, 0, 1e-6, 0]
    assert crossings(run)["grid"].tolist() == [0, 1]


def test_dollar_signs_are_drawn_as_they_are():
    names = ["$ per $^", r"$\nothing$", r"a\$b$", "$", *"abcde"]
    picture = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        known_run(names).plot().savefig(picture, format="svg")
    assert all(f">{name}</text>" in picture.getvalue() for name in names)


def test_plotting_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"srmpc-nb\[plot\]"):
        known_run().plot()


def test_importing_the_package_leaves_slow_modules_alone():
    listing = "import sys, srmpc_nb.cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", listing], text=True).split())
    assert "srmpc_nb.sim.campaign" in loaded
    assert not loaded & {"matplotlib", "dask", "distributed", "scipy.stats", "scipy.special", "loky", "tqdm"}
