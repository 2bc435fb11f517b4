"""NumPy inference for trained PPO, SAC, TD3 and DQN policies."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.game.actions import SILENT
from d2d_gym.game.features import CONTROLS, QUALITY, STEPS_TO_GO, USABLE, Features
from d2d_gym.game.game import Game
from d2d_gym.game.long_run import RATE_SO_FAR, steps_behind
from d2d_gym.game.observations import Observation
from d2d_gym.policies.policy import ObservationPolicy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.jit import no_alloc

_STEPS_PER_FEATURE = 10.0


@no_alloc
def _sort(features: np.ndarray, starts: np.ndarray, order: np.ndarray, out: np.ndarray) -> None:
    channels = order.shape[1]
    for m in range(len(features)):
        for k in range(channels):  # Insertion sort is stable, and there are few channels.
            key = (features[m, USABLE * channels + k], features[m, QUALITY * channels + k])
            slot = k
            while slot > 0:
                ahead = order[m, slot - 1]
                if (features[m, USABLE * channels + ahead], features[m, QUALITY * channels + ahead]) >= key:
                    break
                order[m, slot] = ahead
                slot = slot - 1
            order[m, slot] = k
        for start in starts:
            for k in range(channels):
                out[m, start + k] = features[m, start + order[m, k]]


def sort_channels(
    rows: np.ndarray, config: CellConfig, observation: Observation, gains_too: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Sort each UE's observation (M, F) by channel, best usable channel first. Also return the order (M, K).

    The network then learns one rule instead of one per permutation of the channels. A custom observation has
    an unknown layout, and is left unchanged. Set `gains_too` if the observations end with all gains.
    """
    rows = np.ascontiguousarray(rows)
    channels = config.num_channels
    out = rows.copy()
    order = np.tile(np.arange(channels), (len(rows), 1))
    if CONTROLS in observation.part_features:  # Controls may refer to channels by index.
        return out, order
    if observation.channel_columns:
        _sort(rows, np.array(observation.channel_columns), order, out)
    if gains_too:
        size = math.prod(config.gains_shape)
        gains = rows[:, -size:].reshape(len(rows), channels, -1)
        out[:, -size:] = np.take_along_axis(gains, order[..., None], axis=1).reshape(len(rows), -1)
    return out, order


def with_lag(rows: np.ndarray, game: Game) -> np.ndarray:
    """Replace the rate so far in observations (M, F) with the UE's lag, in place, and return them."""
    features = Features(rows, game.config.num_channels, game.observation.part_features)
    length = game.rules.episode_length
    lag = steps_behind(
        length - features.of(STEPS_TO_GO), length * features.of(RATE_SO_FAR), features.min_rate
    )
    rows[:, features.start_of(RATE_SO_FAR)] = np.clip(lag / _STEPS_PER_FEATURE, -2, 4)
    return rows


def or_silent(outputs: np.ndarray, channels: int) -> np.ndarray:
    """Return all outputs but the last as actions. A UE whose last output is negative does not transmit."""
    is_power = np.arange(outputs.shape[1] - 1) < channels
    return np.where((outputs[:, -1:] < 0) & is_power, SILENT, outputs[:, :-1])


def _tanh(x: np.ndarray) -> np.ndarray:
    """Return tanh(x) to within 1e-15. Without AVX-512, `np.tanh` takes three times as long."""
    return 1 - 2 / (1 + np.exp(2 * np.minimum(x, 20)))


class Mlp:
    """Dense layers `weight_i`, `bias_i`, with tanh for PPO and ReLU otherwise. SAC and TD3 end in a tanh."""

    def __init__(self, weights: dict[str, np.ndarray], algo: str) -> None:
        names = [(f"weight_{i}", f"bias_{i}") for i in range(len(weights) // 2)]
        # Use float64, so that an action does not depend on the batch size.
        self._layers = [(weights[w].T.astype(float), weights[b].astype(float)) for w, b in names]
        self._has_relu = algo != "ppo"
        self._squashed = algo in ("sac", "td3")
        self.inputs = len(self._layers[0][0])
        self.outputs = len(self._layers[-1][1])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        for weight, bias in self._layers[:-1]:
            x = x @ weight + bias
            x = np.maximum(x, 0) if self._has_relu else _tanh(x)
        x = x @ self._layers[-1][0] + self._layers[-1][1]
        return np.tanh(x) if self._squashed else x


class _MlpPolicy(ObservationPolicy):
    """A trained MLP policy. `trained` is a `Game` with the rules under which it was trained."""

    def __init__(self, trained: Game, network: Mlp) -> None:
        super().__init__(trained.scenario)
        self._network = network
        self._observation = trained.observation
        self.level = trained.rules.observation
        self.actions = trained.actions


class SharedMlp(_MlpPolicy):
    def __init__(self, trained: Game, network: Mlp, sorts_gains: bool, recipe: Mapping[str, Any]) -> None:
        super().__init__(trained, network)
        self.knows = trained.observation.knows
        self._sorts_gains = sorts_gains
        self._may_wait = recipe.get("may_wait")
        self._lag_of = trained if recipe.get("sees_lag") else None

    def act(self, rows: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """Add `noise` to the network's outputs, and return the most likely actions."""
        rows, order = sort_channels(rows, self.config, self._observation, self._sorts_gains)
        rows = rows if self._lag_of is None else with_lag(rows, self._lag_of)
        likeliest = self.actions.likeliest(self._network(rows) + noise, self.actions.ue_shape)
        return self.actions.unsorted(
            or_silent(likeliest, order.shape[1]) if self._may_wait else likeliest, order
        )


class StochasticMlp(SharedMlp):
    """A shared MLP that samples each UE's discrete action, as it did in training."""

    acts_independently = False

    def decide(self, game: Game) -> np.ndarray:
        observations = game.ue_observations(self.observer(game))
        shape = observations.shape[1], self._network.outputs
        uniform = game.policy_uniforms(shape)
        gumbel = -np.log(-np.log(uniform.reshape(-1, shape[1])))
        actions = self.act(observations.reshape(-1, observations.shape[-1]), gumbel)
        return self.actions.from_ues(actions.reshape(observations.shape[:2]))


class JointMlp(_MlpPolicy):
    per_ue = False
    knows = "global"

    def act(self, observations: np.ndarray) -> np.ndarray:
        return self.actions.likeliest(self._network(observations), self.actions.flat_shape)
