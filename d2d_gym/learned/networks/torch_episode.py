"""Run episodes of the channel network in torch, so that gradients flow back through the steps."""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2d_gym.differentiable.physics import ArrayDrops, Signals
from d2d_gym.game.actions import DB_PER_UNIT, SILENT
from d2d_gym.game.game import Game
from d2d_gym.game.objectives import rate_per_utility
from d2d_gym.learned.networks import channel_net as net
from d2d_gym.learned.networks.channel_features import LEAST_WEIGHT, Sensed, bels, describe, remember
from d2d_gym.learned.networks.channel_reader import Inputs
from d2d_gym.learned.networks.torch_drops import torch_drops
from d2d_gym.radio.physics import LOG2_E

_BELS_PER_UNIT = DB_PER_UNIT / 10
# Channel logits are multiplied by this over `blur`. A UE must pick one channel, so the choice must be sharp.
_SHARPNESS = 3.0


class Step(NamedTuple):
    """A step's mean `score` per UE, and the mean squared distance of the actions `outside` their range."""

    score: Tensor
    outside: Tensor


def _shares_of(actions: Tensor) -> Tensor:
    return 10 ** (_BELS_PER_UNIT * (actions.clamp(max=1) - 1)) * (actions > float(SILENT))


class TorchEpisodes:
    """A differentiable version of the episodes that `game` has started. Its actions match `ChannelPolicy`'s.

    Attributes:
        drops: The true gains of the next step.
    """

    def __init__(self, game: Game, inputs: Inputs) -> None:
        self._game = game
        self._channel = game.state.channel
        self._remembers = inputs.memory
        links = game.network.links
        self._pairs = game.config.num_d2d
        ues = game.network.ues[links["owner"]]

        def constant(values: np.ndarray) -> Tensor:
            return torch.tensor(values[:, None].astype(np.float32))

        unit_w = links["max_power_w"]
        self._in_watts = inputs.units_w is not None
        if inputs.units_w is not None:
            unit_w = np.where(links["is_cellular"], inputs.units_w["cellular"], inputs.units_w["d2d"])
        self._unit_w = constant(unit_w)
        self._headroom = constant(links["max_power_w"] / unit_w)
        self._min_rate = constant(ues["min_rate"])
        self._alone = constant(links["is_cellular"]) > 0
        self._ue = SimpleNamespace(
            **{name: constant(ues[name]) for name in ("circuit_power_w", "pa_efficiency")}
        )
        self._shift = self._headroom.log10() / _BELS_PER_UNIT
        self._discrete_levels = torch.tensor(game.actions.discrete_levels)
        self._converted: list[tuple[np.ndarray, ArrayDrops]] = []
        self.drops = self._in_torch(self._channel.gains)
        self._shares = torch.zeros(self.drops.direct_snr.shape)
        self._steps = 0
        self._means = None
        self._last = self.drops.measure(self._shares)

    def _in_torch(self, gains: np.ndarray) -> ArrayDrops:
        for array, drops in self._converted:
            if array is gains:
                return drops
        self._converted = [(gains, drops := torch_drops(self._game.network, gains)), *self._converted[:2]]
        return drops

    def _harm(self, known: ArrayDrops, noise_rise: Tensor) -> Tensor:
        """Return the other UEs' first-order utility loss when a link uses its full power limit, (B, K, L)."""
        last = self._last
        objective = self._game.reward_settings.objective
        sinr = self._shares * known.direct_snr / noise_rise
        loss = LOG2_E * sinr / ((1 + sinr) * noise_rise) * (sinr <= known.cell.max_sinr)
        per_utility = rate_per_utility(objective, last.rate, last.consumed_w)
        return (known.cross @ (loss / known.cell.per_link(per_utility + 1e-12))[..., None])[..., 0]

    def inputs(self) -> tuple[dict[str, Tensor], Tensor]:
        """Return each role's inputs (C, ..., F) at this step, and the actions that meet QoS, (K, B, L)."""
        rules = self._game.rules
        known = self._in_torch(self._channel.known)
        noise_rise = self._last.noise_rise
        harm = None if rules.observation == "local" else self._harm(known, noise_rise).transpose(0, 1)
        direct_snr = known.direct_snr.transpose(0, 1)
        noise_rise = noise_rise.transpose(0, 1).contiguous()
        changes: tuple[Tensor, ...] = ()
        if self._remembers:
            now = bels(torch.stack([direct_snr, noise_rise]), torch, -20, 20)
            weight = max(1 / (1 + self._steps), LEAST_WEIGHT)
            self._means = remember(now, self._means, weight)
            changes = *(now - self._means), torch.tensor(weight)
        sensed = Sensed(
            self._ue,
            self._unit_w,
            self._headroom if self._in_watts else None,
            quality=1 / noise_rise * direct_snr / self._headroom,
            noise_rise=noise_rise,
            shares=self._shares.transpose(0, 1).contiguous() * self._headroom,
            rate=known.cell.per_link(self._last.rate).transpose(0, 1).contiguous(),
            wanted=self._min_rate,
            harm=None if harm is None else harm.contiguous() / self._headroom,
            alone=self._alone,
            changes=changes,
        )
        features, enough = describe(sensed, self._game.reward_settings.objective, torch)
        stacked = torch.stack(torch.broadcast_tensors(*features)).movedim(0, -1)
        pairs, cellular = stacked.split([self._pairs, stacked.shape[2] - self._pairs], dim=2)
        by_role = {"d2d": pairs, "cellular": cellular[None]}
        return {role: x.contiguous() for role, x in by_role.items() if x.numel()}, enough

    def step(self, actors: Any, blur: float) -> Step:
        """Take one step, smoothing the QoS threshold and any discrete levels over `blur` nats."""
        inputs, enough = self.inputs()
        by_role = [net.forward(actors[role], x, nn.functional.silu) for role, x in inputs.items()]
        outputs = torch.cat([output.reshape(output.shape[-4:]) for output in by_role], dim=2)
        actions = (net.power_of(outputs, enough, torch) - self._shift).transpose(0, 1)
        if len(self._discrete_levels):
            channels = torch.where(
                self._alone, 1, outputs[..., net.CHOICE].mul(_SHARPNESS / blur).softmax(0)
            ).transpose(0, 1)
            distance = (actions[..., None] - self._discrete_levels) * (_BELS_PER_UNIT * math.log(10))
            probabilities = channels[..., None] * (-distance.square() / (2 * blur)).softmax(-1)
            score = self._send_discrete(probabilities, blur)
        else:
            score = self.send(actions, blur)
        lowest = self._discrete_levels[0] if len(self._discrete_levels) else float(SILENT)
        return Step(score.mean(), (actions - actions.clamp(float(lowest), 1)).square().mean())

    def send(self, actions: Tensor, blur: float) -> Tensor:
        """Apply continuous `actions` (B, K, L), and return each UE's term of the score, (B, U)."""
        drops = self.drops
        cell = drops.cell
        shares = _shares_of(actions)
        shares = shares / cell.excess(shares)
        result = drops.measure(shares)
        self._advance(shares, result)
        return cell.score_terms(self._game.rules, result.rate, result.ee, drops.load(shares), blur)

    def _send_discrete(self, probabilities: Tensor, blur: float) -> Tensor:
        """Apply probabilities (B, K, L, J) over the J discrete levels. Interference uses the mean powers.

        Spreading the probabilities lowers a UE's score, so it learns to commit to one choice.
        """
        drops = self.drops
        cell = drops.cell
        levels = _shares_of(self._discrete_levels)
        signals = drops.measure(shares := probabilities @ levels)
        rate = cell.link_rate((drops.direct_snr / signals.noise_rise)[..., None] * levels)
        drain_w, circuit_w, min_rate = (
            cell.per_link(x[None])[..., None] for x in (cell.drain_w, cell.circuit_w, cell.min_rate)
        )
        load = drops.load(shares)
        load = None if load is None else cell.per_link(load)[..., None]
        ee = rate / (levels * drain_w + circuit_w)
        score = cell.score_terms(self._game.rules, rate, ee, load, blur, min_rate)
        self._advance(shares, signals._replace(rate=cell.per_ue((probabilities * rate).sum(-1))))
        return cell.per_ue((probabilities * score).sum(-1))

    def _advance(self, shares: Tensor, result: Signals) -> None:
        self._shares = shares
        self._last = result
        self._channel = self._channel.advanced()
        self._steps = self._steps + 1
        self.drops = self._in_torch(self._channel.gains)

    def detach(self) -> None:
        """Detach the state, so that later gradients do not reach the earlier steps."""
        self._shares = self._shares.detach()
        self._last = Signals(*(x.detach() for x in self._last))
        self._means = None if self._means is None else self._means.detach()
