"""On/off link scheduling for scenarios without cellular UEs: FlashLinQ, ITLinQ and FPLinQ.

Each channel is scheduled separately. An active link transmits the fraction `power` of its power limit, split
evenly over the channels.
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
    """A policy that switches links on or off, using the CSI of all links."""

    knows = "global"
    ranges: ClassVar[Mapping[str, SearchRange]] = _POWER

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        if scenario.config.num_cellular:
            raise MismatchError(
                "This policy only switches pairs on and off, and does not support cellular UEs. Use "
                "--env D2DAdHoc-v1, or --set num_cellular=0."
            )
        self.settings = settings

    def schedule(self, snr: np.ndarray) -> np.ndarray:
        """Return which links are on (M, L), given the SNR (M, L, L) of each transmitter at each receiver."""
        raise NotImplementedError

    def solve(self, gains: np.ndarray) -> np.ndarray:
        on_w = self.settings["power"] * self.network.even_split_w
        snr = gains * (on_w / self.network.noise_w)[..., None]
        return on_w * self.schedule(snr.reshape(-1, *snr.shape[-2:])).reshape(snr.shape[:-1])


class _ByPriority(Scheduler):
    """Visits the links strongest first, and switches on each one that is compatible with the active links."""

    def fits(
        self, link_snr: np.ndarray, other_snrs: np.ndarray, caused: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        """Return whether a link with the SNR `link_snr` (M,) may be switched on.

        `other_snrs` holds all links' SNRs. `caused` and `received` are the interference-to-noise ratios
        (INRs) to and from those links, and are 0 for inactive links. All three have shape (M, L).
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
    """FlashLinQ (Wu et al., 2013): a link stays off if it would cause or receive too much interference.

    Each active link must keep an SIR of `tx_threshold` against the new link. The new link needs an SIR of
    `rx_threshold` against all active links together.
    """

    ranges = _POWER | dict.fromkeys(("tx_threshold", "rx_threshold"), SearchRange(10**0.9, 0.1, 1e5))

    def fits(
        self, link_snr: np.ndarray, other_snrs: np.ndarray, caused: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        protects_others = (other_snrs >= self.settings["tx_threshold"] * caused).all(axis=1)
        return protects_others & (link_snr >= self.settings["rx_threshold"] * received.sum(axis=1))


class ItLinq(_ByPriority):
    """ITLinQ (Naderializadeh and Avestimehr, 2014): no INR to or from a link may exceed `m * SNR ** eta`."""

    ranges = _POWER | {"m": SearchRange(1, 1e-5, 1e5), "eta": SearchRange(0.7, 0.1, 2)}

    def fits(
        self, link_snr: np.ndarray, other_snrs: np.ndarray, caused: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        return (
            np.maximum(caused, received).max(axis=1) <= self.settings["m"] * link_snr ** self.settings["eta"]
        )


class FpLinq(Scheduler):
    """FPLinQ (Shen and Yu, 2017): fractional programming for the sum rate of a relaxed schedule.

    A link is then switched on if it increases the quadratic transform of the sum rate.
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
            share *= share > 1e-60  # avoids subnormal numbers, which are slow
        return 2 * gain > cost
