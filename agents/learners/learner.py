"""The base classes of the training algorithms."""

from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch

from d2d_gym.agents.learners.constraint import Constraint
from d2d_gym.agents.learners.lagrangian_reward import LagrangianReward
from d2d_gym.agents.learners.other_cells import config_for_batch
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.learned.hyperparameters import ChannelNetwork, Hyperparameters
from d2d_gym.learned.loading import build_policy, observed_sample
from d2d_gym.learned.networks.channel_reader import Inputs
from d2d_gym.learned.run import RunSettings
from d2d_gym.policies.policy import Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig

Arrays = dict[str, np.ndarray]
H = TypeVar("H", bound=Hyperparameters)
C = TypeVar("C", bound=ChannelNetwork)
_WARM_UP = 0.03


def weights_of(module: torch.nn.Module) -> Arrays:
    """Return a copy of a module's weights, by name."""
    return {name: value.numpy().copy() for name, value in module.state_dict().items()}


class Learner(Generic[H]):
    """An algorithm that trains in rounds. A round depends only on `state()`, the round number and the seed.

    Attributes:
        round_steps: The number of UE steps in one round.
        observed: Sample values that identify a custom observation function. See `observed_sample`.
        constraint, reward: The Lagrange multipliers and Lagrangian reward in constrained training, else None.
    """

    round_steps: int

    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings
        self.recipe = cast(H, settings.recipe)
        self.observed = observed_sample(settings.scenario)
        self.num_drops = max(1, self.recipe.parallel_ues // settings.config.num_agents)
        self.constraint = Constraint(settings) if self.recipe.constrained else None
        self.reward = LagrangianReward(settings, self.constraint) if self.constraint else None

    def new_game(self, config: CellConfig, number: int, drops: int | None = None) -> Game:
        """Start and return the run's training batch `number`, with the settings in `config`.

        The batch has `drops` drops, up to `num_drops`. The default gives about `parallel_ues` UEs.
        """
        settings = self.settings
        first = number * self.num_drops
        drops = self.recipe.parallel_ues // config.num_agents if drops is None else drops
        count = max(1, min(self.num_drops, drops))
        game = Game(Scenario(config, settings.rules), count, settings.dataset)
        game.start(draws.stream_keys(settings.seed, draws.TRAINING, first, first + count))
        return game

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        """Run round `number` of `rounds`, counted from 0, and return scalars to log."""
        raise NotImplementedError

    def weights(self) -> Arrays:
        """Return the weights that the trained policy needs."""
        raise NotImplementedError

    def policy(self) -> Policy:
        """Return a policy with the current weights."""
        return build_policy(self.settings.to_dict(), self.weights(), self.settings.scenario)

    def parts(self) -> dict[str, Any]:
        """Return the modules, optimisers, tensors and arrays that a checkpoint holds."""
        raise NotImplementedError

    def _all_parts(self) -> dict[str, Any]:
        return self.parts() | ({"multipliers": self.constraint.values} if self.constraint else {})

    def state(self) -> Arrays:
        arrays: Arrays = {}
        for name, part in self._all_parts().items():
            if isinstance(part, torch.optim.Optimizer):
                moments = part.state_dict()["state"].items()
                entries = {f"{i}/{key}": value for i, state in moments for key, value in state.items()}
            else:
                entries = part.state_dict() if isinstance(part, torch.nn.Module) else {"value": part}
            arrays |= {f"{name}/{key}": torch.as_tensor(x).detach().numpy() for key, x in entries.items()}
        return arrays

    def restore(self, arrays: Arrays, rounds_done: int) -> None:
        for name, part in self._all_parts().items():
            prefix = f"{name}/"
            saved = {
                key[len(prefix) :]: torch.tensor(a) for key, a in arrays.items() if key.startswith(prefix)
            }
            if isinstance(part, torch.optim.Optimizer):
                state: dict[int, Any] = {}
                for key, value in saved.items():
                    index, _, moment = key.partition("/")
                    state.setdefault(int(index), {})[moment] = value
                part.load_state_dict(part.state_dict() | {"state": state})
            elif isinstance(part, torch.nn.Module):
                part.load_state_dict(saved)
            else:
                torch.as_tensor(part).detach().copy_(saved["value"])


class ChannelLearner(Learner[C]):
    """Base class for training the channel network. Subclasses create the optimiser and one actor per role."""

    _actors: Any
    _optimiser: torch.optim.Optimizer

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        self._inputs = Inputs.of_run(settings.to_dict())

    def _training_game(self, number: int) -> Game:
        """Return batch `number` of the run, in the scenario that `config_for_batch` draws for it."""
        return self.new_game(config_for_batch(self.settings, self.recipe.other_cells_share, number), number)

    def _set_learning_rate(self, remaining: float) -> float:
        """Set and return the learning rate (warm-up, then decay), given the `remaining` run fraction."""
        rate = self.recipe.learning_rate * min((1 - remaining) / _WARM_UP, remaining)
        self._optimiser.param_groups[0]["lr"] = rate
        return rate

    def weights(self) -> Arrays:
        return weights_of(self._actors)

    def parts(self) -> dict[str, Any]:
        return {"actors": self._actors, "optimiser": self._optimiser}
