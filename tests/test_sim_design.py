"""The experiment design criteria in closed loop."""

import pytest

import srmpc_nb as sr


@pytest.mark.parametrize("criterion", "ADE")
def test_a_well_weighted_criterion_controls_the_reactor(reactor, criterion):
    controller = sr.Controller(reactor, [1, 5, 0], 0, objective=sr.ExperimentDesign(criterion, 0.3))
    assert sr.simulate(controller, 20_000, noise="uniform").mean_cost <= 1.25
