"""Real-time self-reflective model predictive control.

The public interface is the names below, `plants` and `link`. Every other module may change.
"""

from . import plants
from .controller import Controller, Timing
from .model import Model, check_derivatives
from .objective import ExperimentDesign
from .offline import Plan, expected_loss, solve, steady_state
from .problem import Estimate, Problem
from .sim.closed_loop import simulate
from .sim.run import Run
from .status import Status

__all__ = [
    "Controller",
    "Estimate",
    "ExperimentDesign",
    "Model",
    "Plan",
    "Problem",
    "Run",
    "Status",
    "Timing",
    "check_derivatives",
    "expected_loss",
    "plants",
    "simulate",
    "solve",
    "steady_state",
]
