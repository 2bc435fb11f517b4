"""Evolution strategies (Salimans et al., 2017) for the linear part of the channel network.

Each drop is played twice, with weights that are shifted one way and then the other. Whole episodes are
compared, with the very actions that the agent will be scored by. So it needs no critic.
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
# The UEs of each step whose inputs are measured, and the least spread that an input is taken to have.
_SAMPLED = 256
_LEAST_SPREAD = 0.3


class EsLearner(ChannelLearner[Es]):
    """The learner that compares the total reward of all UEs under shifted weights."""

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
        # The weights are learned for inputs of equal spread, or the widest would drown the others in noise.
        self._scales = {
            role: 1 / sample.std(axis=0).clip(_LEAST_SPREAD)[:, None] for role, sample in samples.items()
        }
        linear = [actor[name] for actor in actors.values() for name in ("skip", "write_bias")]
        self._optimiser = torch.optim.AdamW(linear, weight_decay=self.recipe.weight_decay, maximize=True)

    def _sample_inputs(self, game: Game) -> Arrays:
        """Return each role's inputs (M, F) in an episode of random moves."""
        memory = None
        found = dict[str, list[np.ndarray]]()
        while not game.over:
            seen = game.observation.ue_observations(game.state)
            memory = self._reader.recall(seen, memory, game.steps)
            for batch in self._reader.batches(seen, memory, idle_too=not found):
                found.setdefault(batch.role, []).append(
                    batch.inputs[:, :_SAMPLED].reshape(-1, batch.inputs.shape[-1])
                )
            actions = self.recipe.first_action - torch.rand(game.state.powers_w.shape).numpy() / 2
            game.step(game.actions.nearest(actions))
        return {role: np.concatenate(own) for role, own in found.items()}

    def _play(self, game: Game, shifts: Arrays) -> np.ndarray:
        """Return each drop's return for a UE, (B,). By role, `shifts` (B, F + 1, O) move its weights."""
        kind = game.actions
        memory = None
        total = np.zeros(game.count)
        agents = game.config.num_agents
        channels = game.config.num_channels
        while not game.over:
            seen = game.observation.ue_observations(game.state)
            memory = self._reader.recall(seen, memory, game.steps)
            rows = np.full((game.count * agents, channels), SILENT)
            for batch in self._reader.batches(seen, memory):
                actor = self._actors[batch.role]
                shift = shifts[batch.role][batch.places // agents]
                own = shift + torch.vstack([actor["skip"], actor["write_bias"]]).detach().numpy()
                inputs = (batch.inputs - actor["centre"].numpy()) * self._scales[batch.role].T
                outputs = (inputs.swapaxes(0, 1) @ own[:, :-1] + own[:, -1:]).swapaxes(0, 1)
                rows[batch.places] = batch.vectors_for(self._options.likeliest(outputs, batch), channels)
            joint = kind.from_ues(kind.from_vectors(rows.reshape(-1, agents, channels), kind.everyone))
            total += game.step(joint)["rewards"].mean(axis=1)
        return total

    def _update(self, number: int) -> float:
        """Learn from batch `number` of the run, and return its mean return."""
        one = self._training_game(number)
        other = self._training_game(number)
        shifts = {
            role: self.recipe.noise * torch.randn(one.count, len(actor["skip"]) + 1, len(net.OUTPUTS)).numpy()
            for role, actor in self._actors.items()
        }
        up = self._play(one, shifts)
        down = self._play(other, {role: -shift for role, shift in shifts.items()})
        # Cells differ in how much their returns vary, and each batch should count alike.
        advantages = (up - down) / (np.linalg.norm(up - down) + 1e-12)
        for role, actor in self._actors.items():
            slope = torch.tensor(np.tensordot(advantages, shifts[role], 1), dtype=torch.float32)
            actor["skip"].grad = slope[:-1]
            actor["write_bias"].grad = slope[-1]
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
