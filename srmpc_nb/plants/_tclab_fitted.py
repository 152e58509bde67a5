"""The Temperature Control Lab as real boards behave.

The values come from `fit` on three logs at once: the parameters by "simulation", and then W and V by
"prediction". The logs are John Hedengren's, from github.com/APMonitor/arduino under the Apache licence.
docs/logs.md names them.
"""

from typing import Any

from ..model import Model
from ..problem.problem import Problem
from ._tclab import tclab


def rates(x: Any, u: Any, p: Any) -> list[Any]:
    H1, H2, T1, T2 = x
    exchange = (H1 - H2) / p["tau_exchange"]
    return [
        p["gain1"] * u[0] + (p["ambient"] - H1) / p["tau_cooling"] - exchange,
        p["gain2"] * u[1] + (p["ambient"] - H2) / p["tau_cooling"] + exchange,
        (H1 - T1) / p["tau_sensor"],
        (H2 - T2) / p["tau_sensor"],
    ]


def tclab_fitted() -> Problem:
    """The task of `tclab()`, on a model that is a good first guess for `fit`. Time constants are in seconds.

    Start from `x0=(21, 21, 21, 21)` and `cov0=1`.
    """
    task = tclab()
    model = Model.from_ode(
        rates,
        nx=4,
        nu=2,
        dt=2.0,
        params={
            "gain1": 0.00316,  # K/s for each percent
            "gain2": 0.0017,
            "ambient": 25.1,
            "tau_cooling": 165.0,
            "tau_exchange": 1340.0,
            "tau_sensor": 16.0,
        },
        state_names=task.model.state_names,
        input_names=task.model.input_names,
    )
    return task.replace(model=model, W=[0.031, 0.039, 0, 0], V=[0.015, 0.105])
