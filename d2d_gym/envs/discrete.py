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
        raise InputError(
            'This env already has action="discrete"; give it num_levels and range_db, and no wrapper.'
        )
    return DiscreteActionSet(view._game.network, num_levels, range_db)


class DiscreteActions(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Each UE picks silence, or one channel and one of `num_levels` powers.

    The levels are evenly spaced in dB, from `range_db` below the UE's limit up to it. The solo view gets a
    `Discrete` space, and the joint view a `MultiDiscrete` one with an entry per UE.
    """

    def __init__(self, env: gym.Env[Any, Any], num_levels: int = 9, range_db: float = 40.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, num_levels=num_levels, range_db=range_db)
        if not isinstance(env.unwrapped, CellEnv):
            raise InputError(
                "DiscreteActions wraps gym.make's envs; for parallel_env use ParallelDiscreteActions."
            )
        super().__init__(env)
        self._menu = _menu_for(env.unwrapped, num_levels, range_db)
        self._view = env.unwrapped
        self.action_space = self._menu.space(self._view._per_ue)

    def action(self, action: Any) -> np.ndarray:
        """The continuous action for a discrete one."""
        menu = self._menu
        if self._view._per_ue:
            return menu.to_rows(menu.check(action, ())[None], self._view._ues)[0]
        return menu.from_flat(menu.check(action, menu.flat_shape))


class ParallelDiscreteActions(BaseParallelWrapper):
    """`DiscreteActions` for `parallel_env`: every agent gets the same `Discrete` space."""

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
        rows = {
            a: menu.to_rows(menu.check(c, ())[None], self._ues[a])[0]
            for a, c in actions.items()
            if a in self._ues
        }
        return self.env.step(actions | rows)
