"""The two best responses of Zhou et al., computed from a UE's observation alone."""

import numpy as np

from d2d_gym.baselines.solvers.responses import new_filling
from d2d_gym.baselines.solvers.water_filling import floor_of, water_fill
from d2d_gym.game import features
from d2d_gym.game.actions import action_for
from d2d_gym.game.features import PRESENT_LIMIT, Features, amount_of, limit_of, quality_of
from d2d_gym.game.queues import with_backlog
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.traffic import BACKLOG, TIME_LEFT
from d2d_gym.policies.policy import ObservationPolicy
from d2d_gym.support.jit import kernel, no_alloc, over_batch


@over_batch
@no_alloc
def _read_ues(
    start: int, stop: int, by_role: np.ndarray, channels: int, observations: np.ndarray, ues: np.ndarray
) -> None:
    for m in range(start, stop):
        scalars = observations[m, features.SCALARS_FROM * channels :]
        ues[m] = by_role[1 if scalars[features.IS_CELLULAR] > 0.5 else 0]
        ues[m].max_power_w = ues[m].full_power_w = limit_of(np.float64(scalars[features.LIMIT]))
        ues[m].min_rate = amount_of(np.float64(scalars[features.MIN_RATE]))


@over_batch
@kernel
def _respond_to_observations(
    start: int, stop: int, ues: np.ndarray, for_ee: bool, observations: np.ndarray, actions: np.ndarray
) -> None:
    channels = actions.shape[1]
    filling = new_filling(channels)
    for m in range(start, stop):
        qualities = observations[m, features.QUALITY * channels :]
        usable = observations[m, features.USABLE * channels :]
        for k in range(channels):
            filling.floors_w[k] = floor_of(
                ues[m].full_power_w, quality_of(np.float64(qualities[k]), usable[k])
            )
        water_fill(filling, ues[m], for_ee, 0.0)
        for k in range(channels):
            actions[m, k] = action_for(filling.powers_w[k] / ues[m].full_power_w)


class Dinkelbach(ObservationPolicy):
    """The EE best response to the last measured interference, under the UE's current constraints."""

    _for_ee = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._by_role = self.network.ues[[0, -1]]  # the pairs come first

    def _ues(self, obs: Features) -> np.ndarray:
        """Return a UE record for each observation, with its role's hardware and its observed constraints."""
        observations = np.ascontiguousarray(obs.rows, np.float32)
        ues = np.empty(len(obs.rows), self._by_role.dtype)
        _read_ues(len(observations), 40, self._by_role, obs.channels, observations, ues)
        if PRESENT_LIMIT in obs.of_parts:
            ues = ues.copy()
            ues["max_power_w"] *= obs.of(PRESENT_LIMIT)
        return with_backlog(ues, obs.of(BACKLOG), obs.of(TIME_LEFT)) if BACKLOG in obs.of_parts else ues

    def act(self, observations: np.ndarray) -> np.ndarray:
        observations = np.ascontiguousarray(observations, np.float32)
        channels = len(self.network.links)
        ues = self._ues(self.read(observations))
        actions = np.empty((len(observations), channels), np.float32)
        _respond_to_observations(len(observations), 60 * channels, ues, self._for_ee, observations, actions)
        return actions

    def answer(self, observations: np.ndarray) -> np.ndarray:
        # `action_for` gives only valid actions, so they need no check.
        return self.act(observations.reshape(-1, observations.shape[-1])).reshape(
            observations.shape[:-1] + self.actions.ue_shape
        )


class SpectralEfficient(Dinkelbach):
    """Water-filling at the full power limit, which maximises the rate."""

    _for_ee = False
