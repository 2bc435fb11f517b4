"""Best responses to a price per watt (Saraydar, Mandayam and Goodman, 2002), for any objective."""

import numpy as np

from d2d_gym.baselines.priced_response import Polite
from d2d_gym.baselines.search_range import SearchRange, per_role
from d2d_gym.game.features import Features


class PriceLocal(Polite):
    """A UE maximises its utility less a price for each watt, under its QoS and its limit.

    The price on a channel is `price`, times `per_noise_rise` for each 10 dB of interference over the noise,
    and times `per_snr` for each 10 dB by which the UE's SNR at its limit passes 30 dB. Before its first move
    a UE has heard nothing. It then pays `first_price` times as much, aims at `1 + first_margin` times its
    minimum rate, and is not damped. On a menu, it adds the share `stay` of its value to its present channel,
    and moves with the chance `step`, or `retry` while it misses its QoS.
    """

    ranges = per_role(
        price=SearchRange(1e4, 1e-4, 1e8),
        per_noise_rise=SearchRange(1, 0.01, 100),
        per_snr=SearchRange(1, 0.01, 100),
        margin=SearchRange(0.1, 1e-3, 100),
        give_up=SearchRange(1, 1e-3, 100),
        step=SearchRange(0.7, 0.05, 1),
        first_price=SearchRange(1, 0.01, 1000),
        first_margin=SearchRange(1, 1e-3, 100),
        stay=SearchRange(0.03, 1e-3, 1, "menu"),
        retry=SearchRange(0.7, 0.05, 1, "menu"),
    )
    _untuned_tax = 0.0

    def _is_first(self, seen: Features) -> np.ndarray:
        return (seen.noise_rise < 1 + 1e-9).all(axis=1) & (seen.rate == 0)

    def _margins(self, seen: Features) -> np.ndarray:
        return np.where(self._is_first(seen), self._setting("first_margin", seen), super()._margins(seen))

    def _steps(self, seen: Features) -> np.ndarray:
        step = super()._steps(seen)
        if len(self._menu):
            step = np.where(seen.rate < 0.999 * seen.min_rate, self._setting("retry", seen), step)
        return np.where(self._is_first(seen), 1.0, step)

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
