"""The TorchRL view: a batched multi-agent `EnvBase` over one game."""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete, Space
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, TensorSpec, Unbounded
from torchrl.envs import EnvBase

from d2d_gym.envs.agent_batch import PER_AGENT, AgentBatch
from d2d_gym.envs.base import Options
from d2d_gym.envs.manual import with_manual
from d2d_gym.game.step import Info
from d2d_gym.radio.arrays import as_numpy
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import check_seed
from d2d_gym.support.errors import InputError

GROUP = "agents"
_ENDS = ("done", "terminated", "truncated")


def _spec(space: Space[Any], lead: tuple[int, ...]) -> TensorSpec:
    if isinstance(space, Discrete):
        return Categorical(int(space.n), lead)
    assert isinstance(space, Box)
    shape = *lead, *space.shape
    low, high = (torch.tensor(bound).expand(shape) for bound in (space.low, space.high))
    return Bounded(low, high, shape, dtype=torch.float32)


def _number(lead: tuple[int, ...]) -> TensorSpec:
    return Unbounded((*lead, 1), dtype=torch.float32)


def _flag(lead: tuple[int, ...]) -> TensorSpec:
    return Categorical(2, (*lead, 1), dtype=torch.bool)


def _column(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(values.astype(bool if values.dtype == bool else np.float32)[..., None])


@with_manual
class TorchRLEnv(EnvBase):
    """A TorchRL environment of batch size `num_envs`, whose UEs form the one group "agents".

    ## Description
    All cells are stepped in one call. Cell i is seeded with `seed + i * 2**32`, so the first matches the
    other views, and two seeds share no drop. Below, n is `num_envs` and A the number of agents.

    ## Action Space
    `("agents", "action")` has shape (n, A, K). With discrete actions, it has shape (n, A).

    ## Observation Space
    `("agents", "observation")` has shape (n, A, F). `"state"`, shape (n, S), is for central critics and
    mixers: it has the true gains. `("agents", "info")` holds `ee`, `rate`, `cost` and `qos_met`.

    ## Rewards
    `("agents", "reward")`, shape (n, A, 1), has each UE's own.

    ## Episode End
    `"done"`, `"terminated"` and `"truncated"` have shape (n, 1).
    `"_reset"` picks the cells that a reset starts anew.

    ## Arguments
    - `num_envs`: the number of cells.
    - `device`: where the tensors are put. The game itself runs on the CPU.
    - `opponents`: a policy for some roles or agent names. Those UEs play it, and are not agents.

    ## Example
    >>> env = d2d_gym.agents.TorchRLEnv(num_envs=4)
    >>> env.rollout(20)["next", "agents", "reward"].shape
    torch.Size([4, 20, 8, 1])
    """

    def __init__(
        self,
        num_envs: int = 1,
        device: Any = "cpu",
        render_mode: str | None = None,
        opponents: Any = None,
        **settings: Any,
    ) -> None:
        view = AgentBatch(num_envs, render_mode, opponents, settings)
        super().__init__(batch_size=[view.num_envs], device=device)
        self._env = view
        self._next_seed: int | None = None
        self.group_map = {GROUP: view._names}
        cells = (view.num_envs,)
        agents = *cells, len(view._names)

        def of_agents(**specs: TensorSpec) -> Composite:
            return Composite({GROUP: Composite(specs, shape=agents)}, shape=cells)

        info = {name: _flag(agents) if name == "qos_met" else _number(agents) for name in PER_AGENT}
        seen = _spec(view.single_observation_space, agents)
        observation = of_agents(observation=seen, info=Composite(info, shape=agents))
        view._game.sized("global")
        observation["state"] = _spec(view.state_space, cells)
        self.full_observation_spec = observation
        self.full_action_spec = of_agents(action=_spec(view.single_action_space, agents))
        self.full_reward_spec = of_agents(reward=_number(agents))
        self.full_done_spec = Composite({name: _flag(cells) for name in _ENDS}, shape=cells)

    @property
    def config(self) -> CellConfig:
        """The settings of the cell."""
        return self._env.config

    @property
    def episode_length(self) -> int:
        """The steps in an episode."""
        return self._env._game.rules.episode_length

    @property
    def gains(self) -> np.ndarray:
        """A copy of the true gains that the next actions will meet, shape (n, K, L, L)."""
        return self._env.gains

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = None if seed is None else check_seed(seed)

    def _reset(
        self, tensordict: TensorDictBase | None = None, seed: int | None = None, options: Options = None
    ) -> TensorDictBase:
        chosen = None if tensordict is None else tensordict.get("_reset", None)
        mask = np.ones(self.batch_size, bool) if chosen is None else chosen.cpu().numpy().ravel()
        told = self._env.begin(self._next_seed if seed is None else seed, options, mask)
        self._next_seed = None
        return self._packed(told)

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        if not tensordict.get("_step", torch.tensor(True)).all():
            raise InputError('All cells step together, so "_step" cannot skip some; reset those that ended.')
        actions = tensordict.get((GROUP, "action"), None)
        if not isinstance(actions, torch.Tensor):
            raise InputError('There is no action; put a tensor under the key ("agents", "action").')
        told = self._env.step_agents(as_numpy(actions))
        return self._packed(told, reward=_column(told["rewards"]))

    def _packed(self, told: Info, **more: torch.Tensor) -> TensorDictBase:
        rows = torch.from_numpy(told["observation"])
        info = {name: _column(told[name]) for name in PER_AGENT}
        ended = self._env.ended
        flags = dict(
            zip(_ENDS, map(_column, (ended, ended & self._env._game.terminates, ended)), strict=True)
        )
        group = TensorDict({"observation": rows, "info": info, **more}, rows.shape[:2], self.device)
        whole = {GROUP: group, "state": torch.from_numpy(told["state"]), **flags}
        return TensorDict(whole, self.batch_size, self.device)

    def render(self) -> Any:
        """Draw the first cell's last move, as `render_mode` says."""
        return self._env._render_one()

    def close(self, *, raise_if_closed: bool = True) -> None:
        self._env.close()
        super().close(raise_if_closed=raise_if_closed)
