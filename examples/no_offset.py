"""No steady offset although the model's gain is 20% wrong: learn a disturbance, and weigh input changes."""

import srmpc_nb as sr

TARGET = 2.0


def rates(x, u, p):
    gain, load = p
    return [gain * u[0] + load - x[0], (x[0] - x[1]) / 2]


MODEL = sr.Model.from_ode(rates, nx=2, nu=1, dt=0.25, params={"gain": 1.0, "load": 0.0})

# R = 0, since any weight on u − u_ref pulls towards an input that the wrong model chose.
RECIPE = {"R": 0, "R_du": 0.1, "estimate": {"load": sr.Estimate(0.1, drift_variance=1e-4)}}
# A variance of 0 keeps the load at 0.
WITHOUT = {"R": 0.1, "u_ref": TARGET, "R_du": 0, "estimate": {"load": sr.Estimate(0)}}


def offset_percent(settings, **options):
    problem = sr.Problem(MODEL, horizon=20, Q=[0, 1], C=[[0, 1]], W=1e-6, V=1e-4, x_ref=TARGET, **settings)
    controller = sr.Controller(problem, x0=[0, 0], cov0=1e-4, **options)
    run = sr.simulate(controller, 1000, plant=MODEL.with_params(gain=0.8))
    return 100 * abs(run.x[500:, 1].mean() / TARGET - 1)


if __name__ == "__main__":
    print(f"offset without the recipe, %: {offset_percent(WITHOUT):.2f}")
    print(f"offset with the recipe, %: {offset_percent(RECIPE):.2f}")
