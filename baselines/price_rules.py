"""Best responses to a price per watt (Saraydar, Mandayam and Goodman, 2002), for any objective."""

import numpy as np

from d2d_gym.baselines.priced_response import Polite
from d2d_gym.baselines.search_range import SearchRange, per_role
from d2d_gym.game.features import Features


class PriceLocal(Polite):
    """A UE maximises its utility less a price for each watt, under its QoS and its limit.

    Each role has its own settings. docs/baselines.md explains the main ones. The others are:

    - `step_down` and `step_if_missed`, factors on `step` when it lowers its power, or misses its QoS.
    - `first_noise_rise`, the interference that it expects in its first move, which it makes in full.
    - `first_price` and `first_margin`, a factor on the price, and the margin, in that move.
    - `stay`, on a menu, the share by which it overrates its present channel.
    """

    ranges = per_role(
        price=SearchRange(1e4, 1e-4, 1e8),
        per_noise_rise=SearchRange(1, 0.01, 100),
        per_snr=SearchRange(1, 0.01, 100),
        margin=SearchRange(0.1, 1e-3, 100),
        give_up=SearchRange(1, 1e-3, 100),
        step=SearchRange(0.7, 0.05, 1),
        first_price=SearchRange(1, 0.01, 1000),
        first_margin=SearchRange(0.3, 1e-3, 100),
        first_noise_rise=SearchRange(10, 0.5, 1e4),
        step_down=SearchRange(1, 0.05, 20),
        step_if_missed=SearchRange(2, 0.05, 20),
        stay=SearchRange(0.03, 1e-3, 1, "menu"),
    )
    _untuned_tax = 0.0

    def _is_first(self, seen: Features) -> np.ndarray:
        """Whether each UE has neither sent nor heard anything, as before its first move."""
        return (seen.noise_rise < 1 + 1e-9).all(axis=1) & (seen.rate == 0)

    def _margins(self, seen: Features) -> np.ndarray:
        return np.where(self._is_first(seen), self._setting("first_margin", seen), super()._margins(seen))

    def _quality(self, seen: Features) -> np.ndarray:
        return (
            seen.quality
            / np.where(self._is_first(seen), self._setting("first_noise_rise", seen), 1.0)[:, None]
        )

    def _steps(self, seen: Features, falls: np.ndarray) -> np.ndarray:
        missed = np.where(seen.rate < 0.999 * seen.min_rate, self._setting("step_if_missed", seen), 1.0)
        down = np.where(falls, self._setting("step_down", seen)[:, None], 1.0)
        step = (self._setting("step", seen) * missed)[:, None] * down
        return np.where(self._is_first(seen)[:, None], 1.0, np.minimum(step, 1.0))

    def _prices(self, seen: Features) -> np.ndarray:
        first = np.where(self._is_first(seen), self._setting("first_price", seen), 1.0)
        by_rise, by_snr = (
            np.log10(self._setting(name, seen))[:, None] for name in ("per_noise_rise", "per_snr")
        )
        shape = seen.noise_rise**by_rise * (1e-3 * seen.snr + 1e-12) ** by_snr
        return (first * self._setting("price", seen))[:, None] * shape


class PriceNeighbours(PriceLocal):
    """The same, with `harm` times the harm that the UE's neighbours report added to the price."""

    knows = level = "neighbours"
    ranges = PriceLocal.ranges | per_role(harm=SearchRange(1, 0.01, 100))

    def _prices(self, seen: Features) -> np.ndarray:
        return super()._prices(seen) + seen.harm * (self._setting("harm", seen) / seen.limit_w)[:, None]
