"""Everything that a controller holds."""

from .estimator.fields import Logged
from .mpc.fields import Pending, Previews, Sample, Search, SecondPlan
from .sqp.nlp import Nlp


class Workspace(Nlp):
    pending: Pending
    previews: Previews
    second: SecondPlan
    search: Search
    sample: Sample
    log: Logged
