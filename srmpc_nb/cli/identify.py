"""`srmpc-nb identify`: from a log to a summary, a model's file, a plot and a script to start from."""

import math
from pathlib import Path
from typing import Any

from ..identification import identifying
from ..identification.identified import Identified
from ..logs.reading import read_log
from ..storage.files import write_atomically

_SCRIPT = '''"""A controller for an identified plant. Put in your own targets, limits and weights."""

from pathlib import Path

import srmpc_nb as sr

found = sr.Identified.load(Path(__file__).with_name({file!r}))
inputs, readings = {inputs!r}, {readings!r}

# The limits are the lowest and highest values in the log, and each target is the middle.
problem = found.problem(
    horizon={horizon},  # samples of {dt:.6g}
    outputs=found.model.measure,
    output_ref={targets},
    output_weight={output_weight},
    R_du={R_du},
    u_min={u_min},
    u_max={u_max},
    constraints=[
        sr.Constraint(found.model.measure, lower={lower}, upper={upper}, risk=0.01),
    ],
)
controller = sr.Controller(problem, found.x_last, found.cov_last)

# A trial on the model. On the plant, call controller.prepare() and controller.feedback(y) in each sample.
run = sr.simulate(controller, {steps})
for name, values in zip(inputs + readings, [*run.u.T, *run.y.T], strict=True):
    print(f"{{name!r}} ended at {{values[-1]:.5g}}")
'''


def _script(found: Identified, file: str) -> str:
    """Every text goes in by `repr`, and none into a comment."""
    plant = found._plant
    v, y, nu = plant.v, plant.y, plant.nu
    horizon = min(max(found._findings.settling // 3, 10), 100)

    def numbers(values: Any, digits: int = 9) -> list[float]:
        return [float(f"{value:.{digits}g}") for value in values]

    return _SCRIPT.format(
        file=file,
        inputs=list(plant.input_names),
        readings=list(plant.reading_names),
        horizon=horizon,
        dt=plant.dt,
        targets=numbers((y.low + y.high) / 2),
        output_weight=numbers(y.spread**-2, 2),
        R_du=numbers(v.spread[:nu] ** -2, 2),
        u_min=numbers(v.low[:nu]),
        u_max=numbers(v.high[:nu]),
        lower=numbers(y.low),
        upper=numbers(y.high),
        steps=100 * math.ceil((3 * horizon + max(plant.delays)) / 100),
    )


def _numbered(columns: list[str]) -> list[int]:
    if not all(column.isdecimal() for column in columns):
        raise ValueError(f"with --no-header, give the columns by their numbers from 0, got {columns}")
    return [int(column) for column in columns]


def identify(
    files: list[Path],
    inputs: list[str],
    readings: list[str],
    forecasts: list[str],
    time: list[str] | None,
    dt: float | None,
    sample_time: float | None,
    order: int | None,
    nonlinear: bool,
    out: Path | None,
    overwrite: bool,
    **form: Any,
) -> None:
    out = out or Path(f"{files[0].stem}-model")
    model, plot, script = paths = [Path(f"{out}{suffix}") for suffix in (".npz", ".png", ".py")]
    for path in paths:
        if path.exists() and (not overwrite or any(map(path.samefile, files))):
            raise FileExistsError(f"{path} exists. Choose another name with --out, or give --overwrite")
    if not out.parent.is_dir():
        raise FileNotFoundError(f"--out lies in {out.parent}, which is no folder")
    keys: Any = _numbered if form["header"] is False else list
    form |= {"inputs": keys(inputs), "readings": keys(readings), "dt": dt}
    form |= {"forecast": dict(zip(forecasts, keys(forecasts), strict=True))}
    try:
        logs = [read_log(file, time=keys(time) if time else None if dt else 0, **form) for file in files]
    except ValueError as error:
        advice = " The times were taken from the first column. Name theirs with --time, or give --dt."
        raise ValueError(f"{error}{advice * (not time and not dt)}") from None
    found = identifying.identify(logs, order=order, dt=sample_time, nonlinear=nonlinear)
    print(found, end="\n\n", flush=True)
    found.save(model)
    script.unlink(missing_ok=True)  # it was for the model that is replaced
    print(f"Saved the model as {model}")
    if not found.doubts:
        write_atomically(script, _script(found, model.name).encode())
        print(f"Wrote a script to start from, {script}")
    try:
        found.plot().savefig(plot, dpi=120)
        print(f"Drew {plot}")
    except ImportError as error:
        print(f"No plot was drawn: {error}")
    found._evidence.refuse_if_in_doubt()
