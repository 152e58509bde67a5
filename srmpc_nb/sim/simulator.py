"""What `simulate` and `compare` ask of a plant that another program simulates."""

import abc
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..model.checks import Floats
from ..problem.problem import Problem


class Start(NamedTuple):
    """What a simulator is told before a run."""

    problem: Problem  # the controller's
    seed: int
    u: Floats  # the input that has acted so far
    forecast: dict[str, Any]  # the value of each forecast parameter in the first sample


class Simulator(abc.ABC):
    """A plant of your own: write `reset` and `step` in a subclass. See docs/simulators.md.

    It is the whole plant, with its own start, dead time and process noise. Only sensor noise is added.
    """

    V: ArrayLike | None = None
    """The covariance of the noise that is added to its readings. None stands for the problem's `V`."""

    @abc.abstractmethod
    def reset(self, start: Start) -> ArrayLike:
        """Begin a run, and return the first readings. NaN marks a missing one."""

    @abc.abstractmethod
    def step(self, u: Floats, forecast: dict[str, Any]) -> ArrayLike | None:
        """Hold `u` for one sample, and return the next readings, or None if the simulation has ended.

        Raise `FloatingPointError` if it has broken down. The run then counts as diverged.
        """

    def true_state(self) -> ArrayLike | None:
        """The present value of each state of the controller's model, with NaN where it is not known."""
        return None

    def variables(self) -> Mapping[str, float]:
        """Further numbers by name, which `Run.plant` keeps for each sample."""
        return {}

    def reward(self) -> float | None:
        """The score for the last step, if the simulator keeps one. It becomes `Run.plant["reward"]`."""
        return None

    def forecast_names(self, problem: Problem) -> Collection[str]:
        """The forecast parameters that the simulator uses. Only these get a random forecast error."""
        return ()

    def close(self) -> None:  # noqa: B027
        """Free what `reset` took. It is called after each run, also one that failed."""
