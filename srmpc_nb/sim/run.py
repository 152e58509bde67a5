"""The record of one closed-loop simulation."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..runtime.adapted import Adapted
from ..storage import run_file
from . import plots, run_csv
from .samples import Samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Run(Samples):
    """A closed loop, from `simulate` or a `Recorder`. docs/evidence.md explains each field.

    Arrays have a row for each sample. A run that diverged ends at its last finite state.
    """

    def plot(self) -> "Figure":
        """States, estimates with their 95% bands, inputs, bounds and flagged steps. Needs the plot extra."""
        return plots.plot_run(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field to a NumPy `.npz` file. The write is atomic."""
        run_file.save(path, vars(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Run":
        """Read what `save` wrote. Raises `ValueError`, naming the file, unless it is a whole run."""
        fields = run_file.load_fields(path)
        fields["adapted"] = Adapted(*fields["adapted"]) if fields["adapted"] else None
        return cls(**fields)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with a row for each sample. docs/evidence.md lists the columns."""
        run_csv.write_csv(path, self)
