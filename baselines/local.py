"""The paper's two best responses, played from a UE's observation alone."""

import numpy as np

from d2d_gym.baselines.backlog import with_backlog
from d2d_gym.baselines.solvers.water_filling import Filling, floor_of, water_fill
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.policies.policy import RowPolicy
from d2d_gym.support.jit import kernel
from d2d_gym.support.threads import run_batch


@kernel
def _respond_rows(
    start: int, stop: int, ues: np.ndarray, for_ee: bool, quality: np.ndarray, powers_w: np.ndarray
) -> None:
    floors_w, sinrs = np.empty(quality.shape[1]), np.empty(quality.shape[1])
    for m in range(start, stop):
        for k in range(len(floors_w)):
            floors_w[k] = floor_of(ues[m].max_power_w, quality[m, k])
        water_fill(Filling(floors_w, powers_w[m], sinrs), ues[m], for_ee, 0.0)


class Dinkelbach(RowPolicy):
    """The EE best response to the interference that the UE last measured. It respects any backlog."""

    _for_ee = True

    def _ues(self, seen: Features) -> np.ndarray:
        """Return the UE of each row. A device knows its own circuits; its limits are in the row."""
        roles = self.network.roles
        pair = roles["d2d"][0]
        ues = self.network.ues.take(np.where(seen.is_cellular, roles.get("cellular", [pair])[0], pair))
        ues["max_power_w"], ues["min_rate"] = seen.limit_w, seen.min_rate
        return with_backlog(ues, seen.backlog_rate, seen.steps_left) if self.rules.has_queues else ues

    def act(self, rows: np.ndarray) -> np.ndarray:
        seen = Features(rows, self.config.num_channels)
        ues, powers_w = self._ues(seen), np.empty((len(rows), seen.channels))
        run_batch(_respond_rows, len(rows), 30 * seen.channels, ues, self._for_ee, seen.quality, powers_w)
        return encode_shares(powers_w / ues["max_power_w"][:, None])


class SpectralEfficient(Dinkelbach):
    """Water-filling of the whole power limit, for the highest rate."""

    _for_ee = False
