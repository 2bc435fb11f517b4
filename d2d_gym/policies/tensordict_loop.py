"""The plain loop over a TorchRL env: its own `rollout`."""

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

_SEEN = "agents", "observation"
_ACTION = "agents", "action"


class TensorDictLoop:
    """Plays one episode of `length` steps at each call, without exploration. See `PlainLoop`."""

    def __init__(self, env: LayeredEnv, players: list[LoopActor], length: int) -> None:
        self._env = env
        self._players = players
        self._length = length * (len(env.innermost.possible_agents) if env.protocol == "aec" else 1)
        forms = [player.form for player in players]
        self._takes_tensordicts = forms == [Form.SINGLE] and players[0].agents is None
        self._is_whole = forms == [Form.BATCH] and players[0].agents is None
        self.batch = None if self._takes_tensordicts or self._is_whole else 1
        if not self._takes_tensordicts and _SEEN not in env.env.observation_spec.keys(True):
            raise InputError(
                'This TorchRL env has no group "agents" whose rows a function could be given; pass a policy '
                "that takes and returns a TensorDict."
            )

    def _act(self, tensordict: TensorDictBase) -> TensorDictBase:
        first = self._players[0]
        if self._takes_tensordicts:
            # This mode is process-wide, so it must not be held while the loop is paused as an opponent.
            with set_exploration_type(ExplorationType.DETERMINISTIC):
                answer = first(tensordict, None, 1)
            if not isinstance(answer, TensorDictBase):
                raise InputError(
                    f"The policy gave {brief(answer)}; in a TorchRL env, return the TensorDict with its "
                    "action, or mark a function of rows with per_ue."
                )
            return answer
        seen = tensordict[_SEEN].cpu().numpy()
        lead = seen.shape[: tensordict["agents"].ndim]
        rows = seen.reshape(-1, *seen.shape[len(lead) :])
        if self._is_whole:
            actions = np.asarray(as_numpy(first_of_pair(first(rows, None, len(rows)))))
        else:
            names = self._env.innermost._names
            by_name: dict[str, Any] = {}
            for player in self._players:
                by_name |= player.by_agent(dict(zip(names, rows, strict=False)), None, False)
            actions = np.stack([as_numpy(by_name[name]) for name in names] * (len(rows) // len(names)))
        if actions.shape[:1] != (len(rows),):
            raise InputError(f"The policy gave {brief(actions)} for {len(rows)} rows; return one for each.")
        return tensordict.set(_ACTION, torch.tensor(actions).unflatten(0, lead))

    def __call__(self, seed: int | None) -> None:
        for player in self._players:
            player.begin()
        if self._takes_tensordicts:
            self._env.note_use_of_state(self._players[0].actor.source)
        else:
            self._env.note_use_of_state()
        with torch.no_grad():
            self._env.env.rollout(self._length, self._act, return_contiguous=False)
