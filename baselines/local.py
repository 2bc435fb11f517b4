"""The paper's two best responses, played from a UE's observation alone."""

import numpy as np

from d2d_gym.baselines.water_filling import floor_of, respond
from d2d_gym.envs import observations
from d2d_gym.envs.actions import encode_shares
from d2d_gym.envs.policy import RowPolicy
from d2d_gym.radio.physics import MAX_POWER, MIN_RATE, cell_table
from d2d_gym.support.jit import kernel
from d2d_gym.support.threads import run_batch


@kernel
def _respond_rows(
    start: int, stop: int, table: np.ndarray, for_ee: bool, quality: np.ndarray, powers_w: np.ndarray
) -> None:
    floors_w = np.empty(quality.shape[1])
    for row in range(start, stop):
        for k in range(len(floors_w)):
            floors_w[k] = floor_of(table[row, MAX_POWER], quality[row, k])
        respond(floors_w, table[row], for_ee, 0.0, powers_w[row])


class Dinkelbach(RowPolicy):
    """The EE best response to the interference that the UE last measured."""

    _for_ee = True

    def act(self, rows: np.ndarray) -> np.ndarray:
        channels = self.config.num_cellular
        # A device knows its own circuits and amplifier; its limits are in the observation.
        is_cellular = observations.scalar(rows, channels, observations.IS_CELLULAR) > 0.5
        table = cell_table(self.config)[np.where(is_cellular, -1, 0)]
        table[:, MAX_POWER] = observations.read_limit_w(rows, channels)
        table[:, MIN_RATE] = observations.read_min_rate(rows, channels)
        quality, powers_w = observations.read_quality(rows, channels), np.empty((len(rows), channels))
        run_batch(_respond_rows, len(rows), 30 * channels, table, self._for_ee, quality, powers_w)
        return encode_shares(powers_w / table[:, MAX_POWER, None])


class SpectralEfficient(Dinkelbach):
    """Water-filling of the whole power limit, for the highest rate."""

    _for_ee = False
