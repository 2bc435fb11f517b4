"""The paper's two best responses, played from a UE's observation alone."""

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
    start: int, stop: int, by_role: np.ndarray, channels: int, rows: np.ndarray, ues: np.ndarray
) -> None:
    for m in range(start, stop):
        scalars = rows[m, features.SCALARS_FROM * channels :]
        ues[m] = by_role[1 if scalars[features.IS_CELLULAR] > 0.5 else 0]
        ues[m].max_power_w = ues[m].full_power_w = limit_of(np.float64(scalars[features.LIMIT]))
        ues[m].min_rate = amount_of(np.float64(scalars[features.MIN_RATE]))


@over_batch
@kernel
def _respond_rows(
    start: int, stop: int, ues: np.ndarray, for_ee: bool, rows: np.ndarray, actions: np.ndarray
) -> None:
    channels = actions.shape[1]
    own = new_filling(channels)
    for m in range(start, stop):
        qualities = rows[m, features.QUALITY * channels :]
        usable = rows[m, features.USABLE * channels :]
        for k in range(channels):
            own.floors_w[k] = floor_of(ues[m].full_power_w, quality_of(np.float64(qualities[k]), usable[k]))
        water_fill(own, ues[m], for_ee, 0.0)
        for k in range(channels):
            actions[m, k] = action_for(own.powers_w[k] / ues[m].full_power_w)


class Dinkelbach(ObservationPolicy):
    """The EE best response to the interference that the UE last measured. It respects the present terms."""

    _for_ee = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._by_role = self.network.ues[[0, -1]]  # the pairs come first

    def _ues(self, seen: Features) -> np.ndarray:
        """Return the UE of each row. A device knows its own circuits; its limits are in the row."""
        rows = np.ascontiguousarray(seen.rows, np.float32)
        ues = np.empty(len(seen.rows), self._by_role.dtype)
        _read_ues(len(rows), 40, self._by_role, seen.channels, rows, ues)
        if PRESENT_LIMIT in seen.of_parts:
            ues = ues.copy()
            ues["max_power_w"] *= seen.of(PRESENT_LIMIT)
        return with_backlog(ues, seen.of(BACKLOG), seen.of(TIME_LEFT)) if BACKLOG in seen.of_parts else ues

    def act(self, rows: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(rows, np.float32)
        channels = len(self.network.links)
        ues = self._ues(self.read(rows))
        actions = np.empty((len(rows), channels), np.float32)
        _respond_rows(len(rows), 60 * channels, ues, self._for_ee, rows, actions)
        return actions

    def answer(self, rows: np.ndarray) -> np.ndarray:
        # `action_for` gives only valid actions, so they need no check.
        return self.act(rows.reshape(-1, rows.shape[-1])).reshape(rows.shape[:-1] + self.actions.ue_shape)


class SpectralEfficient(Dinkelbach):
    """Water-filling of the whole power limit, for the highest rate."""

    _for_ee = False
