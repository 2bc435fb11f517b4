"""Trains the graph network by gradient ascent through the physics."""

import math
from typing import Any

import torch

from d2d_gym.agents.learners.lagrangian_reward import qos_deficit
from d2d_gym.agents.learners.learner import Arrays, Learner, weights_of
from d2d_gym.agents.learners.other_cells import config_for_batch
from d2d_gym.differentiable.physics import ArrayDrops
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.game import Game
from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.learned.hyperparameters import Gnn
from d2d_gym.learned.networks.graph_net import GraphNet
from d2d_gym.learned.networks.torch_drops import torch_drops
from d2d_gym.learned.run import RunSettings
from d2d_gym.scoring.qualifying import THRESHOLD

_UPDATES_PER_ROUND = 20
_WARM_UP = 0.05
# The initial smoothing of the QoS threshold, as a multiple of `blur_final`.
_FIRST_BLUR = 10.0


class GraphLearner(Learner[Gnn]):
    """Trains the graph network with the gradient of the score, differentiated through the physics."""

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        self.round_steps = _UPDATES_PER_ROUND * self.num_drops * settings.config.num_ues
        self._network = GraphNet(self.recipe.layers, self.recipe.width)
        self._optimiser = torch.optim.Adam(self._network.parameters())

    def _loss(self, drops: ArrayDrops, shares: torch.Tensor, done: float) -> torch.Tensor:
        """Return the negative score, or in constrained training the negative Lagrangian."""
        cell = drops.cell
        result = drops.measure(shares)
        rules = self.settings.rules
        if self.constraint is None:
            blur = self.recipe.blur_final * _FIRST_BLUR ** (1 - done)
            score = cell.score_terms(rules, result.rate, result.ee, drops.load(shares), blur)
            return -score.mean() / OBJECTIVES[rules.objective_name].miss_price
        if rules.objective_name == "fair":
            welfare = torch.log(result.ee + 1).mean()
        else:
            welfare = torch.log(
                (result.rate if rules.objective_name == "sum_rate" else result.ee).mean() + 1e-12
            )
        margin = self.recipe.qos_margin
        reached = result.rate / cell.min_rate.clamp(min=1e-12)
        deficit = qos_deficit(reached, self.recipe) * (cell.min_rate > 0)
        threshold = cell.constant(cell.network.links["threshold_w"] / cell.network.noise_w)
        excess_nats = torch.log((margin * (result.noise_rise - 1) / threshold).clamp(min=1))
        price = self.constraint.multipliers.get(THRESHOLD, 0.0)
        excess = price * excess_nats.sum((1, 2)).mean() / deficit.shape[1]
        prices = torch.tensor(self.constraint.prices(cell.network.ues), dtype=deficit.dtype)
        return (deficit * prices).mean() + excess - welfare

    def _game_for(self, update: int) -> Game:
        settings = self.settings
        config = config_for_batch(
            settings, self.recipe.other_sizes_share if update % _UPDATES_PER_ROUND else 0, update
        )
        # Use the same number of graph nodes in every update, whatever the size of the scenario.
        nodes = self.num_drops * math.prod(settings.config.powers_shape)
        return self.new_game(config, update, nodes // math.prod(config.powers_shape))

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        settings = self.settings
        logged = dict[str, float]()
        for index, update in enumerate(range(number * _UPDATES_PER_ROUND, (number + 1) * _UPDATES_PER_ROUND)):
            done = (update + 1) / (rounds * _UPDATES_PER_ROUND + 1)
            rate = self.recipe.learning_rate * min(done / _WARM_UP, (1 + math.cos(math.pi * done)) / 2)
            if index % self.recipe.passes == 0:  # Each further pass on these drops is a separate update.
                game = self._game_for(update)
                channel = game.state.channel
                known = torch_drops(game.network, channel.known)
                true = known if channel.known is channel.gains else torch_drops(game.network, channel.gains)
                draft = self._network.refine(known, None)
            else:
                draft = self._network.refine(known, draft.carried())
            shares = draft.shares(known)
            loss = self._loss(true, shares, done)
            self._optimiser.param_groups[0]["lr"] = rate
            self._optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self._network.parameters(), 1.0)
            self._optimiser.step()
            if not logged:  # The first update of a round is never on a randomised scenario.
                reward = game.step(encode_shares(shares.detach().numpy()))["rewards"].mean()
                logged = {"train/loss": loss.item(), "train/learning_rate": rate}
                logged["rollout/ep_rew_mean"] = float(reward) * settings.rules.episode_length
        return logged

    def weights(self) -> Arrays:
        return weights_of(self._network)

    def parts(self) -> dict[str, Any]:
        return {"network": self._network, "optimiser": self._optimiser}
