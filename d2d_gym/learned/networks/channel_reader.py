"""Turns a game's observation rows into the inputs of the channel network."""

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

# About how many steps before the end a UE starts to read the clock.
_LAST_STEPS = 8


class Inputs(NamedTuple):
    """What a network was trained to read.

    Attributes:
        memory: whether a UE also reads running means of its gains and interference.
        units_w: by role, the power that it counts in. Without them, it counts in shares of each UE's limit.
    """

    memory: bool
    units_w: Mapping[str, float] | None = None

    @classmethod
    def of_run(cls, settings: Mapping[str, Any]) -> Self:
        """Return those of a run's stored settings. The units are the highest limits of its own cell."""
        recipe, cell = settings["recipe"], settings["config"]
        units_w = {role: float(np.max(cell[f"max_power_{role}_w"])) for role in ("d2d", "cellular")}
        return cls(recipe["memory"], units_w if recipe["in_watts"] else None)


class Batch(NamedTuple):
    """M UEs of one role, each with C channels.

    Attributes:
        places, channels: each UE's number among all rows, (M,), and those of its channels, (M, C).
        inputs: shape (C, M, F).
        enough: on its most worthwhile channel, the action that would just meet its QoS. Shape (C, M).
        shift: what turns an action in the network's unit of power into one in shares of the limit, (M,).
    """

    role: str
    places: np.ndarray
    channels: np.ndarray
    inputs: np.ndarray
    enough: np.ndarray
    shift: np.ndarray

    def vectors_for(self, actions: np.ndarray, count: int) -> np.ndarray:
        """Turn actions (..., C, M) into rows on all `count` channels, shape (..., M, count)."""
        own = np.swapaxes(actions, -1, -2)
        if self.channels.shape[1] == count:
            return own
        rows = np.full((*own.shape[:-1], count), SILENT)
        rows[..., np.arange(len(self.places))[:, None], self.channels] = own
        return rows


class FeatureReader:
    """A reader of a game's rows. Nothing in it depends on the number or order of the channels.

    Attributes:
        may_wait: whether silence can be worth choosing in this game.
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
        """Return each UE's memory (B, U, 3, K), if it has one, after seeing `rows` at `steps` (B,).

        It holds the running means of the gain and interference features, and the weight of the newest step.
        """
        if not self._remembers:
            return None
        seen = Features(rows, self._count)
        weight = np.maximum(1 / (1 + steps), LEAST_WEIGHT).astype(np.float32)[:, None, None, None]
        now = np.stack([seen.block(GAIN), seen.block(INTERFERENCE)], axis=2)
        means = remember(now, None if before is None else before[:, :, :2], weight)
        return np.concatenate([means, np.broadcast_to(weight, now[:, :, :1].shape)], axis=2)

    def batches(
        self, rows: np.ndarray, memory: np.ndarray | None, links: int = 2**62, idle_too: bool = False
    ) -> Iterator[Batch]:
        """Yield the UEs of `rows` (..., F) that have data to send, by role, about `links` at a time."""
        everyone = Features(rows.reshape(-1, rows.shape[-1]), self._count, self._of_parts)
        memory = None if memory is None else memory.reshape(len(everyone.rows), -1, self._count)
        busy = everyone.of(TIME_LEFT) > 0 if self._has_queues and not idle_too else True
        for role, ue in self._ues.items():
            own = np.flatnonzero((everyone.is_cellular == ue.is_cellular) & busy)
            size = max(1, links // int(ue.end_channel - ue.first_channel))
            for places in (own[first : first + size] for first in range(0, len(own), size)):
                seen = everyone._replace(rows=everyone.rows[places])
                channels = np.nonzero(seen.usable)[1].reshape(len(places), -1)
                sensed = self._sense(seen, role, channels, None if memory is None else memory[places])
                features, enough = describe(sensed, self._objective, np)
                inputs = np.empty((len(features), *enough.shape), np.float32)
                for place, feature in zip(inputs, features, strict=True):
                    place[:] = feature
                shift = 10 / DB_PER_UNIT * np.log10(sensed.unit_w / seen.limit_w)
                as_read = np.moveaxis(inputs, 0, -1), enough.astype(np.float32), shift.astype(np.float32)
                yield Batch(role, places, channels, *as_read)

    def _sense(self, seen: Features, role: str, channels: np.ndarray, memory: np.ndarray | None) -> Sensed:
        def own(block: np.ndarray) -> np.ndarray:
            everywhere = channels.shape == block.shape
            return np.ascontiguousarray((block if everywhere else np.take_along_axis(block, channels, 1)).T)

        unit_w = self._units_w[role] if self._units_w else seen.limit_w
        headroom = seen.limit_w / unit_w
        changes = tuple[np.ndarray, ...]()
        if memory is not None:
            gain, interference, weight = map(own, np.moveaxis(memory, 1, 0))
            changes = (
                2 * (own(seen.block(GAIN)) - gain),
                2 * (own(seen.block(INTERFERENCE)) - interference),
                weight,
            )
        return Sensed(
            self._ues[role],
            unit_w,
            headroom if self._units_w else None,
            quality=own(seen.quality) / headroom,
            noise_rise=own(seen.noise_rise),
            shares=own(seen.shares) * headroom,
            rate=seen.rate,
            wanted=self._wanted(seen),
            harm=own(seen.harm) / headroom if self._has_harm else None,
            steps_left=seen.of(TIME_LEFT) if self._has_queues else None,
            changes=changes,
            affordable=seen.of(PRESENT_LIMIT) * headroom if CHARGE in self._of_parts else None,
            of_parts=tuple(self._state_features(seen)),
        )

    def _wanted(self, seen: Features) -> np.ndarray:
        if self._has_queues:
            return seen.of(BACKLOG)
        return rate_owed(seen, self._length) if RATE_SO_FAR in self._of_parts else seen.min_rate

    def _state_features(self, seen: Features) -> Iterator[np.ndarray]:
        """Yield what a UE knows of its battery, and of its totals in the episode. Each has shape (M,)."""
        if CHARGE in self._of_parts:
            yield 2 * seen.of(CHARGE)
            yield np.maximum(4 * seen.of(CHARGE) - 3, 0)
            yield seen.of(HARVESTING) > 0.5
            yield (seen.of(HARVESTING) > 0.5) * seen.of(CHARGE)
            yield np.exp(-seen.of(STEPS_TO_GO) / _LAST_STEPS)
        if RATE_SO_FAR in self._of_parts:
            owed = rate_owed(seen, self._length)
            gone = 1 - seen.of(STEPS_TO_GO) / self._length
            pace = np.log(seen.of(RATE_SO_FAR) / np.maximum(gone, 1 / self._length) + LEAST_RATE)
            yield from (owed > 0, np.minimum(owed, 2), gone, gone * (owed > 0), pace / 2, np.log1p(seen.rate))
