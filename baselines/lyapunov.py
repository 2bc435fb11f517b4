"""A rule for batteries: Lyapunov drift-plus-penalty, which prices energy by how little of it is left."""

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
    """`PriceLocal` with a price on energy, which rises linearly as the charge falls below a level.

    A UE sits out a step that would cost more than it earns. docs/long-run.md explains the settings.
    """

    _needs: ClassVar[Mapping[str, str]] = {
        "battery_j": "this policy prices energy by the charge of a battery; use D2DUnderlayHarvest-v0, or "
        "set battery_j."
    }
    ranges = PriceLocal.ranges | per_role(
        energy_price=SearchRange(200, 0.1, 1e7),
        level=SearchRange(1, 0.02, 30),
        while_harvesting=SearchRange(0.7, 0.01, 3),
        horizon=SearchRange(10, 0.3, 1e3),
        worth=SearchRange(1, 0.01, 100),
    )

    def _energy_prices(self, seen: Features) -> np.ndarray:
        """Return each UE's price in utility for each watt that it consumes, shape (M,)."""
        level = self._setting("level", seen, 1.0)
        level = level * np.where(
            (seen.of(HARVESTING) > 0.5), self._setting("while_harvesting", seen, 1.0), 1.0
        )
        # Energy that is left at the end is worth nothing.
        level = level * np.minimum(
            np.maximum(seen.of(STEPS_TO_GO), 1) / self._setting("horizon", seen, 1.0), 1
        )
        return self._setting("energy_price", seen) * np.maximum(1 - seen.of(CHARGE) / level, 0)

    def _prices(self, seen: Features) -> np.ndarray:
        return super()._prices(seen) + (self._energy_prices(seen) / self.config.pa_efficiency)[:, None]

    def _respond(self, seen: Features, quality: np.ndarray) -> np.ndarray:
        shares = super()._respond(seen, quality)
        ues = self._by_role[seen.is_cellular.astype(np.int64)].view(np.recarray)
        consumed_w = physics.consumed_power(shares.sum(axis=1) * seen.limit_w, ues)
        rate = np.log2(1 + np.minimum(shares * quality, ues.max_sinr[:, None])).sum(axis=1)
        # One row of M UEs, as they would fare by sending and in silence.
        constraints = Constraints(
            *(np.ascontiguousarray(each[None]) for each in (seen.limit_w, seen.min_rate, seen.weight))
        )
        settings = self.rules.planning_settings
        zeros = np.zeros((1, len(rate)))
        sending = ue_rewards(settings, constraints, rate[None], ratio_or(rate, consumed_w, 0.0)[None], zeros)
        silent = ue_rewards(settings, constraints, zeros, zeros, zeros)
        pays = self._setting("worth", seen) * (sending - silent)[0] > self._energy_prices(seen) * consumed_w
        return shares * pays[:, None]

    def _damped(self, seen: Features, last: np.ndarray, best: np.ndarray) -> np.ndarray:
        # A part of the way to silence, or from it, would pay for the circuits and still miss the QoS.
        switches = (last.sum(axis=1) == 0) | (best.sum(axis=1) == 0)
        return np.where(switches[:, None], best, super()._damped(seen, last, best))
