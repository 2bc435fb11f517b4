"""Convert channel gains to tensors, for the algorithms that differentiate through the physics."""

import numpy as np
import torch

from d2d_gym.differentiable.physics import ArrayCell, ArrayDrops, snr_per_gain
from d2d_gym.radio.network import Network


def torch_drops(network: Network, gains: np.ndarray, dtype: torch.dtype = torch.float32) -> ArrayDrops:
    """Return `gains` (B, K, L, L) as `ArrayDrops` backed by torch tensors."""
    scale = snr_per_gain(network)
    # Scale and cap in float64, so that extreme gains do not overflow float32.
    snr = torch.tensor(np.minimum(gains * scale[..., None], 1e18), dtype=dtype)
    return ArrayDrops(ArrayCell(network, snr), snr, np.ones(scale.shape))
