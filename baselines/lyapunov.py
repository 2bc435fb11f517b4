"""A Lyapunov drift-plus-penalty baseline for batteries. Energy costs more as the charge falls."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from d2d_gym.baselines.price_rules import PriceLocal
from d2d_gym.baselines.search_range import SearchRange, per_role
from d2d_gym.game.battery import CHARGE, HARVESTING
from d2d_gym.game.features import STEPS_TO_GO, Features
from d2d_gym.game.objectives import Constraints, ue_rewards
from d2d_gym.radio import physics
from d2d_gym.radio.arrays import ratio_or


class Lyapunov(PriceLocal):
    """`PriceLocal` with a price on energy, which rises linearly as the charge falls below `level`.

    A UE stays silent if the energy costs more than it would earn. docs/long-run.md explains the settings.
    """

    _needs: ClassVar[Mapping[str, str]] = {
        "battery_j": "This policy prices energy by the battery's charge, but the UEs have no batteries. "
        "Use D2DUnderlayHarvest-v0, or set battery_j."
    }
    ranges = PriceLocal.ranges | per_role(
        energy_price=SearchRange(200, 0.1, 1e7),
        level=SearchRange(1, 0.02, 30),
        while_harvesting=SearchRange(0.7, 0.01, 3),
        horizon=SearchRange(10, 0.3, 1e3),
        worth=SearchRange(1, 0.01, 100),
    )

    def _energy_prices(self, obs: Features) -> np.ndarray:
        """Return each UE's price in utility for each watt that it consumes, shape (M,)."""
        level = self._setting("level", obs, 1.0)
        level = level * np.where((obs.of(HARVESTING) > 0.5), self._setting("while_harvesting", obs, 1.0), 1.0)
        # Energy that is left at the end of the episode is worth nothing.
        level = level * np.minimum(np.maximum(obs.of(STEPS_TO_GO), 1) / self._setting("horizon", obs, 1.0), 1)
        return self._setting("energy_price", obs) * np.maximum(1 - obs.of(CHARGE) / level, 0)

    def _prices(self, obs: Features) -> np.ndarray:
        return super()._prices(obs) + (self._energy_prices(obs) / self.config.pa_efficiency)[:, None]

    def _respond(self, obs: Features, quality: np.ndarray) -> np.ndarray:
        shares = super()._respond(obs, quality)
        ues = self._by_role[obs.is_cellular.astype(np.int64)].view(np.recarray)
        consumed_w = physics.consumed_power(shares.sum(axis=1) * obs.limit_w, ues)
        rate = np.log2(1 + np.minimum(shares * quality, ues.max_sinr[:, None])).sum(axis=1)
        # Treat the M UEs as one environment, and compare their rewards with and without transmitting.
        constraints = Constraints(
            *(np.ascontiguousarray(each[None]) for each in (obs.limit_w, obs.min_rate, obs.weight))
        )
        settings = self.rules.planning_settings
        zeros = np.zeros((1, len(rate)))
        reward_on = ue_rewards(
            settings, constraints, rate[None], ratio_or(rate, consumed_w, 0.0)[None], zeros
        )
        reward_off = ue_rewards(settings, constraints, zeros, zeros, zeros)
        is_worthwhile = (
            self._setting("worth", obs) * (reward_on - reward_off)[0] > self._energy_prices(obs) * consumed_w
        )
        return shares * is_worthwhile[:, None]

    def _damped(self, obs: Features, last: np.ndarray, best: np.ndarray) -> np.ndarray:
        # Switching on or off is not damped: a partial step would use circuit power and still miss the QoS.
        switches = (last.sum(axis=1) == 0) | (best.sum(axis=1) == 0)
        return np.where(switches[:, None], best, super()._damped(obs, last, best))
