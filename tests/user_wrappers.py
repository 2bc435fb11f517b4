"""Wrappers and subclasses of the kinds that users write, for every way of stepping an env."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Tuple
from gymnasium.vector.utils import batch_space
from pettingzoo.utils import BaseParallelWrapper, BaseWrapper
from stable_baselines3.common.vec_env import VecEnvWrapper


class Change:
    """What a wrapper does to one array of observations or actions, whatever its batch axes."""

    def begin(self):
        self.steps = 0

    def spaces(self, observations, actions):
        return observations, actions

    def observe(self, seen, view):
        return seen

    def act(self, action):
        return action


class Clock(Change):
    """Has a memory: it scales what is seen by the number of moves so far."""

    def observe(self, seen, view):
        return seen * np.float32(1 - self.steps / 100)


class ReadsGains(Change):
    def observe(self, seen, view):
        level = np.log10(view.gains[..., 0, 0, 0]).astype(np.float32) / 20
        if not level.ndim:
            return seen + level
        return (seen.T + level.repeat(len(seen) // len(level))).T


class Structured(Change):
    """Observations in a dict, and actions as a tuple of two parts that are averaged."""

    def spaces(self, observations, actions):
        both = Tuple([actions, actions]) if isinstance(actions, Box) else actions
        return Dict(plain=observations, half=observations), both

    def observe(self, seen, view):
        return {"plain": seen, "half": seen / 2}

    def act(self, action):
        return (action[0] + action[1]) / 2 if isinstance(action, tuple) else action


class _Gym(gym.Wrapper):
    def __init__(self, env, change):
        super().__init__(env)
        self.change = change
        self.observation_space, self.action_space = change.spaces(env.observation_space, env.action_space)

    def reset(self, **how):
        self.change.begin()
        seen, info = self.env.reset(**how)
        return self.change.observe(seen, self.unwrapped), info

    def step(self, action):
        self.change.steps += 1
        seen, *rest = self.env.step(self.change.act(action))
        return self.change.observe(seen, self.unwrapped), *rest


class _Vector(gym.vector.VectorWrapper):
    def __init__(self, env, change):
        super().__init__(env)
        self.change, spaces = change, change.spaces(env.single_observation_space, env.single_action_space)
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space, self.action_space = (batch_space(each, env.num_envs) for each in spaces)

    reset, step = _Gym.reset, _Gym.step


class _Sb3(VecEnvWrapper):
    def __init__(self, env, change):
        super().__init__(env, *change.spaces(env.observation_space, env.action_space))
        self.change = change

    def reset(self):
        self.change.begin()
        return self.change.observe(self.venv.reset(), self.unwrapped)

    def step_async(self, action):
        self.change.steps += 1
        self.venv.step_async(self.change.act(action))

    def step_wait(self):
        seen, *rest = self.venv.step_wait()
        return self.change.observe(seen, self.unwrapped), *rest


class _Agents:
    def __init__(self, env, change):
        super().__init__(env)
        self.change = change
        self.spaces = change.spaces(env.observation_space("d2d_0"), env.action_space("d2d_0"))

    def observation_space(self, agent):
        return self.spaces[0]

    def action_space(self, agent):
        return self.spaces[1]


class _Parallel(_Agents, BaseParallelWrapper):
    def _observe(self, seen, *rest):
        return {agent: self.change.observe(row, self.unwrapped) for agent, row in seen.items()}, *rest

    def reset(self, seed=None, options=None):
        self.change.begin()
        return self._observe(*self.env.reset(seed=seed, options=options))

    def step(self, actions):
        self.change.steps += 1
        return self._observe(*self.env.step({agent: self.change.act(own) for agent, own in actions.items()}))


class _Aec(_Agents, BaseWrapper):
    def reset(self, seed=None, options=None):
        self.change.begin()
        super().reset(seed, options)

    def observe(self, agent):
        return self.change.observe(self.env.observe(agent), self.unwrapped)

    def step(self, action):
        self.change.steps += 1
        super().step(self.change.act(action))


def wrapper(protocol, change):
    """Return a function that wraps an env of that protocol in a new instance of the class `change`."""
    kind = {"gym": _Gym, "vector": _Vector, "sb3": _Sb3, "parallel": _Parallel, "aec": _Aec}[protocol]
    return lambda env: kind(env, change())


def subclassed(env):
    """Turn the view inside `env` into one of a subclass whose `step` halves continuous actions."""
    view = env.unwrapped
    method = "step_async" if hasattr(view, "step_async") else "step"
    inherited = getattr(type(view), method)

    def halved(action):
        if isinstance(action, dict):
            return {agent: halved(own) for agent, own in action.items()}
        return action / 2 if np.asarray(action).dtype.kind == "f" else action

    view.__class__ = type("Mine", (type(view),), {method: lambda self, a: inherited(self, halved(a))})
    return env
