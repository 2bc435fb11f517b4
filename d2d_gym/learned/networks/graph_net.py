"""A graph network on (channel, link) nodes, equivariant in UEs and channels."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2d_gym.differentiable.physics import ArrayDrops
from d2d_gym.game.actions import DB_PER_UNIT
from d2d_gym.game.scenario import Scenario
from d2d_gym.learned.networks.torch_drops import torch_drops
from d2d_gym.policies.policy import GainsPolicy

_FEATURES = 12
# The log of the lowest power that an action can request, as a fraction of the limit.
_LOG_FLOOR = -2 * DB_PER_UNIT / 10 * math.log(10)
_TINY = 1e-12
_MIN_SLOPE = 0.12


def _log(x: Tensor) -> Tensor:
    return torch.log(x + _TINY)


def _shares(drops: ArrayDrops, log_shares: Tensor) -> Tensor:
    """Return the powers as fractions of the limit, within the action range and each UE's power limit."""
    shares = torch.exp(log_shares) + math.exp(_LOG_FLOOR)
    return shares / drops.cell.excess(shares)


@torch.no_grad()
def _describe(drops: ArrayDrops, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return node features (B, K, L, F) and edge weights (B, K, L, L).

    Edge (t, r) is transmitter t's share of the interference plus noise at receiver r. All values are ratios,
    so they have the same meaning in a scenario of any size.
    """
    cell = drops.cell
    signals = drops.measure(shares)
    consumed_w, rate, ee = map(cell.per_link, (signals.consumed_w, signals.rate, signals.ee))
    edges = shares[..., None] * drops.cross / signals.noise_rise[..., None, :]
    # Derivatives with respect to log power: the rate gained, the energy cost, and the harm to other UEs.
    slope = signals.sinr / (1 + signals.sinr) / math.log(2)
    benefit = slope / consumed_w
    cost = ee * shares * cell.drain_w[cell.owners] / consumed_w
    harm = (edges * benefit[..., None, :]).sum(-1)
    relative_harm = (edges * (slope / (rate + _TINY))[..., None, :]).sum(-1)
    features = [
        cell.constant(cell.network.links["is_cellular"]).expand_as(shares),
        _log(drops.direct_snr / signals.noise_rise) / 4 - 1,
        _log(signals.noise_rise) / 2,
        _log(shares) / 3 + 2,
        _log(signals.sinr) / 3,
        _log(ee) / 2 - 2,
        (_log(rate) - _log(cell.min_rate[cell.owners])).clamp(-4, 4) / 2,
        torch.tanh(2 * (rate / (cell.min_rate[cell.owners] + _TINY) - 1)),
        (_log(benefit) - _log(cost + harm)).clamp(-6, 6),
        (_log(harm) - _log(cost)).clamp(-9, 9) / 3,
        (_log(slope / (rate + _TINY)) - _log(cost / (ee + _TINY) + relative_harm)).clamp(-6, 6),
        cell.per_link(1 - cell.circuit_w / signals.consumed_w) * 4 - 1,
    ]
    return torch.stack(features, -1), edges


class _BelowLimit(torch.autograd.Function):
    """A smooth min(x, 0), which keeps a log power share below the limit.

    The true slope vanishes far above the limit, so a network that first learns full power would stay there.
    Gradients that lower the power therefore keep a minimum slope.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return -nn.functional.softplus(-x, beta=2)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        slope = torch.sigmoid(-2 * ctx.saved_tensors[0])
        return gradient * torch.where(gradient > 0, slope.clamp(min=_MIN_SLOPE), slope)


class _Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.read = nn.Linear(width + _FEATURES, width)
        self.mix = nn.Linear(4 * width, width)
        self.nudge = nn.Linear(width, 1)
        nn.init.zeros_(self.nudge.weight)
        nn.init.zeros_(self.nudge.bias)

    def forward(self, drops: ArrayDrops, hidden: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        cell = drops.cell
        features, edges = _describe(drops, shares)
        nodes = nn.functional.silu(self.read(torch.cat([hidden, features], -1)))
        weights = (shares / cell.per_link(cell.per_ue(shares))).detach()
        same_ue = cell.per_link(cell.per_ue(nodes.movedim(-1, 0) * weights)).movedim(0, -1)
        victims = edges @ nodes / edges.sum(-1, keepdim=True).clamp(min=1)
        interferers = edges.transpose(-1, -2) @ nodes
        hidden = nn.functional.silu(self.mix(torch.cat([nodes, same_ue, victims, interferers], -1)))
        return hidden, self.nudge(hidden)[..., 0]


class Draft(NamedTuple):
    """The result of one pass: `log_shares` (B, K, L), and the nodes' `hidden` state (B, K, L, width)."""

    log_shares: Tensor
    hidden: Tensor

    def shares(self, drops: ArrayDrops) -> Tensor:
        return _shares(drops, self.log_shares)

    def carried(self) -> "Draft":
        """Return the input of the next pass, detached, and bounded so that a silent link can recover."""
        return Draft(self.log_shares.detach().clamp(min=_LOG_FLOOR), torch.tanh(self.hidden.detach()))


class GraphNet(nn.Module):
    """A network in which each layer measures the current powers, passes messages and refines the powers."""

    def __init__(self, layers: int, width: int) -> None:
        super().__init__()
        self.width = width
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))

    def refine(self, drops: ArrayDrops, draft: Draft | None) -> Draft:
        """Make one pass through the layers, starting from `draft` or else from a low, uniform power."""
        if draft is None:
            links_per_ue = drops.cell.per_link(drops.cell.per_ue(torch.ones_like(drops.direct_snr)))
            hidden = drops.direct_snr.new_zeros(*drops.direct_snr.shape, self.width)
            draft = Draft(math.log(0.01) - torch.log(links_per_ue), hidden)
        log_shares, hidden = draft
        for layer in self.layers:
            hidden, nudge = layer(drops, hidden, _shares(drops, log_shares))
            log_shares = _BelowLimit.apply(log_shares + nudge)
        return Draft(log_shares, hidden)

    def forward(self, drops: ArrayDrops, passes: int = 1) -> Tensor:
        """Return the powers as shares of their limits, shape (B, K, L)."""
        draft = self.refine(drops, None)
        for _ in range(passes - 1):
            draft = self.refine(drops, draft.carried())
        return draft.shares(drops)


class GraphPolicy(GainsPolicy):
    knows = "global"
    note = "model-based, and sees all gains"

    def __init__(self, scenario: Scenario, recipe: dict[str, Any], weights: dict[str, np.ndarray]) -> None:
        super().__init__(scenario)
        with torch.device("meta"):  # Skip the random initialisation, which uses the global generator.
            self._network = GraphNet(recipe["layers"], recipe["width"])
        self._passes = recipe["passes"]
        # Use float64, so that an action does not depend on the rest of the batch.
        tensors = {name: torch.tensor(array).double() for name, array in weights.items()}
        self._network.load_state_dict(tensors, assign=True)

    @torch.no_grad()
    def solve(self, gains: np.ndarray) -> np.ndarray:
        drops = torch_drops(self.network, gains, torch.float64)
        return self._network(drops, self._passes).numpy() * self.network.links["max_power_w"]
