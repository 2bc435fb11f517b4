"""Round a solver's exact powers to ones that an action can ask for.

An action rounds a power below its range up. That can cost another UE its QoS, or break a threshold.
"""

import numpy as np

from d2d_gym.game.actions import decode, encode
from d2d_gym.radio.measurement import interference_at_receivers, qos_met, within_threshold
from d2d_gym.radio.network import Network


def _as_played(network: Network, powers_w: np.ndarray) -> np.ndarray:
    return decode(network, encode(network, powers_w))


def _under_thresholds(network: Network, gains: np.ndarray, powers_w: np.ndarray) -> np.ndarray:
    """Keep on as many links as fit at their least power, and share out what room they leave."""
    least_w = _as_played(network, 1e-30 * network.links["max_power_w"] * (powers_w > 0))
    powers_w = np.maximum(powers_w, least_w)
    for k, r in np.argwhere(network.links["threshold_w"] < np.inf):
        reach = gains[:, k, :, r] * (np.arange(gains.shape[-1]) != r)
        limit_w = network.links["threshold_w"][k, r]
        least = least_w[:, k] * reach
        order = least.argsort(axis=1)
        fits_in_order = np.take_along_axis(least, order, 1).cumsum(axis=1) <= limit_w
        fits = np.take_along_axis(fits_in_order, order.argsort(axis=1), 1)
        above_w = (powers_w[:, k] - least_w[:, k]) * fits
        room = (limit_w - (least * fits).sum(axis=1)) / np.maximum((above_w * reach).sum(axis=1), 1e-300)
        powers_w[:, k] = least_w[:, k] * fits + above_w * np.where(reach > 0, room.clip(0, 1)[:, None], 1)
    return powers_w


def _roundings(network: Network, exact_w: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the powers as they are, and without their faint side channels; and which are below the range."""
    raised = _as_played(network, exact_w) > 1.001 * exact_w
    main_w = network.by_ue(exact_w).max(axis=-1)[:, network.links["owner"]]
    return [exact_w, exact_w * ~(raised & (exact_w < main_w))], raised


def action_roundings(network: Network, exact_w: np.ndarray) -> list[np.ndarray]:
    """Return powers that actions can send, by each way of rounding `exact_w` (B, K, L)."""
    return [_as_played(network, powers_w) for powers_w in _roundings(network, exact_w)[0]]


def feasible_rounding(network: Network, gains: np.ndarray, exact_w: np.ndarray) -> np.ndarray:
    """Return the first rounding of `exact_w` (B, K, L) that keeps the thresholds and serves the most UEs."""
    options_w, raised = _roundings(network, exact_w)
    if (network.links["threshold_w"] < np.inf).any():
        options_w += [exact_w * ~(raised & ~network.links["is_cellular"])]
        options_w += [_under_thresholds(network, gains, options_w[1])]
    played_w = [_as_played(network, powers_w) for powers_w in options_w]
    kept = [within_threshold(network, interference_at_receivers(gains, p)).all(axis=(1, 2)) for p in played_w]
    grades = (1 + np.array([qos_met(network, gains, p).sum(axis=1) for p in played_w])) * kept
    return np.stack(options_w)[np.argmax(grades, axis=0), np.arange(len(gains))]
