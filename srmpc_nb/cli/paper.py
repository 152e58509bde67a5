"""`srmpc-nb paper`: the case study of Feng and Houska, with their published figures beside ours."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from ..panels import pyplot
from ..runtime.controller import Controller
from ..sim.campaign import compare
from ..sim.closed_loop import simulate
from ..sim.comparison import Comparison
from ..sim.run import Run
from ..sim.tables import format_table
from .case_study import COV0, NOISE, ORDINARY, SELF_REFLECTIVE, X0, reactor_controllers
from .phases import phase_times

# Published in the paper's section 5.3 and its table 2, which gives "at most 3" for the filter and the rest.
_PAPER_COSTS = {SELF_REFLECTIVE: 2.2, ORDINARY: 11.4}
_PAPER_STEP_US = {SELF_REFLECTIVE: 477, ORDINARY: 152}
_PHASES = (
    ("gradient of the loss (Algorithm 1)", ("run_sweeps",), 325),
    ("linearising and preparing the QP", ("integrate_plan", "evaluate_stages", "prepare_qp"), 41),
    ("solving the QP", ("solve_qp",), 108),
    ("Kalman filter", ("predict", "expect_readings"), 3),
)
_SAMPLES_DRAWN = 300


def paper(out: Path, steps: int, seeds: int) -> None:
    plt = pyplot()
    out.mkdir(parents=True, exist_ok=True)
    controllers = reactor_controllers()
    reactor = controllers[SELF_REFLECTIVE].problem
    held = reactor.replace(barrier=0, u_min=reactor.u_ref, u_max=reactor.u_ref)
    others = {"ordinary MPC with the barrier": reactor, "holding u_ref": held}
    controls = {name: Controller(problem, X0, COV0, objective="nominal") for name, problem in others.items()}

    # In this process, so that no worker competes with the timing that follows.
    comparison = compare(controllers | controls, steps, seeds=seeds, noise=NOISE, workers=1)
    print(_cost_table(comparison), end="\n\n")
    runs = {name: simulate(copy.copy(c), steps, noise=NOISE) for name, c in controllers.items()}
    phases = phase_times(controllers[SELF_REFLECTIVE], runs[SELF_REFLECTIVE].y)
    print(_time_table(phases, comparison), end="\n\n")

    for name, figure in (("trajectories.png", _trajectories(runs)), ("costs.png", comparison.plot())):
        figure.savefig(out / name, dpi=100)
        plt.close(figure)
        print(f"Wrote {out / name}")


def _cost_table(comparison: Comparison) -> str:
    rows = [["mean stage cost", "measured", "diverged", "paper"]]
    for name, diverged in comparison.diverged.items():
        rows.append(
            [name, str(comparison.mean_cost(name)), str(len(diverged)), str(_PAPER_COSTS.get(name, ""))]
        )
    return (
        f"{len(comparison.seeds)} runs of {comparison.steps} steps under uniform noise, with 95% confidence "
        f"intervals\n{format_table(rows)}\n"
        "Our cost has the factor 1/2 of the paper's formula. docs/evidence.md discusses the differences."
    )


def _time_table(phases: dict[str, float], comparison: Comparison) -> str:
    entries = [(label, sum(phases[kernel] for kernel in kernels), us) for label, kernels, us in _PHASES]
    for name, published in _PAPER_STEP_US.items():
        entries.append((f"whole step, {name}", comparison.step_times[name].median_us, published))
    our_step, paper_step = comparison.step_times[SELF_REFLECTIVE].median_us, _PAPER_STEP_US[SELF_REFLECTIVE]
    rows = [["median time", "measured us", "share", "paper us", "share"]]
    for label, ours, theirs in entries:
        rows.append(
            [label, f"{ours:.1f}", f"{ours / our_step:.0%}", str(theirs), f"{theirs / paper_step:.0%}"]
        )
    return (
        f"{format_table(rows)}\n"
        "Phases are timed one by one and whole steps in closed loop, so the shares need not add up.\n"
        "The paper ran generated C and qpOASES on another computer, at 2.6 GHz."
    )


def _trajectories(runs: dict[str, Run]) -> Any:
    """After the paper's figure 1, in its line styles."""
    figure, panels = pyplot().subplots(1, 3, figsize=(10, 3), layout="constrained")
    styles = {
        ORDINARY: {"color": "tab:blue", "linestyle": ":", "linewidth": 1.5},
        SELF_REFLECTIVE: {"color": "black", "linewidth": 1},
    }
    shown, first = np.s_[:_SAMPLES_DRAWN], runs[SELF_REFLECTIVE]
    titles = ("measured", "hidden and disturbed", "fed to reveal z2")
    for i, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        for name, style in styles.items():
            panel.plot(runs[name].time[shown], runs[name].x[shown, i], label=name, **style)
        panel.axhline(first.x_ref[0, i], color="0.85", linewidth=4, label="reference", zorder=1)
        panel.set(title=f"{first.state_names[i]}: {title}", xlabel="time")
    panels[0].set_ylabel("concentration")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
