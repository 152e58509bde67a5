"""The parts that the SQP works on."""

from ..dynamics.fields import Passes
from ..estimator.fields import Filter
from ..fields import Limits
from ..objectives.fields import BackOffs, Cost, Loss, Sweeps, Terminal
from ..qp.data import QpSettings, QpWork, Solution, StageQP
from .fields import Held, Scales, Sqp, Step


class Nlp(Filter):
    passes: Passes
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
    held: Held
    sqp: Sqp
