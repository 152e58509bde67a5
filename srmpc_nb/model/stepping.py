"""A model's equations with their scheme, as the kernels integrate them."""

import threading
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..compiler.parts import run_as_python
from ..kernels.dynamics.substeps import integrate_afresh
from ..layout.description import ModelCode
from ..layout.function_code import FunctionCode
from ..layout.layout import Layout
from ..layout.record import Record
from .checks import Floats
from .equations import Equations
from .schemes import SCHEMES


@dataclass(frozen=True)
class Stepper:
    equations: Equations
    dt: float | None
    substeps: int | None  # None leaves them to the kernels
    integrator: str

    def code(
        self,
        orders: tuple[int, int],
        learnt: tuple[int, ...] = (),
        forecast_at: tuple[int, ...] = (),
        contractions: tuple[str, ...] = (),
    ) -> ModelCode:
        """With the derivatives of the dynamics and of the sensor up to these orders. 0 is no sensor."""
        equations, signature = self.equations, self.equations.signature
        return ModelCode(
            nx=signature.nx,
            nu=signature.nu,
            n_params=signature.n_params,
            learnt=learnt,
            forecast_at=forecast_at,
            dynamics=equations.code("dynamics", orders[0], learnt, forecast_at, contractions),
            sensor=equations.code("sensor", orders[1], learnt, forecast_at) if orders[1] else FunctionCode(),
            integrator=self.integrator,
            substeps=self.substeps or 1,
            chooses_substeps=self.substeps is None,
            rk_stages=len(SCHEMES[self.integrator][1]),
        )

    def fixed_fields(self) -> dict[str, Any]:
        a, b = SCHEMES[self.integrator]
        step = 1.0 if self.dt is None or self.integrator == "map" else self.dt / (self.substeps or 1)
        addresses = {"callbacks": self.equations.addresses()} if self.equations.untraced else {}
        fewest = {"fewest_substeps": 1} if self.substeps is None else {}
        return {"rk_a": step * a, "rk_b": step * b, **addresses, **fewest}

    def integrated(self, x: Floats, u: Floats, p: Floats, *, compiling: bool = True) -> Any:
        """A workspace with f and J in its stage 0. Unless `compiling`, new code runs as Python instead."""
        own = self.equations.once("per thread", threading.local)
        if not hasattr(own, "ws"):
            layout = Layout(self.code((1, 0)))
            if not compiling:
                values = layout.plain_values(z=np.r_[x, u], params=p, **self.fixed_fields())
                with np.errstate(all="ignore"):
                    run_as_python(integrate_afresh, values)
                return SimpleNamespace(**values)
            own.ws = Record(layout)
            own.ws.set(**self.fixed_fields())
            own.integrate = own.ws.bound("integrate_stages" if self.substeps else "integrate_afresh")
        ws = own.ws
        ws.z[0, : len(x)], ws.z[0, len(x) :], ws.params[:] = x, u, p
        own.integrate()
        return ws
