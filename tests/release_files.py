"""Write tests/data/v1/ or v2/ with the code of the release that made that format. test_release.py opens them.

From the repository's root, with c8d1507 for version 1 and 269aa44 for version 2:

    release=$(mktemp -d)
    git archive 269aa44 srmpc_nb include | tar -x -C "$release"
    PYTHONPATH="$release" python tests/release_files.py 2

The files hold measured times, so no two runs write the same bytes. Run it only to add a case.
"""

import dataclasses
import json
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from cases import REACTOR_START, linear_problem, noisy_everything, scalar_problem, twisted_problem

import srmpc_nb as sr

DATA = Path(__file__).parent / "data"
HORIZON = 10
LATER_STEPS = 20  # past the end of every preview
RETUNED_AT = 14

PROBLEM_FIELDS = (
    *("horizon", "Q", "R", "P_N", "W", "V", "C", "x_ref", "u_ref", "u_min", "u_max", "barrier"),
    *("R_du", "du_max", "x_min", "x_max", "x_penalty", "measure_every", "input_delay", "angles"),
)
FIELDS_SINCE_2 = ("output_weight", "output_ref", "x_risk", "angle_states")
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


def everything(**changes):
    return noisy_everything(**{"measure_every": [1, 3], "angles": [1], "x_risk": 0.05} | changes)


def everything_setters(controller):
    controller.set_reference(output_ref=np.linspace([0.1, 0.2], [-0.1, 0], 9), x_ref=[0.6, 0.2])
    controller.set_forecast(p3=np.linspace(0.2, 0.4, 30))
    controller.set_constraint("circle", upper=0.08, risk=0.1)
    controller.set_constraint("end", lower=-0.2, penalty=3)
    controller.set_weights(output_weight=2, barrier=2e-3)
    controller.set_bounds(x_max=0.8, du_max=0.12)
    controller.set_params(p0=0.45, p1=0.4)
    controller.set_plan(np.tile([0.05, -0.05], (6, 1)))


def column():
    """Two channels with dead times, whose biases are a learnt vector."""
    from scipy.signal import lti

    channels = [[lti(1.2, [6, 1]), lti(-0.5, [8, 1])], [lti(0.6, [5, 1]), lti(-1.9, [7, 1])]]
    model = sr.Model.from_lti(channels, dt=1, dead_time=[[0, 0], [1, 0]])
    settings = {"outputs": model.measure, "output_ref": [0.5, -0.2], "R_du": 1, "W": 1e-5, "V": 1e-4}
    learnt = {"bias": sr.Estimate(1e-2, 1e-4)}
    return sr.Problem(model, horizon=HORIZON, P_N="lqr", input_delay=[0, 2], estimate=learnt, **settings)


def quick_lag():
    """One RK4 step is far off."""
    model = sr.Model.from_ode(lambda x, u, p: (u - x) / p["tau"], nx=1, nu=1, dt=1, params={"tau": 0.4})
    return sr.Problem(model, horizon=HORIZON, Q=1, R=0.1, x_ref=1, u_ref=1, W=1e-4, V=1e-4)


def upright_pendulum():
    """It falls if P_N is Q."""
    return linear_problem([[1, 0.02], [0.2, 1]], [[0, 0], [0.02, 0]], Q=[1, 0.1], R=0.1, R_du=None)


def heading():
    return scalar_problem(angle_states=[0], x_ref=1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Story:
    """A controller, and what happens to it up to the sample in which it is saved."""

    problem: Callable
    start: tuple = ([0.2, -0.1], 0.1)
    options: dict = dataclasses.field(default_factory=dict)
    solver: str
    version: int = 1
    saved_in: int = 4
    setters: Callable | None = None
    setters_in: int | None = None  # if None, they are called just before the save
    faulty: range = range(0)  # samples in which the first sensor is far off
    phases: tuple = ("prepared", "answered")

    def controller(self, solver=None):
        # The only default of version 1.
        options = ({"objective": "self-reflective"} if self.version == 1 else {}) | self.options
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
_EVERYTHING = {"problem": everything, "start": ([0, 0], 0.01), "version": 2}
_ANSWERED = {"phases": ("answered",), "solver": "quadprog", "version": 2}
STORIES |= {
    "everything_new": Story(**_EVERYTHING, solver="riccati", saved_in=0, phases=("unstepped",)),
    "everything": Story(
        **_EVERYTHING, solver="riccati", saved_in=9, setters=everything_setters, setters_in=4
    ),
    "everything_pending": Story(**_EVERYTHING, solver="quadprog", setters=everything_setters),
    "everything_gated": Story(
        **_EVERYTHING, options=_GATE, solver="riccati", saved_in=27, faulty=range(25, 30)
    ),
    "twisted": Story(
        problem=lambda: twisted(P_N=None),
        options={"objective": "self-reflective"},
        solver="quadprog",
        setters=twisted_setters,
        version=2,
    ),
    "design_2": Story(problem=twisted, options={"objective": _DESIGN}, **_ANSWERED),
    "column": Story(
        problem=column,
        start=([0] * 5, 1e-4),
        solver="riccati",
        setters=lambda controller: controller.set_weights(R_du=2),
        version=2,
    ),
    # Each of these leaves out an argument whose default has changed since.
    "no_substeps": Story(problem=quick_lag, start=([0], 1e-4), **_ANSWERED),
    "no_P_N": Story(problem=upright_pendulum, start=([0.01, 0], 1e-4), **_ANSWERED),
    "no_angles": Story(problem=heading, start=([0], 0.01), **_ANSWERED),
    "no_filter": Story(
        problem=lambda: sr.plants.light_and_dark(),
        start=([0, 0], 0.1),
        options={"objective": "self-reflective"},
        **_ANSWERED,
    ),
}
FILES = {f"{name}-{phase}": (story, phase) for name, story in STORIES.items() for phase in story.phases}


def path_of(name):
    return DATA / f"v{FILES[name][0].version}" / f"{name}.npz"


def plain(value):
    """As JSON has it. Floats survive exactly."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def problem_fields(problem, version):
    learnt = {name: [e.variance, e.drift_variance, e.lower, e.upper] for name, e in problem.estimate.items()}
    fields = {name: getattr(problem, name) for name in PROBLEM_FIELDS}
    if version > 1:
        fields = {name: value for name, value in fields.items() if not callable(value)}
        fields |= {name: getattr(problem, name) for name in FIELDS_SINCE_2}
        fields["forecast"] = dict(problem.forecast)
        limits = ("lower", "upper", "penalty", "linear_penalty", "risk")
        fields["constraints"] = {
            c.name: [np.ravel(getattr(c, n)) for n in limits] for c in problem.constraints
        }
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
    controller.restore(path_of(name))
    return controller


def replay(name, record, controller):
    readings = record["readings"]
    return go_on(controller, FILES[name][1], lambda k: controller.feedback(readings[k]), record["inputs"])


class Loop:
    """A story's controller on its noisy plant. It keeps the readings."""

    def __init__(self, story):
        self.story, self.problem, self.controller = story, story.problem(), story.controller()
        self.x, self.rng, self.readings = np.array(story.start[0], float), np.random.default_rng(1), []
        # The input that acted last, and then those on their way.
        self.delay = np.max(self.problem.input_delay)
        self.sent = [np.zeros(self.problem.model.nu)] * (1 + self.delay)

    def _noise(self, cov, size):
        return self.rng.normal(0, np.full(size, 0.05) if callable(cov) else np.sqrt(np.diag(cov)))

    def feedback(self):
        problem, model = self.problem, self.problem.model
        y = model.measure(self.x, self.sent.pop(0)) if problem.C is None else problem.C @ self.x
        y += self._noise(problem.V, len(y))
        y[0] += 3 * (len(self.readings) in self.story.faulty)
        self.readings.append(y)
        self.sent.append(self.controller.feedback(y))
        self.x = model.step(self.x, self.sent[-1 - self.delay]) + self._noise(problem.W, model.nx)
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
    controller.save(path_of(name))

    saved = {field: getattr(controller, field) for field in (*NUMBERS, "params", "status")}
    saved |= {
        "timing": controller.timing._asdict(),
        "problem": problem_fields(controller.problem, story.version),
    }
    inputs, flags = go_on(controller, phase, lambda _: loop.feedback())
    return saved | {"readings": loop.readings[-LATER_STEPS:], "inputs": inputs, "flags": flags}


def recorded_run():
    """With a lost sample, and a limit that moves."""
    loop = Loop(STORIES["everything"])
    recorder = sr.Recorder(loop.controller, 20)
    for k in range(12):
        if k == 8:
            loop.controller.set_constraint("circle", upper=0.08)
        loop.controller.prepare()
        if k != 5:
            loop.feedback()
            recorder.record()
    return recorder.run()


def write_runs(version):
    unstable = scalar_problem(u_min=-1, u_max=1)
    unstable = unstable.replace(model=unstable.model.with_params(a=30))
    runs = {"run-diverged": sr.simulate(sr.Controller(unstable, [1], 0.1), 50)}
    if version == 1:
        runs["run-twisted"] = sr.simulate(STORIES["lqr"].controller(), 12)
        runs["run-reactor"] = sr.simulate(STORIES["reactor"].controller(), 8)
    else:
        runs |= {
            f"run-{name}": sr.simulate(STORIES[name].controller(), 12) for name in ("everything", "column")
        }
        runs["run-recorded"] = recorded_run()
    for name, run in runs.items():
        run.save(DATA / f"v{version}" / f"{name}.npz")
    return {name: dataclasses.asdict(run) for name, run in runs.items()}


def exported(precision):
    from exported import Exported

    return Exported(STORIES["everything"].controller(), precision)


def write_c_states():
    """Format 1 of the exported C's state, which came with version 2 of the others."""
    run, expected = sr.simulate(STORIES["everything"].controller(), 8), {}
    for precision in ("double", "single"):
        chip = exported(precision)
        for y in run.y[:-1]:
            chip.prepare()
            chip.feedback(y)
        chip.prepare()
        for phase in ("prepared", "answered"):
            name = f"c-state-{precision}-{phase}"
            (DATA / "v2" / f"{name}.bin").write_bytes(chip.saved())
            expected[name] = {"estimate": chip.estimate, "reading": run.y[-1]}
            if phase == "prepared":
                sent = chip.feedback(run.y[-1])
            expected[name]["input"] = sent
    return expected


def softly_limited(**risk):
    limit = sr.Constraint(lambda x, u, p: x[0], upper=1, penalty=5, **risk)
    return sr.Controller(scalar_problem(x_ref=2, constraints=[limit]), [0], 0.01, qp_solver="riccati")


def write_soft_risk():
    """Version 2 took a risk beside a penalty, and ignored it."""
    controller = softly_limited(risk=0.05)
    sr.simulate(controller, 20)
    controller.save(DATA / "controller-v2-soft-risk.npz")


def main(version):
    if Path(sr.__file__).resolve().is_relative_to(Path(__file__).resolve().parents[1]):
        sys.exit(f"srmpc_nb is this checkout's, and not the release.\n\n{__doc__}")
    folder = DATA / f"v{version}"
    folder.mkdir(exist_ok=True)
    names = [name for name, (story, _) in FILES.items() if story.version == version]
    expected = {"controllers": {name: write_controller(name) for name in names}, "runs": write_runs(version)}
    if version == 2:
        expected["c_states"] = write_c_states()
        write_soft_risk()
    (folder / "expected.json").write_text(json.dumps(plain(expected), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main(int(sys.argv[1]))
