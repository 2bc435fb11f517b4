"""The user's own loop over an environment, for each way that environments are stepped."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from d2d_gym.policies.actor import Actor, is_model
from d2d_gym.policies.stack import Stack
from d2d_gym.support.errors import InputError, brief

# What a policy is called with: whatever the env returns, a batch of rows, or a dict by agent.
WHOLE, ROWS, NAMED = "whole", "rows", "named"


def _any(flags: Any) -> bool:
    return any(flags.values()) if isinstance(flags, Mapping) else bool(np.any(flags))


def stacked(observations: list[Any]) -> Any:
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: stacked([each[key] for each in observations]) for key in first}
    return np.stack(observations)


def _one_each(actions: Any, count: int) -> Any:
    rows = (len(actions),) if isinstance(actions, list | tuple) else np.shape(actions)[:1]
    if rows != (count,):
        raise InputError(f"The policy gave {brief(actions)} for {count} rows; return one action for each.")
    return actions


def by_name(actor: Actor, observations: dict[str, Any], first: bool) -> list[Any]:
    """The actions that a `per_agent` function gives, in the order of `observations`."""
    names, actions = list(observations), actor(observations, np.array([first]))
    if not isinstance(actions, Mapping):
        raise InputError(f"The per_agent function gave {brief(actions)}; return a dict from agent to action.")
    for name in names:
        if name not in actions:
            raise InputError(
                f"The per_agent function gave no action for {name}; every agent acts in every step."
            )
    return [actions[name] for name in names]


class Loop:
    """Over a Gymnasium environment.

    Attributes:
        done: whether the environment has said that the episode is over.
    """

    def __init__(self, stack: Stack) -> None:
        self.stack, self.env = stack, stack.env
        self.observation: Any = None
        self.done, self.first = False, True

    def reset(self, seed: int) -> None:
        self.done, self.first = False, True
        self._reset(seed)

    def step(self, action: Any) -> None:
        self.first = False
        self._step(action)

    def _reset(self, seed: int) -> None:
        self.observation = self.env.reset(seed=seed)[0]

    def _step(self, action: Any) -> None:
        self.observation, _, terminated, truncated, _ = self.env.step(action)
        self.done = _any(terminated) or _any(truncated)

    def choose(self, actor: Actor, form: str) -> Any:
        """The action of `actor` for the present observation."""
        return self._for_one(actor, form, self.stack.view._names[0], self.first)

    def _for_one(self, actor: Actor, form: str, agent: str, first: bool) -> Any:
        if form == NAMED:
            return by_name(actor, {agent: self.observation}, first)[0]
        if form == ROWS:
            return _one_each(actor(stacked([self.observation]), np.array([first])), 1)[0]
        return actor(self.observation, np.array([first]))

    def for_all(self, action: Any) -> Any:
        """What `step` takes if every agent or environment in it has the same `action`."""
        return action


class VectorLoop(Loop):
    def choose(self, actor: Actor, form: str) -> Any:
        count = self.env.num_envs
        if form != NAMED:
            return actor(self.observation, np.full(count, self.first))
        # The function knows one cell, so the others copy that.
        cell = dict(zip(self.stack.view._names, self.observation, strict=False))
        actions = np.array(by_name(actor, cell, self.first))
        return np.resize(actions, (count, *actions.shape[1:]))

    def for_all(self, action: Any) -> Any:
        return np.array([action] * self.env.num_envs)


class Sb3Loop(VectorLoop):
    def _reset(self, seed: int) -> None:
        with suppress(AttributeError):  # SuperSuit's cannot be seeded
            self.env.seed(seed)
        self.observation = self.env.reset()

    def _step(self, action: Any) -> None:
        self.observation, _, dones, _ = self.env.step(action)
        self.done = _any(dones)


class ParallelLoop(Loop):
    def choose(self, actor: Actor, form: str) -> Any:
        names = list(self.observation)
        if form == ROWS or (form == WHOLE and is_model(actor.source)):
            actions = actor(stacked(list(self.observation.values())), np.full(len(names), self.first))
        else:
            actions = by_name(actor, self.observation, self.first)
        return dict(zip(names, _one_each(actions, len(names)), strict=True))

    def for_all(self, action: Any) -> Any:
        return dict.fromkeys(self.env.agents, action)


class AecLoop(Loop):
    def _reset(self, seed: int) -> None:
        self._states: dict[str, Any] = {}
        self.env.reset(seed=seed)
        self._look()

    def _step(self, action: Any) -> None:
        self.env.step(action)
        self._look()

    def _look(self) -> None:
        self.observation, _, terminated, truncated, _ = self.env.last()
        self.done = bool(terminated or truncated)

    def choose(self, actor: Actor, form: str) -> Any:
        agent = self.env.agent_selection
        first, actor.state = agent not in self._states, self._states.get(agent)
        action = self._for_one(actor, form, agent, first)
        self._states[agent] = actor.state
        return action


def loop_over(stack: Stack) -> Loop:
    if hasattr(type(stack.env), "rollout"):
        raise InputError(
            "A TorchRL env steps on TensorDicts; apply its transforms in your function, and score that on "
            "the d2d-gym env."
        )
    kinds = {"gym": Loop, "vector": VectorLoop, "sb3": Sb3Loop, "parallel": ParallelLoop, "aec": AecLoop}
    return kinds[stack.protocol](stack)
