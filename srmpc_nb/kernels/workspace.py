"""Everything that a controller holds."""

from .estimator.fields import Logged
from .mpc.fields import Pending, Previews, Sample, SecondPlan
from .sqp.nlp import Nlp


class Workspace(Nlp):
    pending: Pending
    previews: Previews
    second: SecondPlan
    sample: Sample
    log: Logged
