"""Discrete (channel, power level) actions."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from pettingzoo.utils import BaseParallelWrapper

from d2d_gym.envs.actions import DB_PER_UNIT, joint_from_rows
from d2d_gym.envs.joint import CellEnv, JointEnv
from d2d_gym.envs.parallel import SimultaneousEnv
from d2d_gym.support.errors import InputError, brief, check_float, check_int


class _Menu:
    """Choice 0 is silence. Choice `1 + channel * num_levels + level` sends on that one channel."""

    def __init__(self, channels: int, num_levels: int, range_db: float) -> None:
        levels = check_int("num_levels", num_levels, 1, 1000)
        lowest = 1 - check_float("range_db", range_db, 0, 59.9) / DB_PER_UNIT
        self._channels, self._levels = channels, np.linspace(1, lowest, levels, dtype=np.float32)[::-1]
        self.size = 1 + channels * levels

    def row(self, choice: Any, is_cellular: bool) -> np.ndarray:
        number = np.asarray(choice)
        if number.shape != () or number.dtype.kind not in "iu" or not 0 <= number < self.size:
            raise InputError(f"The action is {brief(choice)}; use an integer from 0 to {self.size - 1}.")
        row = np.full(self._channels, -1, np.float32)
        if number:
            channel, level = divmod(int(number) - 1, len(self._levels))
            # A cellular UE has one channel, so only its level counts.
            row[slice(None) if is_cellular else channel] = self._levels[level]
        return row


class DiscreteActions(gym.ActionWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Each UE picks silence, or one channel and one of `num_levels` powers.

    The levels are evenly spaced in dB, from `range_db` below the UE's limit up to it. The solo view gets a
    `Discrete` space, and the joint view a `MultiDiscrete` one with an entry per UE.
    """

    def __init__(self, env: gym.Env[Any, Any], num_levels: int = 9, range_db: float = 40.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, num_levels=num_levels, range_db=range_db)
        view: Any = env.unwrapped
        if not isinstance(env.unwrapped, CellEnv):
            raise InputError(
                "DiscreteActions wraps gym.make's envs; for parallel_env use ParallelDiscreteActions."
            )
        super().__init__(env)
        self._menu = _Menu(view.config.num_cellular, num_levels, range_db)
        self._joint = isinstance(view, JointEnv)
        self._cellular = [
            name.startswith("cellular") for name in (view.config.ue_names if self._joint else [view.agent])
        ]
        size = self._menu.size
        self.action_space = MultiDiscrete([size] * len(self._cellular)) if self._joint else Discrete(size)

    def action(self, action: Any) -> np.ndarray:
        """The continuous action for a discrete one."""
        if not self._joint:
            return self._menu.row(action, self._cellular[0])
        if np.shape(action) != (len(self._cellular),):
            raise InputError(
                f"The action is {brief(action)}; give {len(self._cellular)} integers, one per UE."
            )
        return joint_from_rows(np.array(list(map(self._menu.row, action, self._cellular)))).ravel()


class ParallelDiscreteActions(BaseParallelWrapper):
    """`DiscreteActions` for `parallel_env`: every agent gets the same `Discrete` space."""

    def __init__(self, env: SimultaneousEnv, num_levels: int = 9, range_db: float = 40.0) -> None:
        if not isinstance(env.unwrapped, SimultaneousEnv):
            raise InputError("ParallelDiscreteActions wraps parallel_env; for gym.make use DiscreteActions.")
        super().__init__(env)
        self._menu = _Menu(env.unwrapped.config.num_cellular, num_levels, range_db)
        self.action_spaces: dict[str, Any] = {
            agent: Discrete(self._menu.size) for agent in env.possible_agents
        }

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def step(self, actions: dict[str, Any]) -> Any:
        rows = {
            agent: self._menu.row(choice, agent.startswith("cellular")) for agent, choice in actions.items()
        }
        return self.env.step(rows)
