"""REINFORCE with a leave-one-out baseline (Kool et al., 2019), for the channel network.

Several actions are sampled in each state, and the baseline for each is the mean return of the others. This
cancels the effect of the drop, which a critic could only approximate. The algorithm uses only rewards, and
never differentiates the physics.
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

# Updates cycle through this many batches, so that consecutive updates use different drops.
_NUM_BATCHES = 3
_CRITIC_WIDTH = 32
# The weight of the penalty on outputs outside the action range, where all samples clip to the same action.
_RANGE_PENALTY = 0.1


def _run(network: Any, batch: Batch) -> Tensor:
    return net.forward(network, torch.from_numpy(batch.inputs).contiguous(), nn.functional.silu)


class _Samples(NamedTuple):
    """T samples for M UEs: `actions` (T, C, M), their `log_prob` (T, M), and a regularisation `loss`."""

    actions: np.ndarray
    log_prob: Tensor
    loss: Tensor


class RlooLearner(ChannelLearner[Rloo]):
    """Trains the channel network with REINFORCE and a leave-one-out baseline."""

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        recipe = self.recipe
        config = settings.config
        rules = settings.rules
        self._num_samples = 2 * recipe.pairs_of_tries
        per_link = max(self._num_samples, recipe.width * 4 * (1 + recipe.layers), config.num_ues)
        shape = self.num_drops, *config.powers_shape, per_link
        check_size("One training update", shape, "Lower parallel_ues or width.")
        episode_steps = self.num_drops * config.num_agents * rules.episode_length
        self.round_steps = _NUM_BATCHES * episode_steps * (self._num_samples + 1)
        game = self.new_game(config, _NUM_BATCHES - 1)
        self._reader = FeatureReader(settings.scenario, self._inputs)
        self._options = net.Options.under(rules, self._reader)
        self._lowest_action = float(
            game.actions.discrete_levels.min(initial=1) if len(game.actions.discrete_levels) else SILENT
        )

        game.step(np.full(game.state.powers_w.shape, recipe.first_action, np.float32))
        self._actors = nn.ModuleDict()
        self._critics = nn.ModuleDict()
        for batch in self._reader.batches(*self._observe(game, None), idle_too=True):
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

    def _observe(self, game: Game, before: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        observations = game.observation.ue_observations(game.state)
        return observations, self._reader.recall(observations, before, game.steps)

    def _value(self, batch: Batch) -> Tensor:
        return _run(self._critics[batch.role], batch).mean((0, 2))

    def _sample(self, outputs: Tensor, batch: Batch, remaining: float) -> _Samples:
        """Sample antithetic Gaussian powers, and a discrete option for each sample."""
        recipe = self.recipe
        options = self._options
        mean = net.power_of(outputs, torch.from_numpy(batch.enough), torch) + torch.from_numpy(batch.shift)
        std = math.exp(remaining * recipe.log_std_init + (1 - remaining) * recipe.log_std_final)
        noise = torch.randn(self._num_samples // 2, *mean.shape)
        noise = torch.cat([noise, -noise])
        powers = (mean.detach() + std * noise).numpy()
        slopes = noise / std * mean  # This has the same gradient as the log density.
        range_penalty = _RANGE_PENALTY * (mean - mean.clamp(self._lowest_action, 1)).square().mean()
        if not any(options):
            return _Samples(powers.clip(-1, 1), slopes.sum(1), range_penalty)
        logits = nn.functional.pad(options.logits(outputs).T, (1, 0), value=options.silence)
        choice = torch.distributions.Categorical(logits=logits, validate_args=False)
        option = choice.sample((self._num_samples,))
        actions = options.actions(option.numpy(), powers)
        log_prob = choice.log_prob(option) + (slopes * torch.from_numpy(actions > SILENT)).sum(1)
        return _Samples(
            actions, log_prob, range_penalty - remaining * recipe.entropy * choice.entropy().mean()
        )

    @torch.no_grad()
    def _trial_returns(self, game: Game, joint: np.ndarray, memory: np.ndarray | None) -> np.ndarray:
        """Take a step and undo it. Return each UE's return (B * U,), which ends when its queue empties."""
        state = game.state
        gamma = self.recipe.gamma
        info = game.step(joint, advance=gamma > 0)
        agents = game.config.num_agents
        rewards = info["rewards"][:, :agents].ravel()
        has_backlog = info["backlog_bits"][:, :agents].ravel() > 0 if "backlog_bits" in info else True
        next_values = np.zeros(rewards.size)
        for batch in self._reader.batches(*self._observe(game, memory)) if gamma else ():
            next_values[batch.places] = self._value(batch).numpy()
        game.now = state
        return rewards + gamma * next_values * has_backlog

    def _update(
        self, game: Game, before: np.ndarray | None, remaining: float
    ) -> tuple[np.ndarray | None, float]:
        """Update the weights in this state, then step greedily. Return the memory and the mean reward."""
        observations, memory = self._observe(game, before)
        channels = game.config.num_channels
        drawn = []
        actions = np.full((self._num_samples + 1, game.count * game.config.num_agents, channels), SILENT)
        for batch in self._reader.batches(observations, memory):
            outputs = _run(self._actors[batch.role], batch)
            samples = self._sample(outputs, batch, remaining)
            best = self._options.likeliest(outputs.detach().numpy(), batch)
            actions[:, batch.places] = batch.vectors_for(
                np.concatenate([samples.actions, best[None]]), channels
            )
            drawn.append((batch, samples))
        action_set = game.actions
        by_ue = actions.reshape(-1, *observations.shape[:2], channels)
        *tried, likeliest = action_set.from_ues(action_set.from_vectors(by_ue, action_set.everyone))
        returns = torch.tensor(
            np.array([self._trial_returns(game, joint, memory) for joint in tried])
        ).float()
        self._optimiser.zero_grad()
        for batch, samples in drawn:
            batch_returns = returns[:, batch.places]
            advantage = (batch_returns - batch_returns.mean(0)) * self._num_samples / (self._num_samples - 1)
            loss = samples.loss - (advantage * samples.log_prob).mean()
            if self._critics:
                loss = loss + nn.functional.mse_loss(self._value(batch), batch_returns.mean(0))
            loss.backward()
        for network in (*self._actors.values(), *self._critics.values()):
            nn.utils.clip_grad_norm_(network.parameters(), self.recipe.max_grad_norm, foreach=True)
        self._optimiser.step()
        return memory, float(game.step(likeliest)["rewards"].mean())

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        games = [
            self._training_game(each) for each in range(number * _NUM_BATCHES, (number + 1) * _NUM_BATCHES)
        ]
        memories: list[np.ndarray | None] = [None] * _NUM_BATCHES
        length = self.settings.rules.episode_length
        total = 0.0
        for step in range(length):
            remaining = 1 - (number + (step + 0.5) / length) / rounds
            rate = self._set_learning_rate(remaining)
            for index, game in enumerate(games):
                memories[index], reward = self._update(game, memories[index], remaining)
                total += reward / _NUM_BATCHES
        return {"train/learning_rate": rate, "rollout/ep_rew_mean": total}

    def policy(self) -> Policy:
        return net.ChannelPolicy(self.settings.scenario, self.weights(), self._inputs, np.float32)

    def parts(self) -> dict[str, Any]:
        return {"actors": self._actors, "critics": self._critics, "optimiser": self._optimiser}
