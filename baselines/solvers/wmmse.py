"""Sum-rate maximisation by weighted MMSE, with each UE's limit shared by its channels. It ignores QoS."""

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import VERIFIED
from d2d_gym.radio.measurement import measure
from d2d_gym.radio.network import network_of

_NEWTON_STEPS = 12


def solve_wmmse(config: CellConfig, gains: np.ndarray, rounds: int = 100) -> np.ndarray:
    """Return powers (B, K, L) in watts for gains (B, K, L, L), starting from an even split of each limit."""
    network = network_of(config)
    owners, limits_w = network.links["owner"], config.max_powers_w
    direct = np.diagonal(gains, axis1=-2, axis2=-1)
    powers_w = np.broadcast_to(network.even_split_w, direct.shape)
    for _ in range(rounds):
        now = measure(config, gains, powers_w, **VERIFIED)
        interference_noise_w = now.interference_w + config.noise_power_w
        # With the MMSE receiver u and weight w = 1 + SINR, the best amplitude is pull / (push + mu).
        pull = np.sqrt(powers_w) * direct / interference_noise_w
        push = np.einsum("bktr,bkr->bkt", gains, now.sinr / (interference_noise_w * (1 + now.sinr))) + 1e-100
        # mu is the price of the limit. Newton's steps on 1 / sqrt(total power) approach it from below.
        alone = np.maximum(pull / np.sqrt(limits_w[owners]) - push, 0)
        mu = network.by_ue(alone).max(axis=-1)
        for _ in range(_NEWTON_STEPS):
            price = push + mu[:, owners]
            powers_w = (pull / price) ** 2
            total_w = network.by_ue(powers_w).sum(axis=-1)
            excess = np.maximum(np.sqrt(total_w / limits_w) - 1, 0)
            if excess.max() < 1e-12:
                break
            mu += excess * total_w / (network.by_ue(powers_w / price).sum(axis=-1) + 1e-300)
        # Abandoned links decay without end; below this they are silent.
        powers_w = np.where(powers_w * gains.max(axis=-1) > 1e-12 * config.noise_power_w, powers_w, 0)
    return powers_w
