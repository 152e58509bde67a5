"""The `srmpc-nb` command."""

import logging
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

import srmpc_nb as sr
from srmpc_nb.cli import case_study, main


def row(output, label):
    (line,) = [line for line in output.splitlines() if line.startswith(label + "  ")]
    return re.split(r" {2,}", line)[1:]


def simulated_cost(problem, objective, steps, seed):
    controller = sr.Controller(problem, [1, 5, 0], 0, objective=objective)
    return sr.simulate(controller, steps, seed=seed, noise="uniform").mean_cost


def test_the_demo_runs_with_no_extra_and_prints_what_simulate_gives(reactor):
    without_extras = (
        "import runpy, sys;"
        "sys.modules.update(dict.fromkeys(['matplotlib', 'dask', 'distributed', 'serial']));"
        "runpy.run_module('srmpc_nb', run_name='__main__')"
    )
    arguments = ["demo", "--steps", "300", "--seed", "2", "--budget-us", "1000000000"]
    output = subprocess.check_output([sys.executable, "-c", without_extras, *arguments], text=True)
    for label, problem, objective in (
        ("self-reflective MPC", reactor, "self-reflective"),
        ("ordinary MPC", reactor.replace(barrier=0), "nominal"),
    ):
        cost, median, p99, worst, overruns = map(float, row(output, label))
        assert cost == pytest.approx(simulated_cost(problem, objective, 300, 2), abs=5e-4)
        assert 0 < median <= p99 <= worst
        assert overruns == 0


def test_the_demo_counts_overruns(capsys):
    assert main(["demo", "--steps", "50", "--budget-us", "1e-6"]) == 0
    assert row(capsys.readouterr().out, "self-reflective MPC")[-1] == "50"


def test_the_demo_shows_what_the_library_announces(capsys, monkeypatch):
    def announcing(*arguments, **options):
        logging.getLogger("srmpc_nb").info("Compiling the kernels")
        return sr.Controller(*arguments, **options)

    monkeypatch.setattr(case_study, "Controller", announcing)
    assert main(["demo", "--steps", "1"]) == 0
    assert "Compiling the kernels" in capsys.readouterr().err
    assert not logging.getLogger("srmpc_nb").handlers


def test_paper_prints_both_tables_and_writes_the_figures(reactor, tmp_path, capsys):
    plt.switch_backend("agg")
    folder = tmp_path / "new" / "figures"
    assert main(["paper", "--out", str(folder), "--steps", "40", "--seeds", "2"]) == 0
    output = capsys.readouterr().out
    measured, diverged, published = row(output, "self-reflective MPC")
    expected = sum(simulated_cost(reactor, "self-reflective", 40, seed) for seed in (0, 1)) / 2
    assert float(measured.split()[0]) == pytest.approx(expected, rel=1e-3)
    assert (diverged, published, row(output, "ordinary MPC")[-1]) == ("0", "2.2", "11.4")
    for label, published in (
        ("gradient of the loss (Algorithm 1)", "325"),
        ("linearising and preparing the QP", "41"),
        ("solving the QP", "108"),
        ("whole step, self-reflective MPC", "477"),
        ("whole step, ordinary MPC", "152"),
    ):
        assert float(row(output, label)[0]) > 0
        assert row(output, label)[2] == published
    assert sorted(path.name for path in folder.iterdir()) == ["costs.png", "trajectories.png"]
    assert all(plt.imread(path).std() > 0 for path in folder.iterdir())


def test_paper_without_matplotlib_names_the_extra_before_it_starts(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert main(["paper", "--out", str(tmp_path / "figures")]) == 1
    assert "srmpc-nb[plot]" in capsys.readouterr().err
    assert not (tmp_path / "figures").exists()


def test_paper_names_a_folder_that_it_cannot_make(tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    assert main(["paper", "--out", str(tmp_path / "taken")]) == 1
    assert "taken" in capsys.readouterr().err
    assert (tmp_path / "taken").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "{identify,demo,paper}"),
        (["demo", "--steps", "0"], "--steps: must be at least 1"),
        (["demo", "--budget-us", "nan"], "--budget-us: must be positive"),
        (["paper", "--seeds", "many"], "--seeds: invalid integer"),
    ],
)
def test_bad_arguments_are_named(arguments, complaint, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert complaint in capsys.readouterr().err
