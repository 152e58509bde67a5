"""`compare` inside a daemonic process, which may start no others."""

import multiprocessing
import warnings

import pytest

import srmpc_nb as sr


def costs_and_warnings(workers):
    controllers = {"lamp": sr.Controller(sr.plants.lamp(), [0, 0], [0, 0.1])}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as told:
        result = sr.compare(controllers, 20, seeds=3, workers=workers, progress=False)
    return result.costs["lamp"].tolist(), [(str(warning.message), warning.filename) for warning in told]


@pytest.fixture(scope="module")
def pool():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        yield pool


@pytest.mark.parametrize("workers", [None, 1])
def test_runs_stay_in_a_daemonic_process(pool, workers):
    assert costs_and_warnings(1) == pool.apply(costs_and_warnings, [workers])


def test_workers_that_cannot_be_started_are_warned_of(pool):
    expected, _ = costs_and_warnings(1)
    costs, [(message, file)] = pool.apply(costs_and_warnings, [2])
    assert (costs, file) == (expected, __file__)
    assert "workers=2 has no effect in a daemonic process" in message
