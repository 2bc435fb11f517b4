"""Evolution strategies (Salimans et al., 2017) for the linear part of the channel network.

Each drop is run twice, with opposite perturbations of the weights. The returns of whole episodes are
compared, using the same deterministic actions as in scoring, so no critic is needed.
"""

import numpy as np
import torch
from torch import nn

from d2d_gym.agents.learners.learner import Arrays, ChannelLearner
from d2d_gym.game.actions import SILENT
from d2d_gym.game.game import Game
from d2d_gym.learned.hyperparameters import Es
from d2d_gym.learned.networks import channel_net as net
from d2d_gym.learned.networks.channel_reader import FeatureReader
from d2d_gym.learned.networks.channel_weights import new_actor
from d2d_gym.learned.run import RunSettings

_UPDATES_PER_ROUND = 4
# For input normalisation: the number of UEs sampled per step, and a floor on the standard deviation.
_SAMPLED_UES = 256
_MIN_STD = 0.3


class EsLearner(ChannelLearner[Es]):
    """Trains the channel network by comparing the total reward of all UEs under perturbed weights."""

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        config = settings.config
        rules = settings.rules
        self.round_steps = _UPDATES_PER_ROUND * 2 * self.num_drops * config.num_agents * rules.episode_length
        game = self.new_game(config, 0)
        self._reader = FeatureReader(settings.scenario, self._inputs)
        self._options = net.Options.under(rules, self._reader)
        samples = self._sample_inputs(game)
        actors = {role: new_actor(torch.from_numpy(sample), self.recipe) for role, sample in samples.items()}
        self._actors = nn.ModuleDict(actors)
        # Normalise the inputs, so that the perturbation noise of large inputs does not swamp the others.
        self._scales = {
            role: 1 / sample.std(axis=0).clip(_MIN_STD)[:, None] for role, sample in samples.items()
        }
        linear = [actor[name] for actor in actors.values() for name in ("skip", "write_bias")]
        self._optimiser = torch.optim.AdamW(linear, weight_decay=self.recipe.weight_decay, maximize=True)

    def _sample_inputs(self, game: Game) -> Arrays:
        """Return each role's network inputs (M, F) from an episode of random actions."""
        memory = None
        samples = dict[str, list[np.ndarray]]()
        while not game.over:
            observations = game.observation.ue_observations(game.state)
            memory = self._reader.recall(observations, memory, game.steps)
            for batch in self._reader.batches(observations, memory, idle_too=not samples):
                samples.setdefault(batch.role, []).append(
                    batch.inputs[:, :_SAMPLED_UES].reshape(-1, batch.inputs.shape[-1])
                )
            actions = self.recipe.first_action - torch.rand(game.state.powers_w.shape).numpy() / 2
            game.step(game.actions.nearest(actions))
        return {role: np.concatenate(arrays) for role, arrays in samples.items()}

    def _run_episodes(self, game: Game, shifts: Arrays) -> np.ndarray:
        """Return each drop's mean return per UE, (B,). `shifts` (B, F + 1, O) perturb each role's weights."""
        action_set = game.actions
        memory = None
        total = np.zeros(game.count)
        agents = game.config.num_agents
        channels = game.config.num_channels
        while not game.over:
            observations = game.observation.ue_observations(game.state)
            memory = self._reader.recall(observations, memory, game.steps)
            actions = np.full((game.count * agents, channels), SILENT)
            for batch in self._reader.batches(observations, memory):
                actor = self._actors[batch.role]
                shift = shifts[batch.role][batch.places // agents]
                weights = shift + torch.vstack([actor["skip"], actor["write_bias"]]).detach().numpy()
                inputs = (batch.inputs - actor["centre"].numpy()) * self._scales[batch.role].T
                outputs = (inputs.swapaxes(0, 1) @ weights[:, :-1] + weights[:, -1:]).swapaxes(0, 1)
                actions[batch.places] = batch.vectors_for(self._options.likeliest(outputs, batch), channels)
            joint = action_set.from_ues(
                action_set.from_vectors(actions.reshape(-1, agents, channels), action_set.everyone)
            )
            total += game.step(joint)["rewards"].mean(axis=1)
        return total

    def _update(self, number: int) -> float:
        """Update the weights on training batch `number`, and return the batch's mean return."""
        one = self._training_game(number)
        other = self._training_game(number)
        shifts = {
            role: self.recipe.noise * torch.randn(one.count, len(actor["skip"]) + 1, len(net.OUTPUTS)).numpy()
            for role, actor in self._actors.items()
        }
        up = self._run_episodes(one, shifts)
        down = self._run_episodes(other, {role: -shift for role, shift in shifts.items()})
        # The variance of the returns depends on the scenario, so normalise to weight all batches equally.
        advantages = (up - down) / (np.linalg.norm(up - down) + 1e-12)
        for role, actor in self._actors.items():
            gradient = torch.tensor(np.tensordot(advantages, shifts[role], 1), dtype=torch.float32)
            actor["skip"].grad = gradient[:-1]
            actor["write_bias"].grad = gradient[-1]
        self._optimiser.step()
        return float((up + down).mean() / 2)

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        total = 0.0
        for update in range(number * _UPDATES_PER_ROUND, (number + 1) * _UPDATES_PER_ROUND):
            rate = self._set_learning_rate(1 - (update + 0.5) / (rounds * _UPDATES_PER_ROUND))
            total += self._update(update)
        return {"train/learning_rate": rate, "rollout/ep_rew_mean": total / _UPDATES_PER_ROUND}

    def weights(self) -> Arrays:
        weights = super().weights()
        for role, scale in self._scales.items():
            weights[f"{role}.skip"] *= scale
        return weights
