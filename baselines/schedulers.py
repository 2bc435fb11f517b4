"""On/off link scheduling for pairs alone: FlashLinQ, ITLinQ and FPLinQ.

Each channel is scheduled by itself. A link that is on sends the share `power` of its limit, split evenly over
the channels.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from d2d_gym.baselines.search_range import SearchRange
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.policy import GainsPolicy, MismatchError

_POWER = {"power": SearchRange(0.01, 1e-6, 1)}
_FP_ROUNDS = 100


class Scheduler(GainsPolicy):
    """A policy that switches links on or off, from the known gains."""

    knows = "global"
    ranges: ClassVar[Mapping[str, SearchRange]] = _POWER

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        if scenario.config.num_cellular:
            raise MismatchError(
                "this policy switches pairs on and off, and knows nothing of cellular UEs; use "
                "--env D2DAdHoc-v1, or --set num_cellular=0."
            )
        self.settings = settings

    def schedule(self, snr: np.ndarray) -> np.ndarray:
        """Return which links are on, (M, L), for what each would bring to each receiver over the noise."""
        raise NotImplementedError

    def solve(self, gains: np.ndarray) -> np.ndarray:
        on_w = self.settings["power"] * self.network.even_split_w
        snr = gains * (on_w / self.network.noise_w)[..., None]
        return on_w * self.schedule(snr.reshape(-1, *snr.shape[-2:])).reshape(snr.shape[:-1])


class _ByPriority(Scheduler):
    """Takes the links strongest first, and adds each that is compatible with those that are already on."""

    def fits(
        self, own: np.ndarray, others: np.ndarray, caused: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        """Whether a link of SNR `own` (M,) may join. The others' SNRs, and the INRs each way, are (M, L).

        The INRs are 0 for links that are not on.
        """
        raise NotImplementedError

    def schedule(self, snr: np.ndarray) -> np.ndarray:
        direct = np.diagonal(snr, axis1=1, axis2=2)
        drops = np.arange(len(snr))
        on = np.zeros(direct.shape, bool)
        for link in np.argsort(-direct, axis=1, kind="stable").T:
            inrs = snr[drops, link] * on, snr[drops, :, link] * on
            on[drops, link] = self.fits(direct[drops, link], direct, *inrs) | ~on.any(axis=1)
        return on


class FlashLinq(_ByPriority):
    """FlashLinQ (Wu et al., 2013): a link yields if it would hurt one that is on, or be hurt by all of them.

    It must leave each link that is on an SIR of `tx_threshold`, and itself keep one of `rx_threshold`.
    """

    ranges = _POWER | dict.fromkeys(("tx_threshold", "rx_threshold"), SearchRange(10**0.9, 0.1, 1e5))

    def fits(
        self, own: np.ndarray, others: np.ndarray, caused: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        spares_them = (others >= self.settings["tx_threshold"] * caused).all(axis=1)
        return spares_them & (own >= self.settings["rx_threshold"] * received.sum(axis=1))


class ItLinq(_ByPriority):
    """ITLinQ (Naderializadeh and Avestimehr, 2014): no INR to or from a link may pass `m * SNR ** eta`."""

    ranges = _POWER | {"m": SearchRange(1, 1e-5, 1e5), "eta": SearchRange(0.7, 0.1, 2)}

    def fits(
        self, own: np.ndarray, others: np.ndarray, caused: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        return np.maximum(caused, received).max(axis=1) <= self.settings["m"] * own ** self.settings["eta"]


class FpLinq(Scheduler):
    """FPLinQ (Shen and Yu, 2017): fractional programming for the sum rate of a relaxed schedule.

    A link is then on if that adds to the quadratic transform of the sum rate.
    """

    def schedule(self, snr: np.ndarray) -> np.ndarray:
        direct = np.diagonal(snr, axis1=1, axis2=2)
        cross = snr * ~np.eye(snr.shape[-1], dtype=bool)
        share = np.ones(direct.shape)
        for _ in range(_FP_ROUNDS):
            noise_rise = 1 + (share[:, None] @ cross)[:, 0]
            weighted = (1 + share * direct / noise_rise) * direct
            y = np.sqrt(weighted * share) / (noise_rise + share * direct)
            gain = y * np.sqrt(weighted)
            cost = (snr @ (y**2)[..., None])[..., 0]
            share = np.minimum(gain / np.maximum(cost, 1e-300), 1) ** 2
            share *= share > 1e-60  # else it ends in subnormal numbers, which are slow
        return 2 * gain > cost
