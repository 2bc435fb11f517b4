"""The leaderboard's tables. Each has an environment, an objective and a number of episodes."""

import math
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.catalog.setup import ScoringSetup, scoring_setup
from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import settings_for
from d2d_gym.game.settings import find_id
from d2d_gym.radio.network import network_of
from d2d_gym.radio.propagation import Propagation
from d2d_gym.reports.pairing import differing
from d2d_gym.scoring.rollout import DEFAULT_EPISODES

CEILING = "optimum-score"
ENVS = (*SCENARIOS, SOLO)


def can_run(name: str, setup: ScoringSetup) -> bool:
    """Whether a built-in policy can control the scored UEs. With opponents, a centralised one cannot."""
    return not (setup.learners and POLICIES[name].knows in ("global", "oracle"))


@dataclass(frozen=True)
class Table:
    """An environment with an objective. An empty `objective` means the environment's default."""

    env: str
    objective: str = ""

    @property
    def settings(self) -> dict[str, Any]:
        return settings_for(self.objective) if self.objective else {}

    @cached_property
    def setup(self) -> ScoringSetup:
        return scoring_setup(self.env, [], self.settings)

    @property
    def id(self) -> str:
        """The registered environment id, without a module prefix."""
        env_id = find_id(self.env)
        return SOLO if env_id.solo is not None and env_id == DEFAULT else str(env_id)

    @property
    def _names(self) -> list[str]:
        objective = self.setup.rules.objective_name
        return (
            [self.id]
            if objective == find_id(self.env).scenario.rules.objective_name
            else [self.id, objective]
        )

    @property
    def title(self) -> str:
        return ", ".join(self._names)

    @property
    def folder(self) -> str:
        """The name of the folder with its result files."""
        return "-".join(self._names)

    @property
    def has_ceiling(self) -> bool:
        """Whether optimising each step bounds an episode's score. It does not if the scenario has parts."""
        return not parts_of(self.setup.scenario)

    @property
    def named_policies(self) -> list[str]:
        # `search` is slow, so it only runs for the custom models whose ceiling it is.
        names = (name for name in POLICIES if name != "search" or self.setup.rules.needs_search)
        return [name for name in names if can_run(name, self.setup)]

    def affordable(self, episodes: int) -> int:
        """Return `episodes`, reduced if the optimal solvers would have many gains to process per episode."""
        config = self.setup.config
        rules = self.setup.rules
        steps = rules.episode_length if Propagation(config, network_of(config)).varies else 1
        has_optima = all(part.is_optional for part in parts_of(self.setup.scenario))
        gains = math.prod(config.gains_shape) * (steps if has_optima else 1)
        return max(2, episodes // (25 if gains > 100_000 else 10 if gains > 5000 else 1))

    @property
    def published_episodes(self) -> int:
        """The number of episodes in the result files. Tables without a ceiling skip the slow solvers."""
        return self.affordable(DEFAULT_EPISODES) if self.has_ceiling else DEFAULT_EPISODES

    def command(self, words: Sequence[str], episodes: int) -> str:
        """Return the command that scores a policy for this table. `words` are the policy's arguments."""
        flags = ["--env", self.env]
        flags += [word for name, value in self.settings.items() for word in ("--set", f"{name}={value}")]
        flags += [] if episodes == DEFAULT_EPISODES else ["--episodes", str(episodes)]
        return shlex.join(["d2d-gym", "evaluate", *words, *flags])

    @staticmethod
    def is_alias(name: str, scores: np.ndarray, earlier: Iterable[np.ndarray]) -> bool:
        """Whether a built-in policy has the same episode scores as an earlier one, and so needs no row."""
        return name not in ("nash", CEILING) and any(not differing(other, scores).any() for other in earlier)


TABLES = [Table(env) for env in ENVS]
TABLES += [Table(DEFAULT, "fair"), Table("D2DUnderlayCrowded-v0", "fair")]
