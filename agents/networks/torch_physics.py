"""The differentiable twin of `radio.physics`, which a test holds equal to it.

Powers are shares of their UE's limit, and gains are the SNR that the whole limit would give. That keeps any
cell within the range of float32.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import network_of


class Signals(NamedTuple):
    """What powers achieve. `noise_rise`, (I + N0) / N0, and `sinr` are (B, K, L). The rest are (B, U)."""

    noise_rise: Tensor
    sinr: Tensor
    rate: Tensor
    consumed_w: Tensor
    ee: Tensor


class TorchDrops:
    """B drops of one config.

    Attributes:
        own: each link's own gain, shape (B, K, L).
        cross: the gains between links, shape (B, K, L, L), with a zero diagonal.
        threshold: on each link's interference, over the noise, shape (K, L).
    """

    def __init__(self, config: CellConfig, gains: np.ndarray, dtype: torch.dtype = torch.float32) -> None:
        ues, links, noise_w = network_of(config)
        snr = torch.tensor(np.minimum(gains * (links["max_power_w"][..., None] / noise_w), 1e18), dtype=dtype)
        self.own = snr.diagonal(dim1=-2, dim2=-1)
        self.cross = snr * (1 - torch.eye(links.shape[1], dtype=dtype))
        self.ues = ues
        self.threshold = torch.tensor(links["threshold_w"] / noise_w, dtype=dtype)
        self.max_sinr = float(ues["max_sinr"][0])
        self.owners = torch.tensor(links["owner"].copy())
        self.is_cellular = torch.tensor(links["is_cellular"].copy(), dtype=dtype)
        self.min_rate = torch.tensor(ues["min_rate"].copy(), dtype=dtype)
        self.circuit_w = torch.tensor(ues["circuit_power_w"].copy(), dtype=dtype)
        self.drain_w = torch.tensor(ues["max_power_w"] / ues["pa_efficiency"], dtype=dtype)

    def per_ue(self, per_link: Tensor) -> Tensor:
        """Sum (B, K, L, ...) over each UE's links, to (B, U, ...)."""
        totals = per_link.new_zeros(len(per_link), len(self.min_rate), *per_link.shape[3:])
        return totals.index_add(1, self.owners.ravel(), per_link.flatten(1, 2))

    def per_link(self, per_ue: Tensor) -> Tensor:
        """Give each link its UE's value: (B, U, ...) to (B, K, L, ...)."""
        return per_ue.index_select(1, self.owners.ravel()).unflatten(1, self.owners.shape)

    def noise_rise(self, shares: Tensor) -> Tensor:
        return 1 + (shares[..., None] * self.cross).sum(-2)

    def rate_of(self, sinr: Tensor) -> Tensor:
        return torch.log1p(sinr.clamp(max=self.max_sinr)) / math.log(2)

    def measure(self, shares: Tensor) -> Signals:
        noise_rise = self.noise_rise(shares)
        sinr = shares * self.own / noise_rise
        rate = self.per_ue(torch.log1p(sinr.clamp(max=self.max_sinr))) / math.log(2)
        consumed_w = self.per_ue(shares) * self.drain_w + self.circuit_w
        return Signals(noise_rise, sinr, rate, consumed_w, rate / consumed_w)


def blurred_score(rules: GameSettings, rate: Tensor, ee: Tensor, min_rate: Tensor, blur: float) -> Tensor:
    """Return UEs' terms of the score. Its jump where QoS is met is blurred over `blur` nats of rate."""
    reached = (rate + 1e-12) / min_rate.clamp(min=1e-12)
    utility = rate if rules.objective == "sum_rate" else ee.log1p() if rules.objective == "fair" else ee
    met = torch.where(min_rate > 0, torch.sigmoid(reached.log() / blur), 1)
    return torch.lerp(-rules.miss_price * (2 - reached.clamp(max=1)), utility, met)
