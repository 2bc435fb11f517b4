"""Trained PPO, SAC and TD3 policies, played in NumPy."""

import numpy as np

from d2d_gym.envs import observations
from d2d_gym.envs.policy import JointPolicy, RowPolicy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.jit import lean

_QUALITY, _USABLE = observations.QUALITY, observations.USABLE


@lean
def _sort(rows: np.ndarray, starts: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    channels = order.shape[1]
    for m in range(len(rows)):
        for k in range(channels):  # an insertion sort: stable, and rows are short
            key, place = (rows[m, _USABLE * channels + k], rows[m, _QUALITY * channels + k]), k
            while place > 0:
                ahead = order[m, place - 1]
                if (rows[m, _USABLE * channels + ahead], rows[m, _QUALITY * channels + ahead]) >= key:
                    break
                order[m, place], place = ahead, place - 1
            order[m, place] = k
        for start in starts:
            for k in range(channels):
                out[m, start + k] = rows[m, start + order[m, k]]


def sort_channels(rows: np.ndarray, channels: int, level: str) -> tuple[np.ndarray, np.ndarray]:
    """Rows (M, F) with each UE's best usable channel first, and that order, shape (M, K).

    A network then learns one rule, not one for each arrangement of the channels.
    """
    starts = [block * channels for block in range(observations.BLOCKS)]
    if level != "local":
        starts.append(observations.BLOCKS * channels + observations.SCALARS)
    rows = np.ascontiguousarray(rows)
    out, order = rows.copy(), np.empty((len(rows), channels), np.intp)
    _sort(rows, np.array(starts), order, out)
    return out, order


def unsort_actions(actions: np.ndarray, order: np.ndarray) -> np.ndarray:
    out = np.empty_like(actions)
    out[np.arange(len(out))[:, None], order] = actions
    return out


class Mlp:
    """Dense layers `weight_i`, `bias_i`. PPO: tanh, and a final clip. Others: ReLU, and a final tanh."""

    def __init__(self, weights: dict[str, np.ndarray], squashed: bool) -> None:
        names = [(f"weight_{i}", f"bias_{i}") for i in range(len(weights) // 2)]
        # In float64, so that an action does not depend on the size of the batch that it is in.
        self._layers = [(weights[w].T.astype(float), weights[b].astype(float)) for w, b in names]
        self._squashed = squashed

    def __call__(self, x: np.ndarray) -> np.ndarray:
        for weight, bias in self._layers[:-1]:
            x = x @ weight + bias
            x = np.maximum(x, 0) if self._squashed else np.tanh(x)
        x = x @ self._layers[-1][0] + self._layers[-1][1]
        return (np.tanh(x) if self._squashed else np.clip(x, -1, 1)).astype(np.float32)


class SharedMlp(RowPolicy):
    def __init__(self, config: CellConfig, network: Mlp, level: str) -> None:
        super().__init__(config)
        self._network, self.level, self.knows = network, level, level

    def act(self, rows: np.ndarray) -> np.ndarray:
        rows, order = sort_channels(rows, self.config.num_cellular, self.level)
        return unsort_actions(self._network(rows), order)


class JointMlp(JointPolicy):
    def __init__(self, config: CellConfig, network: Mlp, level: str) -> None:
        super().__init__(config)
        self._network, self.level = network, level

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self._network(observations)
