"""Round a solver's exact powers to powers that an action can express.

A power below the action range is rounded up. This can put another UE in outage, or exceed an interference
threshold.
"""

import numpy as np

from d2d_gym.game.actions import decode, encode
from d2d_gym.radio.measurement import interference_at_receivers, qos_met, within_threshold
from d2d_gym.radio.network import Network


def _as_transmitted(network: Network, powers_w: np.ndarray) -> np.ndarray:
    return decode(network, encode(network, powers_w))


def _under_thresholds(network: Network, gains: np.ndarray, powers_w: np.ndarray) -> np.ndarray:
    """Keep as many links on as the thresholds allow at minimum power, and share the remaining margin."""
    least_w = _as_transmitted(network, 1e-30 * network.links["max_power_w"] * (powers_w > 0))
    powers_w = np.maximum(powers_w, least_w)
    for k, r in np.argwhere(network.links["threshold_w"] < np.inf):
        cross_gains = gains[:, k, :, r] * (np.arange(gains.shape[-1]) != r)
        limit_w = network.links["threshold_w"][k, r]
        least_interference_w = least_w[:, k] * cross_gains
        order = least_interference_w.argsort(axis=1)
        fits_in_order = np.take_along_axis(least_interference_w, order, 1).cumsum(axis=1) <= limit_w
        fits = np.take_along_axis(fits_in_order, order.argsort(axis=1), 1)
        above_w = (powers_w[:, k] - least_w[:, k]) * fits
        scale = (limit_w - (least_interference_w * fits).sum(axis=1)) / np.maximum(
            (above_w * cross_gains).sum(axis=1), 1e-300
        )
        powers_w[:, k] = least_w[:, k] * fits + above_w * np.where(
            cross_gains > 0, scale.clip(0, 1)[:, None], 1
        )
    return powers_w


def _roundings(network: Network, exact_w: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return two candidates, and a mask of the powers that are below the action range.

    The candidates are `exact_w`, and `exact_w` without those powers, except on each UE's main channel.
    """
    raised = _as_transmitted(network, exact_w) > 1.001 * exact_w
    main_w = network.by_ue(exact_w).max(axis=-1)[:, network.links["owner"]]
    return [exact_w, exact_w * ~(raised & (exact_w < main_w))], raised


def action_roundings(network: Network, exact_w: np.ndarray) -> list[np.ndarray]:
    """Return the valid powers that result from each way of rounding `exact_w` (B, K, L)."""
    return [_as_transmitted(network, powers_w) for powers_w in _roundings(network, exact_w)[0]]


def feasible_rounding(network: Network, gains: np.ndarray, exact_w: np.ndarray) -> np.ndarray:
    """Return the first rounding of `exact_w` (B, K, L) that respects the thresholds with fewest outages."""
    options_w, raised = _roundings(network, exact_w)
    if (network.links["threshold_w"] < np.inf).any():
        options_w += [exact_w * ~(raised & ~network.links["is_cellular"])]
        options_w += [_under_thresholds(network, gains, options_w[1])]
    sent_w = [_as_transmitted(network, powers_w) for powers_w in options_w]
    kept = [within_threshold(network, interference_at_receivers(gains, p)).all(axis=(1, 2)) for p in sent_w]
    grades = (1 + np.array([qos_met(network, gains, p).sum(axis=1) for p in sent_w])) * kept
    return np.stack(options_w)[np.argmax(grades, axis=0), np.arange(len(gains))]
