"""What a model that came from a log rests on."""

from typing import NamedTuple

from .checks import Floats


class Evidence(NamedTuple):
    input_delay: tuple[int, ...]  # the dead times, which the model's own equations leave to its problems
    doubts: tuple[str, ...]  # with any, it is not fit for control
    # Some points of the log, its extremes among them.
    x: Floats
    u: Floats
    forecast: Floats  # the first entries of p

    def refuse_if_in_doubt(self) -> None:
        if self.doubts:
            raise ValueError(
                "this model is not fit for control. " + " ".join(f"{each}." for each in self.doubts)
            )
