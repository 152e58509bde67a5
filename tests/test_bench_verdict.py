"""The timing suite's verdict, on made-up times."""

import math
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

# By path, since bench/ is not part of the installed package.
verdict = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "bench" / "verdict.py")))

G_US = 40.0
PHASES_US = {"integrate": 1.0, "omega_sweep": 2.0, "step": 12.0}
RECORDED = {name: time / G_US for name, time in PHASES_US.items()}


def failing_phases(machine, **slowdowns):
    """`machine` says by how much each round is slower than at the recording."""
    failing = []
    for name, time in PHASES_US.items():
        rounds = [(scale * time * slowdowns.get(name, 1), scale * G_US) for scale in machine]
        if verdict.complaints(verdict.median_ratio(rounds), recorded=RECORDED[name]):
            failing.append(name)
    return failing


@pytest.mark.parametrize("machine", [[1] * 5, [0.2] * 5, [7] * 5, [1, 3, 0.5, 9, 2]])
def test_the_speed_of_the_machine_changes_no_verdict(machine):
    assert failing_phases(machine) == []
    assert failing_phases(machine, omega_sweep=1.2, step=0.5) == []
    assert failing_phases(machine, omega_sweep=1.3) == ["omega_sweep"]


def test_a_few_disturbed_rounds_do_not_move_the_ratio():
    assert verdict.median_ratio([(10, 40)] * 7 + [(500, 40)] * 3 + [(10, 900)]) == 0.25


def test_a_missed_target_fails_even_when_it_was_recorded():
    assert verdict.complaints(0.5, recorded=0.5, target=0.45) == ["0.5 misses the target of 0.45"]
    assert verdict.complaints(0.45, recorded=0.5, target=0.45) == []


def test_a_ratio_that_is_not_a_number_fails():
    assert len(verdict.complaints(math.nan, recorded=1, target=1)) == 2


def test_only_the_calm_rounds_count():
    assert verdict.median_ratio([(16, 44)] * 100 + [(10, 40)] * 50) == 0.25


def test_measuring_again_clears_noise_but_not_a_regression():
    assert verdict.confirmed(1.5, iter([1.6, 1.0]).__next__, recorded=1) == 1.0
    assert verdict.confirmed(1.5, lambda: 1.3, recorded=1) == 1.3


def test_the_cheap_rounds_of_a_subject_are_not_preferred():
    assert verdict.median_ratio([(5, 40), (10, 40), (20, 40)] * 100) == 0.25


def test_each_instruction_set_keeps_its_own_ratios(tmp_path):
    path = tmp_path / "ratios.json"
    verdict.record_ratios(path, "AVX-512", {}, {"integrate": 0.02, "step": 0.3})
    verdict.record_ratios(path, "AVX2", {}, {"step": 0.4})
    verdict.record_ratios(path, "AVX-512", {}, {"step": 0.25})
    assert verdict.recorded_ratios(path, "AVX-512") == {"integrate": 0.02, "step": 0.25}
    assert verdict.recorded_ratios(path, "AVX2") == {"step": 0.4}
    assert verdict.recorded_ratios(path, "NEON") == {}
