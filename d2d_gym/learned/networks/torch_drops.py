"""A game's gains as tensors, for the learners that follow gradients through the physics."""

import numpy as np
import torch

from d2d_gym.differentiable.physics import ArrayCell, ArrayDrops, snr_per_gain
from d2d_gym.radio.network import Network


def torch_drops(network: Network, gains: np.ndarray, dtype: torch.dtype = torch.float32) -> ArrayDrops:
    """Return the drops of `gains` (B, K, L, L)."""
    scale = snr_per_gain(network)
    # Scaled and capped in float64, so that no cell overflows float32.
    snr = torch.tensor(np.minimum(gains * scale[..., None], 1e18), dtype=dtype)
    return ArrayDrops(ArrayCell(network, snr), snr, np.ones(scale.shape))
