"""The standard loop for a TorchRL environment, which uses the environment's `rollout`."""

from typing import Any

import numpy as np
import torch
from tensordict import TensorDictBase
from torchrl.envs.utils import ExplorationType, set_exploration_type

from d2d_gym.policies.actor import Form, first_of_pair
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.loops import LoopActor
from d2d_gym.radio.arrays import as_numpy
from d2d_gym.support.errors import InputError, brief

_OBSERVATION = "agents", "observation"
_ACTION = "agents", "action"


class TensorDictLoop:
    """Runs one episode of `length` steps in each call, without exploration. See `PlainLoop`."""

    def __init__(self, env: LayeredEnv, actors: list[LoopActor], length: int) -> None:
        self._env = env
        self._actors = actors
        self._length = length * (len(env.innermost.possible_agents) if env.protocol == "aec" else 1)
        forms = [actor.form for actor in actors]
        self._takes_tensordicts = forms == [Form.SINGLE] and actors[0].agents is None
        self._takes_whole_batch = forms == [Form.BATCH] and actors[0].agents is None
        self.batch = None if self._takes_tensordicts or self._takes_whole_batch else 1
        if not self._takes_tensordicts and _OBSERVATION not in env.env.observation_spec.keys(True):
            raise InputError(
                'This TorchRL environment has no "agents" group, so a function cannot be given the '
                "observations of single UEs. Pass a policy that takes and returns a TensorDict."
            )

    def _act(self, tensordict: TensorDictBase) -> TensorDictBase:
        first = self._actors[0]
        if self._takes_tensordicts:
            # This mode is process-wide, so it must not be held while the loop is paused as an opponent.
            with set_exploration_type(ExplorationType.DETERMINISTIC):
                output = first(tensordict, None, 1)
            if not isinstance(output, TensorDictBase):
                raise InputError(
                    f"The policy returned {brief(output)}. In a TorchRL environment, return the TensorDict "
                    "with the action added, or wrap a function of UE observations in per_ue."
                )
            return output
        observations = tensordict[_OBSERVATION].cpu().numpy()
        batch_shape = observations.shape[: tensordict["agents"].ndim]
        flat = observations.reshape(-1, *observations.shape[len(batch_shape) :])
        if self._takes_whole_batch:
            actions = np.asarray(as_numpy(first_of_pair(first(flat, None, len(flat)))))
        else:
            names = self._env.innermost._names
            by_name: dict[str, Any] = {}
            for actor in self._actors:
                by_name |= actor.by_agent(dict(zip(names, flat, strict=False)), None, False)
            actions = np.stack([as_numpy(by_name[name]) for name in names] * (len(flat) // len(names)))
        if actions.shape[:1] != (len(flat),):
            raise InputError(
                f"The policy returned {brief(actions)} for {len(flat)} observations. Return one action for "
                "each."
            )
        return tensordict.set(_ACTION, torch.tensor(actions).unflatten(0, batch_shape))

    def __call__(self, seed: int | None) -> None:
        for actor in self._actors:
            actor.begin()
        if self._takes_tensordicts:
            self._env.note_use_of_state(self._actors[0].actor.source)
        else:
            self._env.note_use_of_state()
        with torch.no_grad():
            self._env.env.rollout(self._length, self._act, return_contiguous=False)
