"""Swing up a cart-pole that MuJoCo simulates. It needs the mujoco extra. Give a file name to get a plot.

The controller's model has a point mass on a weightless rod, and no friction. The plant has a solid rod,
friction in both joints, and a motor that lags.
"""

import math
import sys

import mujoco

import srmpc_nb as sr

SCENE = """
<mujoco>
  <option timestep="0.002" integrator="implicitfast"><flag contact="disable"/></option>
  <worldbody>
    <body name="cart">
      <joint name="rail" type="slide" axis="1 0 0" damping="0.5"/>
      <geom type="box" size="0.1 0.05 0.05" mass="1.1"/>
      <body name="pole">
        <joint name="hinge" axis="0 -1 0" damping="0.002"/>
        <geom type="capsule" fromto="0 0 0 0 0 1.15" size="0.01" mass="0.15"/>
      </body>
    </body>
  </worldbody>
  <actuator><general joint="rail" dyntype="filter" dynprm="0.01"/></actuator>
</mujoco>
"""


class CartPole(sr.Simulator):
    def reset(self, start):
        self.model = mujoco.MjModel.from_xml_string(SCENE)
        self.data = mujoco.MjData(self.model)
        self.data.qpos[1] = math.pi
        self.substeps = round(start.problem.model.dt / self.model.opt.timestep)
        return self.data.qpos

    def step(self, u, forecast):
        self.data.ctrl[:] = u
        mujoco.mj_step(self.model, self.data, self.substeps)
        if self.data.warning.number.any():  # MuJoCo would start again from its first pose
            raise FloatingPointError("MuJoCo's simulation is unstable")
        return self.data.qpos

    def true_state(self):
        return [*self.data.qpos, *self.data.qvel]

    def variables(self):
        return {"motor force": self.data.act[0]}


if __name__ == "__main__":
    # Gentler than the shipped tuning, and with more doubt of the model. A motor that lags needs both.
    problem = sr.plants.cart_pole().replace(R=0.1, W=[1e-5, 1e-5, 0.1, 0.1])

    def swing_up(plant, seed):
        controller = sr.Controller(problem, x0=[0, math.pi, 0, 0], cov0=1e-4, qp_solver="riccati")
        return sr.simulate(controller, 250, plant=plant, seed=seed)

    runs = [swing_up(CartPole(), seed) for seed in range(5)]
    print(f"mean cost on MuJoCo: {sum(run.mean_cost for run in runs) / len(runs):.1f}")
    print(f"mean cost on its own model: {swing_up(problem.replace(W=0), 0).mean_cost:.1f}")
    print(f"largest angle in the last second, rad: {max(abs(run.x[-50:, 1]).max() for run in runs):.3f}")
    if sys.argv[1:]:
        runs[0].plot().savefig(sys.argv[1])
