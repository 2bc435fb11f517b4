"""The TorchRL API: a batched multi-agent `EnvBase`."""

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


def _spec(space: Space[Any], batch_shape: tuple[int, ...]) -> TensorSpec:
    if isinstance(space, Discrete):
        return Categorical(int(space.n), batch_shape)
    assert isinstance(space, Box)
    shape = *batch_shape, *space.shape
    low, high = (torch.tensor(bound).expand(shape) for bound in (space.low, space.high))
    return Bounded(low, high, shape, dtype=torch.float32)


def _number(batch_shape: tuple[int, ...]) -> TensorSpec:
    return Unbounded((*batch_shape, 1), dtype=torch.float32)


def _flag(batch_shape: tuple[int, ...]) -> TensorSpec:
    return Categorical(2, (*batch_shape, 1), dtype=torch.bool)


def _column(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(values.astype(bool if values.dtype == bool else np.float32)[..., None])


@with_manual
class TorchRLEnv(EnvBase):
    """A batched multi-agent TorchRL environment. All UEs belong to one group, named "agents".

    ## Description
    One call steps all `num_envs` environments. Environment i is seeded with `seed + i * 2**32`, so the first
    environment matches the other APIs, and different seeds never share a drop. In the shapes below, n is
    `num_envs` and A is the number of agents.

    ## Action Space
    `("agents", "action")` has shape (n, A, K). With discrete actions, it has shape (n, A).

    ## Observation Space
    `("agents", "observation")` has shape (n, A, F). `"state"` has shape (n, S) and contains the true gains,
    for centralised critics and mixers. `("agents", "info")` holds `ee`, `rate`, `cost` and `qos_met`.

    ## Rewards
    `("agents", "reward")` has shape (n, A, 1), with one reward per UE.

    ## Episode End
    `"done"`, `"terminated"` and `"truncated"` have shape (n, 1).
    The `"_reset"` mask selects the environments to reset.

    ## Arguments
    - `num_envs`: the number of environments in the batch.
    - `device`: the device of the returned tensors. The simulation itself runs on the CPU.
    - `opponents`: a fixed policy for some roles or agent names. UEs that follow it are not agents.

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
        batch = AgentBatch(num_envs, render_mode, opponents, settings)
        super().__init__(batch_size=[batch.num_envs], device=device)
        self._env = batch
        self._next_seed: int | None = None
        self.group_map = {GROUP: batch._names}
        env_shape = (batch.num_envs,)
        agent_shape = *env_shape, len(batch._names)

        def of_agents(**specs: TensorSpec) -> Composite:
            return Composite({GROUP: Composite(specs, shape=agent_shape)}, shape=env_shape)

        info = {name: _flag(agent_shape) if name == "qos_met" else _number(agent_shape) for name in PER_AGENT}
        observation_spec = _spec(batch.single_observation_space, agent_shape)
        observation = of_agents(observation=observation_spec, info=Composite(info, shape=agent_shape))
        batch._game.sized("global")
        observation["state"] = _spec(batch.state_space, env_shape)
        self.full_observation_spec = observation
        self.full_action_spec = of_agents(action=_spec(batch.single_action_space, agent_shape))
        self.full_reward_spec = of_agents(reward=_number(agent_shape))
        self.full_done_spec = Composite({name: _flag(env_shape) for name in _ENDS}, shape=env_shape)

    @property
    def config(self) -> CellConfig:
        """The `CellConfig` of the scenario."""
        return self._env.config

    @property
    def episode_length(self) -> int:
        """The number of steps in an episode."""
        return self._env._game.rules.episode_length

    @property
    def gains(self) -> np.ndarray:
        """A copy of the true channel gains for the next step, shape (n, K, L, L)."""
        return self._env.gains

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = None if seed is None else check_seed(seed)

    def _reset(
        self, tensordict: TensorDictBase | None = None, seed: int | None = None, options: Options = None
    ) -> TensorDictBase:
        reset_mask = None if tensordict is None else tensordict.get("_reset", None)
        mask = np.ones(self.batch_size, bool) if reset_mask is None else reset_mask.cpu().numpy().ravel()
        result = self._env.begin(self._next_seed if seed is None else seed, options, mask)
        self._next_seed = None
        return self._to_tensordict(result)

    def _step(self, tensordict: TensorDictBase) -> TensorDictBase:
        if not tensordict.get("_step", torch.tensor(True)).all():
            raise InputError(
                'All environments step together, so the "_step" mask cannot skip any. '
                "Reset the environments whose episodes have ended."
            )
        actions = tensordict.get((GROUP, "action"), None)
        if not isinstance(actions, torch.Tensor):
            raise InputError('The tensordict has no action. Put a tensor under the key ("agents", "action").')
        result = self._env.step_agents(as_numpy(actions))
        return self._to_tensordict(result, reward=_column(result["rewards"]))

    def _to_tensordict(self, result: Info, **extra: torch.Tensor) -> TensorDictBase:
        observations = torch.from_numpy(result["observation"])
        info = {name: _column(result[name]) for name in PER_AGENT}
        ended = self._env.ended
        flags = dict(
            zip(_ENDS, map(_column, (ended, ended & self._env._game.terminates, ended)), strict=True)
        )
        group = TensorDict(
            {"observation": observations, "info": info, **extra}, observations.shape[:2], self.device
        )
        entries = {GROUP: group, "state": torch.from_numpy(result["state"]), **flags}
        return TensorDict(entries, self.batch_size, self.device)

    def render(self) -> Any:
        """Render the last step of the first environment, according to `render_mode`."""
        return self._env._render_one()

    def close(self, *, raise_if_closed: bool = True) -> None:
        self._env.close()
        super().close(raise_if_closed=raise_if_closed)
