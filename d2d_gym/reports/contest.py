"""Every named policy on one id under one objective, and who wins there at each level of knowledge."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import DEFAULT, SOLO
from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import GameSettings, settings_for
from d2d_gym.game.settings import find_id
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.policies.registry import POLICIES
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import network_of
from d2d_gym.radio.propagation import Propagation
from d2d_gym.reports.evaluation import held_out, score
from d2d_gym.reports.report import Comparison, Report, Score
from d2d_gym.scoring.intervals import mean_interval
from d2d_gym.scoring.setup import scoring_setup

CEILING = "optimum-score"
_LEVELS = KNOWLEDGE[1:-1]  # those that an agent can have


def id_name(env: str) -> str:
    """Return an id as we spell it, without its module."""
    found = find_id(env)
    return SOLO if found.solo is not None and found == DEFAULT else str(found)


class Duel(NamedTuple):
    """The best classical rule and the best agent that know no more than `level`."""

    level: str
    classical: str
    agent: str
    comparison: Comparison
    winner: str


@dataclass(frozen=True)
class Contest:
    """One id's scores. `unfit` names the policies that are made for another kind of cell."""

    env: str
    report: Report
    unfit: list[str]
    user_policies: list[str]
    has_parts: bool = False

    @property
    def is_solo(self) -> bool:
        return "agents" in self.report.setup

    def is_agent(self, name: str) -> bool:
        return name in self.user_policies or POLICIES[name].is_trained

    @cached_property
    def aliases(self) -> dict[str, str]:
        """Each named policy that scores as an earlier one does in every episode, and that earlier one."""
        episodes = self.report.episodes
        found = dict[str, str]()
        kept = list[str]()
        for name in (name for name in POLICIES if name in episodes):
            own = episodes[name]["score"]
            same = (other for other in kept if np.allclose(own, episodes[other]["score"], rtol=1e-6, atol=0))
            if name not in ("nash", CEILING) and (other := next(same, None)):
                found[name] = other
            else:
                kept.append(name)
        return found

    @property
    def rows(self) -> dict[str, Score]:
        """The scores without the aliases, best first."""
        return {name: row for name, row in self.report.policies.items() if name not in self.aliases}

    @property
    def has_ceiling(self) -> bool:
        """Whether the best score found for each step bounds an episode's. With any part, it does not."""
        return CEILING in self.report.policies and not self.has_parts

    def share_of_ceiling(self, name: str) -> float | None:
        return self.report.compare(name, CEILING, "score").ratio if self.has_ceiling else None

    def _best(self, level: str, agents: bool) -> str | None:
        """Return the best agent, or classical rule, that knows no more than `level`."""
        config = self.report.setup["config"]
        # Where the UEs' knowledge is exact, an oracle knows no more than all gains.
        exact = level == "global" and not (config["csi_delay_steps"] or config["csi_error_db"])
        allowed = KNOWLEDGE if exact else KNOWLEDGE[: KNOWLEDGE.index(level) + 1]
        ranked = (name for name, row in self.rows.items() if row["knows"] in allowed)
        return next((name for name in ranked if self.is_agent(name) == agents), None)

    def _duel(self, level: str, classical: str, agent: str) -> Duel:
        """Return the duel. The interval of the difference decides it, as a score may be negative."""
        episodes = self.report.episodes
        low, high = mean_interval(episodes[agent]["score"] - episodes[classical]["score"]) or (0.0, 0.0)
        winner = "agent" if low > 0 else "classical" if high < 0 else "neither"
        return Duel(level, classical, agent, self.report.compare(agent, classical, "score"), winner)

    @property
    def duels(self) -> list[Duel]:
        """One for each level at which more knowledge changes either side."""
        found: list[Duel] = []
        for level in _LEVELS if not self.is_solo else ():
            classical = self._best(level, agents=False)
            agent = self._best(level, agents=True)
            is_new = not found or (found[-1].classical, found[-1].agent) != (classical, agent)
            if classical and agent and is_new:
                found.append(self._duel(level, classical, agent))
        return found


def table_episodes(config: CellConfig, rules: GameSettings, episodes: int) -> int:
    """Return a table's episodes: fewer where the optima have many gains to solve for in each."""
    steps = rules.episode_length if Propagation(config, network_of(config)).moves else 1
    has_optima = all(part.is_optional for part in parts_of(config, rules))
    gains = math.prod(config.gains_shape) * (steps if has_optima else 1)
    return max(2, episodes // (25 if gains > 100_000 else 10 if gains > 5000 else 1))


class Candidates:
    """The policies that fit one id, loaded, so that a mistake shows before any scoring."""

    def __init__(self, env: str, objective: str, user_policies: Mapping[str, Any], must_fit: bool) -> None:
        self.env = id_name(env)
        self._setup = scoring_setup(env, [], settings_for(objective) if objective else {})
        self._user_policies = [name for name in user_policies if name not in POLICIES]
        self._policies: dict[str, list[Policy]] = {}
        self._unfit: list[str] = []
        central = ("global", "oracle") if self._setup.learners else ()
        listed = {name: name for name, entry in POLICIES.items() if entry.knows not in central}
        for name, source in {**user_policies, **listed}.items():
            try:
                self._policies[name] = [self._setup.load(source)]
            except MismatchError:
                if must_fit and name in user_policies:
                    raise
                self._unfit.append(name)

    def play(self, episodes: int, progress: bool) -> Contest:
        setup = self._setup
        recording = held_out(self._setup, None)
        drops = Drops(table_episodes(setup.config, setup.rules, episodes), 0, regret=False)
        if recording is not None:
            recording = held_out(setup, min(drops.count, len(recording.episodes)))
            assert recording is not None
            drops = replace(drops, count=len(recording.episodes), recording=recording.episodes)
        report = score(self._policies, setup, drops, recording, progress=progress)
        return Contest(
            self.env, report, self._unfit, self._user_policies, bool(parts_of(setup.config, setup.rules))
        )
