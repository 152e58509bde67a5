"""The parts that the SQP works on."""

from ..dynamics.fields import Integrator, Passes
from ..dynamics.parameters import Parameters
from ..estimator.fields import Estimator, Noise
from ..fields import Limits, Plan
from ..objectives.fields import BackOffs, Cost, Loss, Sweeps, Terminal
from ..qp.data import QpSettings, QpWork, Solution, StageQP
from ..stages import Stages
from .fields import Scales, Sqp, Step


class Nlp(Stages):
    plan: Plan
    parameters: Parameters
    integrator: Integrator
    passes: Passes
    noise: Noise
    estimator: Estimator
    cost: Cost
    terminal: Terminal
    limits: Limits
    loss: Loss
    sweeps: Sweeps
    backoffs: BackOffs
    qp: StageQP
    solution: Solution
    settings: QpSettings
    work: QpWork
    scales: Scales
    step: Step
    sqp: Sqp
