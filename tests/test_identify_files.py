"""An identified model's summary, plot and file, and `srmpc-nb identify`."""

import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from random_logs import lag, log_of, steps

import srmpc_nb as sr
from srmpc_nb.cli import main

matplotlib.use("Agg")

RNG = np.random.default_rng(2)
U, SUN = 50 + 30 * steps(RNG, 1200), steps(RNG, 1200, 23)
AIR = 20 + lag(U - 50, 0.9, 0.1, 3) + 0.02 * RNG.normal(size=1200)
LOG = sr.Log(60 * np.arange(1200), U, AIR + lag(SUN, gain=1), {"Sun": SUN}, ["Heater"], ["Air"])
VERSION_1 = Path(__file__).with_name("data") / "identified-v1.npz"


@pytest.fixture(scope="module")
def found():
    return sr.identify(LOG)


def numbers(summary, label):
    (line,) = [line for line in summary.splitlines() if line.startswith(label + "  ")]
    return [float(word) for word in line.removeprefix(label).split()]


def test_the_summary_has_what_an_engineer_checks(found):
    gain, doubt, dead_time, rise = numbers(str(found), "Heater to Air")
    assert (gain, dead_time, rise) == pytest.approx((0.1, 180, -60 / np.log(0.9)), rel=0.02)
    assert abs(gain - 0.1) < 4 * doubt + 5e-5 < 0.002
    y = LOG.y[:, 0]
    assert numbers(str(found), "Air") == pytest.approx(
        [y.min(), y.mean(), y.max(), y.std(), 0.02, 0.02], rel=0.1
    )


def test_the_plot_has_the_free_run_and_the_step_responses(found):
    run, heater, sun, *_ = found.plot().axes
    assert run.lines[1].get_ydata() == pytest.approx(LOG.y[:, 0], abs=0.15)
    assert [each.lines[0].get_ydata()[-1] for each in (heater, sun)] == pytest.approx([0.1, 1], rel=0.02)
    matplotlib.pyplot.close("all")


def test_a_free_run_starts_from_the_first_rows_and_heeds_no_later_reading(found):
    blind = sr.Log(LOG.t[500:], U[500:], np.r_[LOG.y[500:550, 0], np.zeros(650)], {"Sun": SUN[500:]})
    assert found.free_run(blind)[10:] == pytest.approx(LOG.y[510:], abs=0.1)
    with pytest.raises(ValueError, match=r"forecasts \['Sun'\]"):
        found.free_run(log_of(U, AIR))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_saved_model_is_the_same(nonlinear, tmp_path):
    log = log_of(U, AIR + nonlinear * lag((U / 30) ** 2))
    before = sr.identify(log, nonlinear=nonlinear).with_params(price=2)
    before.save(tmp_path / "model")
    after = sr.Identified.load(tmp_path / "model")
    assert (str(after), after.nonlinear, after.model.params["price"]) == (str(before), nonlinear, 2)
    for name in ("W", "V", "x_last", "cov_last", "dead_time", "rms"):
        assert np.array_equal(getattr(after, name), getattr(before, name))
    assert np.array_equal(after.free_run(log), before.free_run(log))
    assert np.array_equal(after.model.step(after.x_last, [40]), before.model.step(after.x_last, [40]))
    with np.load(tmp_path / "model", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive.files)


def test_a_file_of_version_1_opens():
    found = sr.Identified.load(VERSION_1)
    assert (found.dead_time, *found.gains[0]) == pytest.approx((180, 0.1, 1), rel=0.02)
    assert found.free_run(LOG)[10:] == pytest.approx(LOG.y[10:], abs=0.1)


def test_a_free_run_refuses_columns_in_another_order():
    found = sr.identify(log_of(np.c_[U, SUN], LOG.y, input_names=["a", "b"]))
    with pytest.raises(ValueError, match="order"):
        found.free_run(log_of(np.c_[SUN, U], LOG.y, input_names=["b", "a"]))


def test_a_damaged_or_newer_file_is_named(tmp_path):
    arrays = dict(np.load(VERSION_1))
    for changes, cause in (
        ({"version": 2}, "newer"),
        ({"M": arrays["M"][:1]}, "damaged"),
        ({"about": "{}"}, "damaged"),
    ):
        np.savez(tmp_path / "other.npz", **arrays | changes)
        with pytest.raises(ValueError, match=cause):
            sr.Identified.load(tmp_path / "other.npz")


def write(path, names, *columns):
    header = ",".join('"' + name.replace('"', '""') + '"' for name in names)
    np.savetxt(path, np.column_stack(columns), "%.6g", ",", header=header, comments="", encoding="utf-8")
    return str(path)


def test_the_command_writes_a_script_that_runs_whatever_the_columns_are_called(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    heater, air = '"""; raise SystemExit # {x} \\', "Air's $\\T$ °C"
    file = write("it's a log.csv", ["Time", heater, air], 60 * np.arange(1200), U, AIR)
    command = ["identify", file, "--inputs", heater, "--readings", air]
    assert main(command) == 0
    assert f"{heater} to {air}" in capsys.readouterr().out
    assert Path("it's a log-model.png").read_bytes().startswith(b"\x89PNG")
    script = runpy.run_path("it's a log-model.py")
    assert (script["inputs"], script["readings"]) == ([heater], [air])
    assert script["run"].y[-20:].mean() == pytest.approx((AIR.min() + AIR.max()) / 2, abs=0.05)

    Path("it's a log-model.py").write_text("my edits")
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert Path("it's a log-model.py").read_text() == "my edits"
    assert main([*command, "--overwrite"]) == 0
    matplotlib.pyplot.close("all")


def test_the_command_names_what_is_wrong_and_writes_no_script_for_a_doubtful_model(tmp_path, capsys):
    file = write(tmp_path / "log.csv", ["Heater", "Fan", "Air"], U, 0 * U, AIR)
    command = ["identify", file, "--out", str(tmp_path / "m"), "--readings", "Air", "--inputs"]
    for more, cause in (
        (["Heater"], "--dt"),
        (["Pump", "--dt", "1"], "Pump"),
        (["Heater", "Fan", "--dt", "1"], "never moved"),
    ):
        assert main(command + more) == 1
        assert cause in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "m.npz", "m.png"]
    matplotlib.pyplot.close("all")
