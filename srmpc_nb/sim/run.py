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
    """Arrays have a row for each sample. A run that diverged ends at its last finite state."""

    def plot(self) -> "Figure":
        """States, estimates with their 95% bands, inputs, bounds and flagged steps. Needs the plot extra."""
        return plots.plot_run(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every field, exactly. A crash meanwhile leaves the earlier file whole."""
        run_file.save(path, vars(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Run":
        """Read what `save` wrote. Raises `ValueError`, naming the file, unless it is a whole run."""
        fields = run_file.load_fields(path)
        fields["adapted"] = Adapted(*fields["adapted"]) if fields["adapted"] else None
        return cls(**fields)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """A row for each sample, for a spreadsheet. docs/evidence.md lists the columns."""
        run_csv.write_csv(path, self)
