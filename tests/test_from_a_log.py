"""The TCLab that was fitted to real boards, and the examples that start from what an engineer has."""

import runpy
import sys

import matplotlib
import numpy as np
import pytest
from compilers import ROOT
from scipy import signal

import srmpc_nb as sr

matplotlib.use("Agg")


def step_response(problem, u, ambient):
    model, x = problem.model.with_params(ambient=ambient), [np.full(4, ambient)]
    for _ in range(300):
        x.append(model.step(x[-1], u))
    return np.array(x)[:, 2:]


@pytest.mark.parametrize("u", [[50, 0], [0, 50]])
def test_the_fitted_tclab_answers_a_step_as_a_real_board_does(u):
    """The board is what SciPy's least squares, with none of our code, made of one real log."""
    gains, cooling, exchange, sensor = np.diag([0.0031, 0.0016]), 167, 1083, 16.6
    one, none = np.eye(2), np.zeros((2, 2))
    A = np.block([[(1 - 2 * one) / exchange - one / cooling, none], [one / sensor, -one / sensor]])
    system = A, np.r_[gains, none], np.c_[none, one], none
    board = 21 + signal.lsim(system, np.tile(u, (301, 1)), 2.0 * np.arange(301))[1]
    fitted, first = (step_response(make(), u, 21.0) for make in (sr.plants.tclab_fitted, sr.plants.tclab))
    assert np.abs(fitted - board).max() < 1 < np.abs(first - board).max()


def printed_by(name, capsys, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    names = runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    return names, [float(line.split(": ")[1]) for line in capsys.readouterr().out.splitlines()]


def test_the_example_goes_from_a_file_to_its_targets(capsys, monkeypatch, tmp_path):
    names, figures = printed_by("from_a_log", capsys, monkeypatch, str(tmp_path))
    for name, truth in names["board"].model.params.items():
        assert abs(names["found"].params[name] - truth) < 3 * names["found"].std[name]
    assert figures[-2:] == pytest.approx([45, 35], abs=0.3)
    assert {path.name for path in tmp_path.iterdir()} == {"fit.png", "replay.png", "run.png"}


def test_the_column_example_has_no_offset(capsys, monkeypatch):
    assert printed_by("distillation", capsys, monkeypatch)[1] == pytest.approx([1, 0.5], abs=0.01)
