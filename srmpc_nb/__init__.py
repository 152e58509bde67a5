"""Real-time self-reflective model predictive control.

The public interface is the names below, `plants` and `link`. Every other module may change.
"""

from . import plants
from .export import export_c, export_fmu
from .identification.identified import Identified
from .identification.identifying import identify
from .logs.fitting import Fit, fit
from .logs.log import Log
from .logs.reading import read_log
from .logs.replaying import Replay, replay
from .model import Model, check_derivatives
from .model.roots import root
from .model.traceable import traceable
from .offline import Plan, expected_loss, solve, steady_state
from .problem.constraint import Constraint
from .problem.discrete import Discrete
from .problem.estimate import Estimate
from .problem.objective import ExperimentDesign
from .problem.problem import Problem
from .runtime.adapted import Adapted
from .runtime.controller import Controller
from .runtime.readout import Timing
from .runtime.report import Report
from .runtime.status import Status
from .sim.campaign import compare
from .sim.closed_loop import simulate
from .sim.comparison import Comparison
from .sim.diagnosis import Diagnosis, diagnose
from .sim.fmu_plant import FmuPlant
from .sim.gym_plant import GymPlant
from .sim.recorder import Recorder
from .sim.run import Run
from .sim.simulator import Simulator
from .version import __version__ as __version__

__all__ = [
    "Adapted",
    "Comparison",
    "Constraint",
    "Controller",
    "Diagnosis",
    "Discrete",
    "Estimate",
    "ExperimentDesign",
    "Fit",
    "FmuPlant",
    "GymPlant",
    "Identified",
    "Log",
    "Model",
    "Plan",
    "Problem",
    "Recorder",
    "Replay",
    "Report",
    "Run",
    "Simulator",
    "Status",
    "Timing",
    "check_derivatives",
    "compare",
    "diagnose",
    "expected_loss",
    "export_c",
    "export_fmu",
    "fit",
    "identify",
    "plants",
    "read_log",
    "replay",
    "root",
    "simulate",
    "solve",
    "steady_state",
    "traceable",
]
