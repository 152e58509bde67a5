"""What `compare` found, as a table and a picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from . import plots
from .statistics import Statistics
from .tables import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEEDS_LISTED = 10


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Statistics):
    """The result of `compare`. Print it for a table.

    Each dictionary is keyed by the controllers' names, in their order. See docs/evidence.md.
    """

    def plot(self) -> "Figure":
        """Costs and paired differences, with their intervals. Needs the plot extra."""
        return plots.plot_comparison(self)

    def __repr__(self) -> str:
        baseline = next(iter(self.costs))
        heading = ["controller", "mean cost", "minus first", "diverged", "median us", "99% us", "worst us"]
        rows, notes = [heading], []
        for name, seeds in self.diverged.items():
            difference = "" if name == baseline else str(self.difference(name))
            times = (f"{time:.1f}" for time in self.step_times[name])
            rows.append([name, str(self.mean_cost(name)), difference, str(len(seeds)), *times])
            if seeds:
                listed = ", ".join(map(str, seeds[:_SEEDS_LISTED])) + ", ..." * (len(seeds) > _SEEDS_LISTED)
                notes.append(
                    f"{name} DIVERGED in {len(seeds)} of {len(self.seeds)} runs (seeds {listed}). "
                    "Its mean and difference cover only the others."
                )
            if self.ended[name]:
                notes.append(
                    f"{name}: the plant ENDED {len(self.ended[name])} of {len(self.seeds)} runs early, the "
                    f"shortest after {self.lengths[name][self._finished(name)].min()} samples. Costs cover "
                    "only the samples until then."
                )
            if self.flags[name]:
                counts = ", ".join(f"{flag.name} {count}" for flag, count in self.flags[name].items())
                notes.append(f"{name}, flagged steps: {counts}")
        if not any(self.flags.values()):
            notes.append("No step was flagged.")
        if self.inferred:
            notes.append(
                f"The true state is not known for {', '.join(self.inferred)}. Costs and limits are exact "
                "only as far as the readings decide them, and otherwise follow the estimate."
            )
        title = f"{len(self.seeds)} seeds of {self.steps} steps, with 95% confidence intervals"
        return "\n".join([title, format_table(rows), *notes]) + self._bills_table() + self._limits_table()

    def _bills_table(self) -> str:
        inputs = list(dict.fromkeys(each for counts in self.switches.values() for each in counts))
        rows = [
            [
                name,
                str(self.bill(name)),
                *(f"{counts[each]:.1f}" if each in counts else "" for each in inputs),
            ]
            for name, counts in self.switches.items()
        ]
        heading = ["controller", "bill", *(f"switches of {each}" for each in inputs)]
        return "\n\n" + format_table([heading, *rows]) if self.priced else ""

    def _limits_table(self) -> str:
        rows = [
            [name, limit, f"{share:.2%}", "soft" if risk is None else f"{100 * risk:.3g}%"]
            for name, limits in self.limits.items()
            for limit, (share, risk) in limits.items()
        ]
        return (
            "\n\n" + format_table([["controller", "limit", "samples beyond", "risk"], *rows]) if rows else ""
        )
