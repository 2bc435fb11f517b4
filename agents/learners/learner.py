"""What the training loop needs of an algorithm."""

from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch

from d2d_gym.agents.learners.constraint import Constraint
from d2d_gym.agents.learners.lagrangian_reward import LagrangianReward
from d2d_gym.agents.learners.other_cells import cell_for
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
    """An algorithm that trains in rounds. A round depends only on `state()`, its number and the seed.

    Attributes:
        round_steps: the UE steps in one round.
        observed: what recognises a user's observation function; see `observed_sample`.
        constraint, reward: under constrained training, the multipliers, and the reward that they price.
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
        """Return batch `number` of the run, begun in `config`.

        It has `drops` drops, by default as many as hold `parallel_ues`, and never more than `num_drops`.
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
        """Return the arrays that the policy needs to play."""
        raise NotImplementedError

    def policy(self) -> Policy:
        """Return the policy as it would play now."""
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
            own = {key[len(prefix) :]: torch.tensor(a) for key, a in arrays.items() if key.startswith(prefix)}
            if isinstance(part, torch.optim.Optimizer):
                state: dict[int, Any] = {}
                for key, value in own.items():
                    index, _, moment = key.partition("/")
                    state.setdefault(int(index), {})[moment] = value
                part.load_state_dict(part.state_dict() | {"state": state})
            elif isinstance(part, torch.nn.Module):
                part.load_state_dict(own)
            else:
                torch.as_tensor(part).detach().copy_(own["value"])


class ChannelLearner(Learner[C]):
    """A learner of the channel network. Subclasses create one actor for each role, and the optimiser."""

    _actors: Any
    _optimiser: torch.optim.Optimizer

    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        self._inputs = Inputs.of_run(settings.to_dict())

    def _training_game(self, number: int) -> Game:
        """Return batch `number` of the run, in the scenario that `cell_for` draws for it."""
        return self.new_game(cell_for(self.settings, self.recipe.other_cells_share, number), number)

    def _set_learning_rate(self, left: float) -> float:
        """Apply and return the learning rate, which warms up and decays. `left` of the run remains."""
        rate = self.recipe.learning_rate * min((1 - left) / _WARM_UP, left)
        self._optimiser.param_groups[0]["lr"] = rate
        return rate

    def weights(self) -> Arrays:
        return weights_of(self._actors)

    def parts(self) -> dict[str, Any]:
        return {"actors": self._actors, "optimiser": self._optimiser}
