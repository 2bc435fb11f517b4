"""REINFORCE with a leave-one-out baseline (Kool et al., 2019), for the channel network.

Several actions are tried from each state, and each is judged against the others. The drop's effect then
cancels, which a critic could only approximate. It learns from rewards alone, and never differentiates the
physics.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from d2d_gym.agents.learners.lagrangian_reward import LagrangianReward
from d2d_gym.agents.learners.learner import ChannelLearner
from d2d_gym.game.actions import SILENT
from d2d_gym.game.game import Game
from d2d_gym.learned.hyperparameters import Rloo
from d2d_gym.learned.networks import channel_net as net
from d2d_gym.learned.networks.channel_reader import Batch, FeatureReader
from d2d_gym.learned.networks.channel_weights import new_actor, new_network
from d2d_gym.learned.run import RunSettings
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import check_size

# Games take turns, so that consecutive updates see different drops.
_GAMES = 3
_CRITIC_WIDTH = 32
# Holds a power near the range of the actions, beyond which no try would differ from another.
_WALL = 0.1


def _run(network: Any, batch: Batch) -> Tensor:
    return net.forward(network, torch.from_numpy(batch.inputs).contiguous(), nn.functional.silu)


class _Tries(NamedTuple):
    """T tries of M UEs: `actions` (T, C, M), their `log_prob` (T, M), and a `loss` that needs no reward."""

    actions: np.ndarray
    log_prob: Tensor
    loss: Tensor


class RlooLearner(ChannelLearner[Rloo]):
    """The learner of the channel network."""

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        recipe = self.recipe
        config = settings.config
        rules = settings.rules
        self._tries = 2 * recipe.pairs_of_tries
        per_link = max(self._tries, recipe.width * 4 * (1 + recipe.layers), config.num_ues)
        shape = self.num_drops, *config.powers_shape, per_link
        check_size("An update", shape, "Lower parallel_ues or width.")
        episode_steps = self.num_drops * config.num_agents * rules.episode_length
        self.round_steps = _GAMES * episode_steps * (self._tries + 1)
        game = self.new_game(config, _GAMES - 1)
        self._reader = FeatureReader(settings.scenario, self._inputs)
        self._options = net.Options.under(rules, self._reader)
        self._quietest = float(
            game.actions.discrete_levels.min(initial=1) if len(game.actions.discrete_levels) else SILENT
        )

        game.step(np.full(game.state.powers_w.shape, recipe.first_action, np.float32))
        self._actors = nn.ModuleDict()
        self._critics = nn.ModuleDict()
        for batch in self._reader.batches(*self._see(game, None), idle_too=True):
            sample = torch.from_numpy(batch.inputs)
            self._actors[batch.role] = new_actor(sample, recipe)
            if recipe.gamma:
                self._critics[batch.role] = new_network(sample, _CRITIC_WIDTH, recipe.layers, 1)
        weights = [*self._actors.parameters(), *self._critics.parameters()]
        self._optimiser = torch.optim.Adam(weights, betas=(0.9, recipe.adam_beta2), foreach=True)

    def new_game(self, config: CellConfig, number: int, drops: int | None = None) -> Game:
        game = super().new_game(config, number, drops)
        if self.constraint:
            game.reward = LagrangianReward(replace(self.settings, scenario=game.scenario), self.constraint)
        return game

    def _see(self, game: Game, before: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        rows = game.observation.ue_observations(game.state)
        return rows, self._reader.recall(rows, before, game.steps)

    def _value(self, batch: Batch) -> Tensor:
        return _run(self._critics[batch.role], batch).mean((0, 2))

    def _draw(self, outputs: Tensor, batch: Batch, left: float) -> _Tries:
        """Draw Gaussian powers in mirrored pairs, and an option for each. `left` of the run is to go."""
        recipe = self.recipe
        options = self._options
        mean = net.power_of(outputs, torch.from_numpy(batch.enough), torch) + torch.from_numpy(batch.shift)
        spread = math.exp(left * recipe.log_std_init + (1 - left) * recipe.log_std_final)
        noise = torch.randn(self._tries // 2, *mean.shape)
        noise = torch.cat([noise, -noise])
        powers = (mean.detach() + spread * noise).numpy()
        slopes = noise / spread * mean  # it has the gradient of the log density
        wall = _WALL * (mean - mean.clamp(self._quietest, 1)).square().mean()
        if not any(options):
            return _Tries(powers.clip(-1, 1), slopes.sum(1), wall)
        logits = nn.functional.pad(options.logits(outputs).T, (1, 0), value=options.silence)
        choice = torch.distributions.Categorical(logits=logits, validate_args=False)
        option = choice.sample((self._tries,))
        actions = options.actions(option.numpy(), powers)
        log_prob = choice.log_prob(option) + (slopes * torch.from_numpy(actions > SILENT)).sum(1)
        return _Tries(actions, log_prob, wall - left * recipe.entropy * choice.entropy().mean())

    @torch.no_grad()
    def _try(self, game: Game, joint: np.ndarray, memory: np.ndarray | None) -> np.ndarray:
        """Take a step and undo it. Return each UE's return (B * U,), which ends if its queue empties."""
        state = game.state
        gamma = self.recipe.gamma
        info = game.step(joint, advance=gamma > 0)
        agents = game.config.num_agents
        rewards = info["rewards"][:, :agents].ravel()
        has_backlog = info["backlog_bits"][:, :agents].ravel() > 0 if "backlog_bits" in info else True
        later = np.zeros(rewards.size)
        for batch in self._reader.batches(*self._see(game, memory)) if gamma else ():
            later[batch.places] = self._value(batch).numpy()
        game.now = state
        return rewards + gamma * later * has_backlog

    def _update(self, game: Game, before: np.ndarray | None, left: float) -> tuple[np.ndarray | None, float]:
        """Learn from this state, and move on by the likeliest actions. Returns the memory and reward."""
        seen, memory = self._see(game, before)
        count = game.config.num_channels
        drawn = []
        rows = np.full((self._tries + 1, game.count * game.config.num_agents, count), SILENT)
        for batch in self._reader.batches(seen, memory):
            outputs = _run(self._actors[batch.role], batch)
            tries = self._draw(outputs, batch, left)
            best = self._options.likeliest(outputs.detach().numpy(), batch)
            rows[:, batch.places] = batch.vectors_for(np.concatenate([tries.actions, best[None]]), count)
            drawn.append((batch, tries))
        kind = game.actions
        by_ue = rows.reshape(-1, *seen.shape[:2], count)
        *tried, likeliest = kind.from_ues(kind.from_vectors(by_ue, kind.everyone))
        returns = torch.tensor(np.array([self._try(game, joint, memory) for joint in tried])).float()
        self._optimiser.zero_grad()
        for batch, tries in drawn:
            own = returns[:, batch.places]
            advantage = (own - own.mean(0)) * self._tries / (self._tries - 1)
            loss = tries.loss - (advantage * tries.log_prob).mean()
            if self._critics:
                loss = loss + nn.functional.mse_loss(self._value(batch), own.mean(0))
            loss.backward()
        for network in (*self._actors.values(), *self._critics.values()):
            nn.utils.clip_grad_norm_(network.parameters(), self.recipe.max_grad_norm, foreach=True)
        self._optimiser.step()
        return memory, float(game.step(likeliest)["rewards"].mean())

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        games = [self._training_game(each) for each in range(number * _GAMES, (number + 1) * _GAMES)]
        memories: list[np.ndarray | None] = [None] * _GAMES
        length = self.settings.rules.episode_length
        total = 0.0
        for step in range(length):
            left = 1 - (number + (step + 0.5) / length) / rounds
            rate = self._set_learning_rate(left)
            for index, game in enumerate(games):
                memories[index], reward = self._update(game, memories[index], left)
                total += reward / _GAMES
        return {"train/learning_rate": rate, "rollout/ep_rew_mean": total}

    def policy(self) -> Policy:
        return net.ChannelPolicy(self.settings.scenario, self.weights(), self._inputs, np.float32)

    def parts(self) -> dict[str, Any]:
        return {"actors": self._actors, "critics": self._critics, "optimiser": self._optimiser}
