"""The differentiable twin of `radio.physics`, which a test holds equal to it.

Powers are shares of their UE's limit, and gains are the SNR that the whole limit would give. That keeps any
cell within the range of float32.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.physics import CIRCUIT_POWER, MAX_POWER, MIN_RATE, cell_table, link_owners


class Signals(NamedTuple):
    """`heard` (noise plus interference, over noise) and `sinr` are (B, K, L). The rest are (B, U)."""

    heard: Tensor
    sinr: Tensor
    rate: Tensor
    consumed_w: Tensor
    ee: Tensor


class TorchCell:
    """B drops of one config.

    Attributes:
        own: each link's own gain, shape (B, K, L).
        cross: the gains between links, shape (B, K, L, L), with a zero diagonal.
    """

    def __init__(self, config: CellConfig, gains: np.ndarray, dtype: torch.dtype = torch.float32) -> None:
        table, owners = cell_table(config), link_owners(config)
        scale = table[owners, MAX_POWER, None] / config.noise_power_w
        snr = torch.tensor(np.minimum(gains * scale, 1e18), dtype=dtype)
        self.own = snr.diagonal(dim1=-2, dim2=-1)
        self.cross = snr * (1 - torch.eye(config.num_d2d + 1, dtype=dtype))
        self.owners = torch.tensor(owners)
        self.min_rate = torch.tensor(table[:, MIN_RATE], dtype=dtype)
        self.circuit_w = torch.tensor(table[:, CIRCUIT_POWER], dtype=dtype)
        self.drain_w = torch.tensor(table[:, MAX_POWER] / config.pa_efficiency, dtype=dtype)

    def per_ue(self, per_link: Tensor) -> Tensor:
        """Sum (B, K, L, ...) over each UE's links, to (B, U, ...)."""
        return torch.cat([per_link[:, :, :-1].sum(1), per_link[:, :, -1]], 1)

    def per_link(self, per_ue: Tensor) -> Tensor:
        """Give each link its UE's value: (B, U, ...) to (B, K, L, ...)."""
        channels, links = self.owners.shape
        pairs = per_ue[:, None, : links - 1].expand(-1, channels, *[-1] * (per_ue.dim() - 1))
        return torch.cat([pairs, per_ue[:, links - 1 :, None]], 2)

    def measure(self, shares: Tensor) -> Signals:
        heard = 1 + (shares[..., None] * self.cross).sum(-2)
        sinr = shares * self.own / heard
        rate = self.per_ue(torch.log1p(sinr)) / math.log(2)
        consumed_w = self.per_ue(shares) * self.drain_w + self.circuit_w
        return Signals(heard, sinr, rate, consumed_w, rate / consumed_w)
