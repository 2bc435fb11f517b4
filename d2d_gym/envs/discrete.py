"""Wrappers that give a continuous view the menu of `action="discrete"`."""

from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo.utils import BaseParallelWrapper

from d2d_gym.envs.joint import CellEnv
from d2d_gym.envs.parallel import SimultaneousEnv
from d2d_gym.envs.view import View
from d2d_gym.game.actions import DiscreteActionSet
from d2d_gym.support.errors import InputError


def _menu_for(view: View, num_levels: int, range_db: float) -> DiscreteActionSet:
    if isinstance(view._game.actions, DiscreteActionSet):
        raise InputError('This env already has action="discrete"; give it num_levels and range_db instead.')
    return DiscreteActionSet(view._game.network, num_levels, range_db)


class DiscreteActions(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that gives the joint or solo view discrete actions.

    Each UE picks 0 for silence, or `1 + channel * num_levels + level`. The solo view gets a `Discrete` space,
    and the joint view a `MultiDiscrete` one of shape (U,).

    Args:
        env: an env of `gym.make`, with continuous actions.
        num_levels: the number of powers, which are evenly spaced in dB.
        range_db: how far the lowest of them lies below the UE's limit.

    Example:
        >>> d2d_gym.DiscreteActions(gym.make("D2DUnderlaySolo-v0"), num_levels=4).action_space
        Discrete(13)
    """

    def __init__(self, env: gym.Env[Any, Any], num_levels: int = 9, range_db: float = 40.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, num_levels=num_levels, range_db=range_db)
        if not isinstance(env.unwrapped, CellEnv):
            raise InputError(
                "DiscreteActions wraps gym.make's envs; for PettingZoo, ParallelDiscreteActions."
            )
        super().__init__(env)
        self._menu = _menu_for(env.unwrapped, num_levels, range_db)
        self._view = env.unwrapped
        self.action_space = self._menu.space(self._view._per_ue)

    def action(self, action: Any) -> np.ndarray:
        """Return the continuous action for a discrete one."""
        menu = self._menu
        if self._view._per_ue:
            return menu.to_rows(menu.check(action, ())[None], self._view._ues)[0]
        return menu.from_flat(menu.check(action, menu.flat_shape))


class ParallelDiscreteActions(BaseParallelWrapper):
    """A wrapper that gives every agent of `parallel_env` the same `Discrete` space.

    Its arguments and choices are those of `DiscreteActions`.

    Example:
        >>> d2d_gym.ParallelDiscreteActions(d2d_gym.parallel_env(), num_levels=4).action_space("d2d_0")
        Discrete(13)
    """

    def __init__(self, env: SimultaneousEnv, num_levels: int = 9, range_db: float = 40.0) -> None:
        if not isinstance(env.unwrapped, SimultaneousEnv):
            raise InputError("ParallelDiscreteActions wraps parallel_env; for gym.make use DiscreteActions.")
        super().__init__(env)
        self._menu = _menu_for(env.unwrapped, num_levels, range_db)
        self.action_spaces: dict[str, Any] = {agent: self._menu.space(True) for agent in env.possible_agents}
        self._ues = dict(zip(env.unwrapped.possible_agents, env.unwrapped._ues[:, None], strict=True))

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def step(self, actions: dict[str, Any]) -> Any:
        menu = self._menu
        # An unknown name goes on as it is, for the view to refuse.
        choices = {agent: menu.check(actions[agent], ()) for agent in actions if agent in self._ues}
        rows = {agent: menu.to_rows(own[None], self._ues[agent])[0] for agent, own in choices.items()}
        return self.env.step(actions | rows)
