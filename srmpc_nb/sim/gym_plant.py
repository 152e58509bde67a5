"""A Gymnasium environment as the plant."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.checks import Floats
from ..runtime.extras import import_extra
from .simulator import Simulator, Start


class GymPlant(Simulator):
    """A Gymnasium environment, for `plant=`. It needs the gym extra. See docs/simulators.md.

    `env` is an environment, its id, or a function that makes one. `readings(observation)` and `action(u)`
    translate, where the observation is not the readings or the action not the input. `true_state(env)` gives
    the states of the controller's model, from the unwrapped environment. `options` go to its `reset`.
    """

    def __init__(
        self,
        env: Any,
        *,
        readings: Callable[[Any], ArrayLike] | None = None,
        action: Callable[[Floats], Any] | None = None,
        true_state: Callable[[Any], ArrayLike] | None = None,
        options: Mapping[str, Any] | None = None,
        substeps: int | None = None,
        V: ArrayLike | None = None,
    ) -> None:
        self._is_borrowed = isinstance(env, import_extra("gymnasium", "gym").Env)
        if not (self._is_borrowed or isinstance(env, str) or callable(env)):
            raise TypeError(
                f"env must be a Gymnasium environment, its id, or a function for one, got {env!r}"
            )
        for name, function in {"readings": readings, "action": action, "true_state": true_state}.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        self._source, self._readings, self._action, self._true_state = env, readings, action, true_state
        self._options, self.V = None if options is None else dict(options), V
        self._substeps = None if substeps is None else checks.whole_number("substeps", substeps, 1)
        self._env: Any = None

    def __repr__(self) -> str:
        return f"GymPlant({self._source!r})"

    def __getstate__(self) -> dict[str, Any]:
        remade = import_extra("gymnasium.utils", "gym").EzPickle
        if self._is_borrowed and isinstance(self._source.unwrapped, remade):
            raise TypeError(
                f"a copy of {self._source} is made anew, and would lose any change of yours, such as a mass. "
                "Give GymPlant its id, or a function that makes it"
            )
        return vars(self)

    def reset(self, start: Start) -> Floats:
        self.close()
        gym, source, model = import_extra("gymnasium", "gym"), self._source, start.problem.model
        self._env = source if self._is_borrowed else gym.make(source) if isinstance(source, str) else source()
        space = self._env.action_space
        numeric = gym.spaces.Box | gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
        if self._action is None and not (isinstance(space, numeric) and math.prod(space.shape) == model.nu):
            raise ValueError(
                f"the controller has {model.nu} inputs, and the environment's actions are {space}. Translate "
                "them with GymPlant(env, action=function)"
            )
        self._repeats = self._substeps or _steps_in_a_sample(self._env.unwrapped, model.dt)
        return self._read(self._env.reset(seed=start.seed, options=self._options)[0])

    def _read(self, observation: Any) -> Floats:
        if self._readings is not None:
            return checks.floats(
                "readings(observation)", self._readings(observation), nan=True, infinite=True
            )
        space = self._env.observation_space
        if not isinstance(space, import_extra("gymnasium.spaces", "gym").Box):
            raise ValueError(
                f"the environment's observations are {space}. Translate them with GymPlant(env, "
                "readings=function)"
            )
        readings = np.array(observation, dtype=float).ravel()
        if np.isnan(readings).any():
            raise FloatingPointError(f"the environment gave the observation {readings}")
        return readings

    def _action_of(self, u: Floats) -> Any:
        if self._action is not None:
            return self._action(u)
        space = self._env.action_space
        if np.issubdtype(space.dtype, np.floating):
            return u.astype(space.dtype).reshape(space.shape)
        action = u.round().astype(space.dtype).reshape(space.shape)[()]
        if np.abs(u - u.round()).max() > 1e-9 or not space.contains(action):
            raise ValueError(
                f"the environment's actions are {space}, and the input is {u}. Give its levels in the "
                "problem's discrete, or translate it with GymPlant(env, action=function)"
            )
        return action

    def step(self, u: Floats, forecast: dict[str, Any]) -> Floats | None:
        action, self._reward = self._action_of(u), 0.0
        for _ in range(self._repeats):
            observation, reward, terminated, truncated, _ = self._env.step(action)
            self._reward += float(reward)
            if terminated or truncated:
                return None
        return self._read(observation)

    def true_state(self) -> ArrayLike | None:
        return None if self._true_state is None else self._true_state(self._env.unwrapped)

    def reward(self) -> float:
        return self._reward

    def close(self) -> None:
        env, self._env = self._env, None
        if env is not None and not self._is_borrowed:
            env.close()


def _steps_in_a_sample(env: Any, dt: float | None) -> int:
    own = getattr(env, "dt", None) or getattr(env, "tau", None)  # the second is the cart-pole's
    if dt is None or not isinstance(own, int | float):
        return 1
    count = round(dt / own)
    if not math.isclose(count * own, dt, rel_tol=1e-6):
        raise ValueError(
            f"the model's dt of {dt} must be a whole number of the environment's steps of {own}. If their "
            "units differ, say how many make a sample with GymPlant(env, substeps=...)"
        )
    return count
