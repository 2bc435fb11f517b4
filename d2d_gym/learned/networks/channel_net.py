"""The channel network: a permutation-equivariant actor for any number of channels.

Each role has one network, which is trained in torch and evaluated in NumPy. All channels share the weights,
and exchange information only through mean pooling.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from d2d_gym.game.actions import LOWEST_POWER, SILENT
from d2d_gym.game.game import Game
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.learned.networks.channel_reader import Batch, FeatureReader, Inputs
from d2d_gym.policies.policy import ObservationPolicy

# The indices of the outputs for each channel: one logit, and three values that `power_of` reads.
CHOICE, POWER, MARGIN, GIVE_UP = OUTPUTS = range(4)
FIRST_ACTION = 0.2
ACTION_PER_OUTPUT = 0.1
# The sharpness of the soft maximum, per unit of action. This value smooths it over 1 dB.
_SHARPNESS = 30.0
# The number of links per forward pass, chosen so that the activations fit in the CPU cache.
_CHUNK_LINKS = 2048


def forward(weights: Mapping[str, Any], x: Any, activation: Callable[[Any], Any]) -> Any:
    """Map features (C, M, F) to outputs (C, M, O), on arrays or on tensors."""
    x = x - weights["centre"]
    hidden = activation(x @ weights["read"] + weights["read_bias"])
    for layer in range(sum(name.startswith("pool") for name in weights)):
        pooled = hidden.mean(0) @ weights[f"pool{layer}"] + weights[f"bias{layer}"]
        hidden = hidden + activation(hidden @ weights[f"mix{layer}"] + pooled)
    return hidden @ weights["write"] + x @ weights["skip"] + weights["write_bias"]


def power_of(outputs: Any, enough: Any, xp: Any) -> Any:
    """Return actions (C, M) in the library `xp`: the soft maximum of a free power and one near `enough`.

    The second power lets a UE meet its QoS to within a fraction of a dB. The UE can also give up on its QoS.
    """
    free = FIRST_ACTION + ACTION_PER_OUTPUT * outputs[..., POWER]
    give_up = outputs[..., GIVE_UP] - 4
    for_qos = enough + 0.02 * (1 + outputs[..., MARGIN]) - 0.3 * xp.logaddexp(give_up, 0 * give_up)
    return xp.logaddexp(_SHARPNESS * free, _SHARPNESS * for_qos) / _SHARPNESS


def _silu(x: np.ndarray) -> np.ndarray:
    x *= 0.5
    out = np.tanh(x)
    out += 1
    out *= x
    return out


class Options(NamedTuple):
    """A UE's discrete choice, made in addition to its powers.

    Option 0 is silence, which only helps when the UE has a state, such as a queue or a battery. The other
    options are to transmit on all channels or, with discrete actions, on `one_channel`.
    """

    may_wait: bool
    one_channel: bool

    @classmethod
    def under(cls, rules: GameSettings, reader: FeatureReader) -> Self:
        return cls(reader.may_wait, rules.action == "discrete")

    def logits(self, outputs: Any) -> Any:
        """Return the logits of the transmit options, (1 or C, M). Option 0 has the logit `silence`."""
        return outputs[..., CHOICE] if self.one_channel else outputs[..., CHOICE].mean(0)[None]

    @property
    def silence(self) -> float:
        return -2.0 if self.may_wait else -1e9

    def actions(self, option: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Return actions (..., C, M), shaped as `powers`, for the `option` (..., M) of each UE."""
        numbers = 1 + np.arange(powers.shape[-2])[:, None] * self.one_channel
        lowest = LOWEST_POWER if any(self) else SILENT
        return np.where(option[..., None, :] == numbers, powers.clip(lowest, 1), SILENT)

    def likeliest(self, outputs: np.ndarray, batch: Batch) -> np.ndarray:
        logits = self.logits(outputs)
        option = (1 + logits.argmax(axis=0)) * (logits.max(axis=0) > self.silence)
        return self.actions(option, power_of(outputs, batch.enough, np) + batch.shift)


class ChannelPolicy(ObservationPolicy):
    """A trained channel network. `trained` holds the rules under which it was trained.

    It runs in float64 by default, so that an action does not depend on the rest of the batch.
    """

    def __init__(
        self,
        trained: Scenario,
        weights: Mapping[str, np.ndarray],
        inputs: Inputs,
        dtype: type = np.float64,
    ) -> None:
        super().__init__(trained)
        self.knows = self.level = str(trained.rules.observation)
        self.acts_independently = not inputs.memory
        self._reader = FeatureReader(trained, inputs)
        self._options = Options.under(trained.rules, self._reader)
        self._dtype = dtype
        self._weights = dict[str, dict[str, np.ndarray]]()
        for key, array in weights.items():
            role, name = key.split(".")
            self._weights.setdefault(role, {})[name] = array.astype(dtype)
        self._steps: np.ndarray | None = None
        self._before: np.ndarray | None = None
        self._memory: np.ndarray | None = None

    def act(self, rows: np.ndarray, memory: np.ndarray | None = None) -> np.ndarray:
        count = self.config.num_channels
        out = np.full((rows.size // rows.shape[-1], count), SILENT)
        for batch in self._reader.batches(rows, memory, _CHUNK_LINKS):
            outputs = forward(self._weights[batch.role], batch.inputs.astype(self._dtype, order="C"), _silu)
            out[batch.places] = batch.vectors_for(self._options.likeliest(outputs, batch), count)
        return out.reshape(*rows.shape[:-1], count)

    def decide(self, game: Game) -> np.ndarray:
        if self.acts_independently:
            return super().decide(game)
        observations = game.ue_observations(self.observer(game))
        steps = game.steps
        if self._steps is None or len(steps) != len(self._steps):
            self._before = None
        elif (steps != self._steps).any():  # Repeated calls within one step must not count that step twice.
            self._before = self._memory
        self._memory = self._reader.recall(observations, self._before, steps)
        self._steps = steps
        return self.actions.from_ues(self.act(observations, self._memory))
