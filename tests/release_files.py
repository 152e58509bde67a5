"""Write tests/data/v1/ with the first release's own code. test_release.py holds later code to it.

From the repository's root:

    release=$(mktemp -d)
    git archive c8d1507 srmpc_nb | tar -x -C "$release"
    PYTHONPATH="$release" python tests/release_files.py

The files hold measured times, so no two runs write the same bytes. Run it only to add a case.
"""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cases import BACK_ENDS, OBJECTIVES, REACTOR_START, STARTS, scalar_problem, twisted_problem

import srmpc_nb as sr

FOLDER = Path(__file__).parent / "data" / "v1"
EXPECTED = FOLDER / "expected.json"
TOLERANCE = 1e-8
PLANT_STEPS = 50
HORIZON = 10
LATER_STEPS = 20  # past the end of every preview
RETUNED_AT = 14

PROBLEM_FIELDS = (
    *("horizon", "Q", "R", "P_N", "W", "V", "C", "x_ref", "u_ref", "u_min", "u_max", "barrier"),
    *("R_du", "du_max", "x_min", "x_max", "x_penalty", "measure_every", "input_delay", "angles"),
)
NUMBERS = ("x_hat", "cov", "plan_x", "plan_u", "expected_loss", "loss_gradient")


def twisted(**changes):
    """Always with rate limits, soft bounds, a delay and a learnt parameter, so that one compile serves."""
    settings = {
        "horizon": HORIZON,
        "x_ref": np.linspace([0.1, -0.2], [0.7, 0.4], HORIZON + 1),
        "u_ref": np.linspace([-0.2, 0.3], [0.3, -0.1], HORIZON),
        "u_min": [-0.4, -0.15],
        "u_max": [0.25, 0.5],
        "du_max": [0.05, 0.04],
        "x_min": [-np.inf, -0.05],
        "x_max": [0.15, np.inf],
        "x_penalty": [5, 3],
        "input_delay": 2,
        "measure_every": [2, 3],
    }
    return twisted_problem(np.random.default_rng(0), **settings | changes)


def twisted_setters(controller):
    controller.set_reference(
        x_ref=np.linspace([0.3, 0.2], [-0.4, -0.3], HORIZON + 1),
        u_ref=np.linspace([0.1, 0.0], [-0.3, 0.2], HORIZON),
    )
    # The first input lies above its new bound, which holds even for a step already prepared.
    controller.set_bounds(u_min=[-0.5, -0.3], u_max=[-0.2, 0.4], du_max=[0.08, 0.06])
    controller.set_bounds(x_min=[-0.1, -0.1], x_max=[0.2, 0.3])
    controller.set_weights(Q=[2, 3], R=[1, 1.5], R_du=[0.5, 2], x_penalty=[8, 4])
    controller.set_noise(W=[0.004, 0.006], V=[0.02, 0.005])
    controller.set_params(p0=0.45, p1=0.6)  # p1 is learnt


def reactor_setters(controller):
    controller.set_reference(x_ref=[1.1, 4.5, 0])
    controller.set_bounds(u_max=[0.7, 0.2, 0.05])
    controller.set_weights(P_N=[3, 2, 1], barrier=0.002)
    controller.set_params(k1=0.45)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Story:
    """A controller, and what happens to it up to the sample in which it is saved."""

    problem: Callable
    start: tuple = ([0.2, -0.1], 0.1)
    options: dict = dataclasses.field(default_factory=dict)
    solver: str
    saved_in: int = 4
    setters: Callable | None = None
    setters_in: int | None = None  # if None, they are called just before the save
    faulty: range = range(0)  # samples in which the first sensor is far off
    phases: tuple = ("prepared", "answered")

    def controller(self, solver=None):
        # By name, since the default may come to depend on the problem.
        options = {"objective": "self-reflective"} | self.options
        return sr.Controller(self.problem(), *self.start, qp_solver=solver or self.solver, **options)


_GATE = {"outlier_gate": 6}
_REACTOR = {"problem": sr.plants.reactor, "start": REACTOR_START, "solver": "quadprog"}
_DESIGN = sr.ExperimentDesign("A", [np.diag([1, 2, 5 + k]) for k in range(HORIZON + 1)])

STORIES = {
    "new": Story(problem=twisted, solver="quadprog", saved_in=0, phases=("unstepped",)),
    "lqr": Story(problem=lambda: twisted(P_N="lqr"), solver="quadprog"),
    "no_terminal_weight": Story(problem=lambda: twisted(P_N=None), solver="riccati"),
    "design": Story(problem=twisted, solver="riccati", options={"objective": _DESIGN}),
    "setters_in_force": Story(
        problem=lambda: twisted(P_N=None),
        solver="quadprog",
        saved_in=7,
        setters=twisted_setters,
        setters_in=4,
    ),
    "setters_pending": Story(problem=lambda: twisted(P_N="lqr"), solver="riccati", setters=twisted_setters),
    "gate_mid_streak": Story(
        problem=lambda: twisted(measure_every=1),
        options=_GATE,
        solver="riccati",
        saved_in=27,
        faulty=range(25, 100),
    ),
    # The readings come back after the save, and the filter must still know what it trusted.
    "gate_let_go": Story(**_REACTOR, options=_GATE, saved_in=30, faulty=range(25, 32)),
    "reactor": Story(**_REACTOR, saved_in=12, setters=reactor_setters),
    "reactor_nominal": Story(**_REACTOR, saved_in=12, options={"objective": "nominal"}),
}
FILES = {f"{name}-{phase}": (story, phase) for name, story in STORIES.items() for phase in story.phases}


def plain(value):
    """As JSON has it. Floats survive exactly."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def problem_fields(problem):
    learnt = {name: [e.variance, e.drift_variance, e.lower, e.upper] for name, e in problem.estimate.items()}
    fields = {name: getattr(problem, name) for name in PROBLEM_FIELDS}
    return plain(fields | {"params": problem.model.params, "estimate": learnt})


def go_on(controller, phase, feedback, applied=None):
    """The inputs and flags of the samples after the save. `feedback(k)` answers the k-th of them.

    Recorded readings need the inputs that were `applied`: an open loop can amplify rounding.
    """
    inputs, flags = [], []
    for k in range(LATER_STEPS):
        if k or phase != "prepared":
            controller.prepare(applied[k - 1] if k and applied is not None else None)
        inputs.append(feedback(k))
        flags.append(int(controller.status))
        if k == RETUNED_AT:  # shows whether P_N still follows the other weights
            controller.set_weights(Q=4)
    return np.array(inputs), np.array(flags)


def restored(name, solver=None):
    controller = FILES[name][0].controller(solver)
    controller.restore(FOLDER / f"{name}.npz")
    return controller


def replay(name, record, controller):
    readings = record["readings"]
    return go_on(controller, FILES[name][1], lambda k: controller.feedback(readings[k]), record["inputs"])


def plant_run(name, objective, solver="quadprog"):
    problem = getattr(sr.plants, name)()
    controller = sr.Controller(problem, *STARTS[name], objective=objective, qp_solver=solver)
    return sr.simulate(controller, PLANT_STEPS, seed=0)


class Loop:
    """A story's controller on its noisy plant. It keeps the readings."""

    def __init__(self, story):
        self.story, self.problem, self.controller = story, story.problem(), story.controller()
        self.x, self.rng, self.readings = np.array(story.start[0], float), np.random.default_rng(1), []
        # The input that acted last, and then those on their way.
        self.sent = [np.zeros(self.problem.model.nu)] * (1 + self.problem.input_delay)

    def _noise(self, cov):
        return self.rng.normal(0, np.sqrt(np.diag(cov)))

    def feedback(self):
        problem, model = self.problem, self.problem.model
        y = model.measure(self.x, self.sent.pop(0)) if problem.C is None else problem.C @ self.x
        y += self._noise(problem.V)
        y[0] += 3 * (len(self.readings) in self.story.faulty)
        self.readings.append(y)
        self.sent.append(self.controller.feedback(y))
        self.x = model.step(self.x, self.sent[-1 - problem.input_delay]) + self._noise(problem.W)
        return self.sent[-1]


def write_controller(name):
    story, phase = FILES[name]
    loop = Loop(story)
    controller = loop.controller
    for k in range(story.saved_in + (phase == "answered")):
        if k == story.setters_in:
            story.setters(controller)
        controller.prepare()
        loop.feedback()
    if phase == "prepared":
        controller.prepare()
    if story.setters and story.setters_in is None:
        story.setters(controller)
    controller.save(FOLDER / f"{name}.npz")

    saved = {field: getattr(controller, field) for field in (*NUMBERS, "params", "status")}
    saved |= {"timing": controller.timing._asdict(), "problem": problem_fields(controller.problem)}
    inputs, flags = go_on(controller, phase, lambda _: loop.feedback())
    record = {"readings": loop.readings[-LATER_STEPS:], "inputs": inputs, "flags": flags}
    # Inputs that depend on the solver would be no fair demand on another one.
    for solver in BACK_ENDS:
        np.testing.assert_allclose(
            replay(name, record, restored(name, solver))[0], inputs, rtol=0, atol=TOLERANCE
        )
    return saved | record


def write_runs():
    unstable = scalar_problem(u_min=-1, u_max=1)
    unstable = unstable.replace(model=unstable.model.with_params(a=30))
    runs = {
        "run-twisted": sr.simulate(STORIES["lqr"].controller(), 12),
        "run-reactor": sr.simulate(STORIES["reactor"].controller(), 8),
        "run-diverged": sr.simulate(sr.Controller(unstable, [1], 0.1), 50),
    }
    for name, run in runs.items():
        run.save(FOLDER / f"{name}.npz")
    return {name: dataclasses.asdict(run) for name, run in runs.items()}


def main():
    if Path(sr.__file__).resolve().is_relative_to(Path(__file__).resolve().parents[1]):
        sys.exit(f"srmpc_nb is this checkout's, and not the release.\n\n{__doc__}")
    FOLDER.mkdir(exist_ok=True)
    expected = {
        "controllers": {name: write_controller(name) for name in FILES},
        "runs": write_runs(),
        "plants": {name: {o: plant_run(name, o).u for o in OBJECTIVES} for name in STARTS},
    }
    EXPECTED.write_text(json.dumps(plain(expected), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
