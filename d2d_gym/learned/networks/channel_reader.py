"""Convert the UEs' observations into the inputs of the channel network."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from d2d_gym.game.actions import DB_PER_UNIT, SILENT
from d2d_gym.game.battery import CHARGE, HARVESTING
from d2d_gym.game.features import GAIN, INTERFERENCE, PRESENT_LIMIT, STEPS_TO_GO, Features
from d2d_gym.game.long_run import RATE_SO_FAR, rate_owed
from d2d_gym.game.objectives import LEAST_RATE
from d2d_gym.game.parts import features_of, parts_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.traffic import BACKLOG, TIME_LEFT
from d2d_gym.learned.networks.channel_features import LEAST_WEIGHT, Sensed, describe, remember
from d2d_gym.radio.network import network_of

# The time constant, in steps, of the feature that signals the end of the episode.
_LAST_STEPS = 8


class Inputs(NamedTuple):
    """The input format with which a network was trained.

    Attributes:
        memory: Whether the inputs include running means of the UE's gains and interference.
        units_w: Each role's unit of power. If None, powers are fractions of each UE's limit.
    """

    memory: bool
    units_w: Mapping[str, float] | None = None

    @classmethod
    def of_run(cls, settings: Mapping[str, Any]) -> Self:
        """Return the format for a run's stored settings. A role's unit is its highest limit in training."""
        recipe, config = settings["recipe"], settings["config"]
        units_w = {role: float(np.max(config[f"max_power_{role}_w"])) for role in ("d2d", "cellular")}
        return cls(recipe["memory"], units_w if recipe["in_watts"] else None)


class Batch(NamedTuple):
    """M UEs of one role, each with C channels.

    Attributes:
        places, channels: Each UE's index among all observations, (M,), and its channel indices, (M, C).
        inputs: The network inputs, shape (C, M, F).
        enough: The action that would just meet the UE's QoS on its best channel, shape (C, M).
        shift: The offset that converts an action from the network's unit of power to the UE's limit, (M,).
    """

    role: str
    places: np.ndarray
    channels: np.ndarray
    inputs: np.ndarray
    enough: np.ndarray
    shift: np.ndarray

    def vectors_for(self, actions: np.ndarray, count: int) -> np.ndarray:
        """Expand actions (..., C, M) to all `count` channels, shape (..., M, count)."""
        by_ue = np.swapaxes(actions, -1, -2)
        if self.channels.shape[1] == count:
            return by_ue
        expanded = np.full((*by_ue.shape[:-1], count), SILENT)
        expanded[..., np.arange(len(self.places))[:, None], self.channels] = by_ue
        return expanded


class FeatureReader:
    """Computes network inputs from observations, for any number and order of channels.

    Attributes:
        may_wait: Whether staying silent can be useful in this scenario.
    """

    def __init__(self, scenario: Scenario, inputs: Inputs) -> None:
        network = network_of(scenario.config)
        self._of_parts = features_of(parts_of(scenario))
        self._count = len(network.links)
        (self._remembers, self._units_w) = inputs
        self._ues = {role: network.ues[ues[0]] for role, ues in network.agent_roles.items()}
        self._objective = scenario.rules.reward_settings.objective
        self._has_harm = scenario.rules.observation != "local"
        self._has_queues = BACKLOG in self._of_parts
        self._length = scenario.rules.episode_length
        self.may_wait = bool(self._of_parts)

    def recall(self, rows: np.ndarray, before: np.ndarray | None, steps: np.ndarray) -> np.ndarray | None:
        """Return each UE's memory (B, U, 3, K) after observing `rows` at `steps` (B,), or None without one.

        It holds the running means of the gain and interference features, and the weight of the newest step.
        """
        if not self._remembers:
            return None
        observed = Features(rows, self._count)
        weight = np.maximum(1 / (1 + steps), LEAST_WEIGHT).astype(np.float32)[:, None, None, None]
        now = np.stack([observed.block(GAIN), observed.block(INTERFERENCE)], axis=2)
        means = remember(now, None if before is None else before[:, :, :2], weight)
        return np.concatenate([means, np.broadcast_to(weight, now[:, :, :1].shape)], axis=2)

    def batches(
        self, rows: np.ndarray, memory: np.ndarray | None, links: int = 2**62, idle_too: bool = False
    ) -> Iterator[Batch]:
        """Yield the UEs in observations `rows` (..., F) that have data, by role, about `links` at a time."""
        everyone = Features(rows.reshape(-1, rows.shape[-1]), self._count, self._of_parts)
        memory = None if memory is None else memory.reshape(len(everyone.rows), -1, self._count)
        has_data = everyone.of(TIME_LEFT) > 0 if self._has_queues and not idle_too else True
        for role, ue in self._ues.items():
            role_indices = np.flatnonzero((everyone.is_cellular == ue.is_cellular) & has_data)
            size = max(1, links // int(ue.end_channel - ue.first_channel))
            for indices in (
                role_indices[first : first + size] for first in range(0, len(role_indices), size)
            ):
                observed = everyone._replace(rows=everyone.rows[indices])
                channels = np.nonzero(observed.usable)[1].reshape(len(indices), -1)
                sensed = self._sense(observed, role, channels, None if memory is None else memory[indices])
                features, enough = describe(sensed, self._objective, np)
                inputs = np.empty((len(features), *enough.shape), np.float32)
                for plane, feature in zip(inputs, features, strict=True):
                    plane[:] = feature
                shift = 10 / DB_PER_UNIT * np.log10(sensed.unit_w / observed.limit_w)
                arrays = np.moveaxis(inputs, 0, -1), enough.astype(np.float32), shift.astype(np.float32)
                yield Batch(role, indices, channels, *arrays)

    def _sense(
        self, observed: Features, role: str, channels: np.ndarray, memory: np.ndarray | None
    ) -> Sensed:
        def on_channels(block: np.ndarray) -> np.ndarray:
            everywhere = channels.shape == block.shape
            return np.ascontiguousarray((block if everywhere else np.take_along_axis(block, channels, 1)).T)

        unit_w = self._units_w[role] if self._units_w else observed.limit_w
        headroom = observed.limit_w / unit_w
        changes = tuple[np.ndarray, ...]()
        if memory is not None:
            gain, interference, weight = map(on_channels, np.moveaxis(memory, 1, 0))
            changes = (
                2 * (on_channels(observed.block(GAIN)) - gain),
                2 * (on_channels(observed.block(INTERFERENCE)) - interference),
                weight,
            )
        return Sensed(
            self._ues[role],
            unit_w,
            headroom if self._units_w else None,
            quality=on_channels(observed.quality) / headroom,
            noise_rise=on_channels(observed.noise_rise),
            shares=on_channels(observed.shares) * headroom,
            rate=observed.rate,
            wanted=self._required_rate(observed),
            harm=on_channels(observed.harm) / headroom if self._has_harm else None,
            steps_left=observed.of(TIME_LEFT) if self._has_queues else None,
            changes=changes,
            affordable=observed.of(PRESENT_LIMIT) * headroom if CHARGE in self._of_parts else None,
            of_parts=tuple(self._state_features(observed)),
        )

    def _required_rate(self, observed: Features) -> np.ndarray:
        if self._has_queues:
            return observed.of(BACKLOG)
        return rate_owed(observed, self._length) if RATE_SO_FAR in self._of_parts else observed.min_rate

    def _state_features(self, observed: Features) -> Iterator[np.ndarray]:
        """Yield the features of a UE's battery and of its totals in the episode. Each has shape (M,)."""
        if CHARGE in self._of_parts:
            yield 2 * observed.of(CHARGE)
            yield np.maximum(4 * observed.of(CHARGE) - 3, 0)
            yield observed.of(HARVESTING) > 0.5
            yield (observed.of(HARVESTING) > 0.5) * observed.of(CHARGE)
            yield np.exp(-observed.of(STEPS_TO_GO) / _LAST_STEPS)
        if RATE_SO_FAR in self._of_parts:
            owed = rate_owed(observed, self._length)
            elapsed = 1 - observed.of(STEPS_TO_GO) / self._length
            pace = np.log(observed.of(RATE_SO_FAR) / np.maximum(elapsed, 1 / self._length) + LEAST_RATE)
            yield from (
                owed > 0,
                np.minimum(owed, 2),
                elapsed,
                elapsed * (owed > 0),
                pace / 2,
                np.log1p(observed.rate),
            )
