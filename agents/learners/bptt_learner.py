"""Train the channel network to maximise the score, by backpropagation through time and the physics.

A UE's action changes the interference that the other UEs measure, and therefore their next actions. The
gradient includes this effect.
"""

import torch
from torch import nn

from d2d_gym.agents.learners.learner import ChannelLearner
from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.learned.hyperparameters import Bptt
from d2d_gym.learned.networks.channel_weights import new_actor
from d2d_gym.learned.networks.torch_episode import TorchEpisodes
from d2d_gym.learned.run import RunSettings

# Updates cycle through this many batches, so that consecutive updates use different drops.
_NUM_BATCHES = 4
# The weight of the penalty on outputs outside the action range, where the score has no gradient.
_RANGE_PENALTY = 0.1


class BpttLearner(ChannelLearner[Bptt]):
    """Truncated backpropagation through time, over `horizon` steps per update."""

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        recipe = self.recipe
        self._length = min(recipe.episode_steps, settings.rules.episode_length)
        self.round_steps = _NUM_BATCHES * self.num_drops * settings.config.num_agents * self._length
        episodes = TorchEpisodes(self.new_game(settings.config, 0), self._inputs)
        episodes.send(torch.full(episodes.drops.direct_snr.shape, recipe.first_action), recipe.blur_init)
        samples = episodes.inputs()[0]
        self._actors = nn.ModuleDict({role: new_actor(sample, recipe) for role, sample in samples.items()})
        self._optimiser = torch.optim.Adam(self._actors.parameters(), betas=(0.9, 0.99), foreach=True)

    def _update(self, episodes: TorchEpisodes, steps: int, blur: float) -> float:
        """Run `steps` steps and update the weights. Return the per-UE mean score, summed over the steps."""
        results = [episodes.step(self._actors, blur) for _ in range(steps)]
        score, outside = (torch.stack(each).sum() for each in zip(*results, strict=True))
        typical_utility = OBJECTIVES[self.settings.rules.objective_name].miss_price
        self._optimiser.zero_grad()
        ((_RANGE_PENALTY * outside - score / typical_utility) / steps).backward()
        nn.utils.clip_grad_norm_(self._actors.parameters(), self.recipe.max_grad_norm, foreach=True)
        self._optimiser.step()
        episodes.detach()
        return score.item()

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        settings = self.settings
        recipe = self.recipe
        total = 0.0
        numbers = range(number * _NUM_BATCHES, (number + 1) * _NUM_BATCHES)
        games = [TorchEpisodes(self._training_game(each), self._inputs) for each in numbers]
        for step in range(0, self._length, recipe.horizon):
            remaining = 1 - (number + (step + 0.5) / self._length) / rounds
            rate = self._set_learning_rate(remaining)
            blur = recipe.blur_init**remaining * recipe.blur_final ** (1 - remaining)
            total += sum(self._update(game, min(recipe.horizon, self._length - step), blur) for game in games)
        mean_reward = settings.rules.reward_scale * total / (_NUM_BATCHES * self._length)
        return {
            "train/learning_rate": rate,
            "rollout/ep_rew_mean": mean_reward * settings.rules.episode_length,
        }
