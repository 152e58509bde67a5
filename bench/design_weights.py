"""The reactor's cost against the weight of each design criterion, beside the self-reflective controller.

Writes docs/images/design-weights.png.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import srmpc_nb as sr

WEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
PICTURE = Path(__file__).parent.parent / "docs" / "images" / "design-weights.png"


def measure(steps, seeds):
    objectives = {"self-reflective": "self-reflective", "no learning term": "nominal"}
    objectives |= {f"{c} {w}": sr.ExperimentDesign(c, w) for c in "ADE" for w in WEIGHTS}
    reactor = sr.plants.reactor()
    controllers = {name: sr.Controller(reactor, [1, 5, 0], 0, objective=o) for name, o in objectives.items()}
    return sr.compare(controllers, steps, seeds=seeds, noise="uniform")


def draw(comparison):
    figure, panel = plt.subplots(figsize=(7, 3.8), layout="constrained")
    # A and E nearly coincide, since one eigenvalue dominates.
    for criterion, style, size in zip("ADE", ("o-", "s-", "^:"), (8, 5, 4), strict=True):
        means, margins, _ = zip(*(comparison.mean_cost(f"{criterion} {w}") for w in WEIGHTS), strict=True)
        panel.errorbar(WEIGHTS, means, margins, fmt=style, markersize=size, label=f"criterion {criterion}")
        for weight, mean in zip(WEIGHTS, means, strict=True):
            if diverged := comparison.diverged[f"{criterion} {weight}"]:
                panel.annotate(f"{len(diverged)} diverged", (weight, mean), color="tab:red")
    for name, style in (("self-reflective", "-"), ("no learning term", "--")):
        mean, margin, _ = comparison.mean_cost(name)
        panel.axhline(mean, color="black", linestyle=style, linewidth=1, label=name)
        panel.axhspan(mean - margin, mean + margin, color="black", alpha=0.1, linewidth=0)
    panel.set(xscale="log", xlabel="weight", ylabel="mean stage cost")
    panel.set_xticks(WEIGHTS, map(str, WEIGHTS))
    panel.legend(loc="center")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2500)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--out", type=Path, default=PICTURE)
    options = parser.parse_args()
    result = measure(options.steps, options.seeds)
    print(result)
    draw(result).savefig(options.out, dpi=100)
