"""Every named policy on one id, and who wins there at each level of knowledge."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import SOLO
from d2d_gym.game.observations import LEVELS
from d2d_gym.policies.policy import KNOWLEDGE, MismatchError, Policy
from d2d_gym.policies.registry import POLICIES
from d2d_gym.scoring.evaluation import score
from d2d_gym.scoring.gate import conditions
from d2d_gym.scoring.report import Comparison, Report
from d2d_gym.scoring.rollout import usual_episodes
from d2d_gym.scoring.setup import scoring_setup

# A policy that misses the gate by no more than this might have passed it on other drops.
_NEAR = 0.0025


class Duel(NamedTuple):
    """The best classical rule and the best agent that know no more than `level`."""

    level: str
    classical: str
    agent: str
    comparison: Comparison
    winner: str


class NearMiss(NamedTuple):
    """A policy that was `short` of the gate by that share, and would else have met `rival` in a duel."""

    name: str
    short: float
    rival: str
    comparison: Comparison


@dataclass(frozen=True)
class Contest:
    """One id's scores. `unfit` names the policies made for another kind of cell."""

    env: str
    report: Report
    unfit: list[str]
    user_policies: list[str]

    def is_agent(self, name: str) -> bool:
        return name in self.user_policies or POLICIES[name].is_trained

    def _side(self, level: str, agents: bool) -> list[str]:
        """Return the agents, or the classical rules, that know no more than `level`, best first."""
        config = self.report.setup["config"]
        # Where the UEs' knowledge is exact, an oracle knows no more than all gains.
        exact = level == "global" and not (config["csi_delay_steps"] or config["csi_error_db"])
        allowed = KNOWLEDGE if exact else KNOWLEDGE[: KNOWLEDGE.index(level) + 1]
        ranked = (name for name, found in self.report.policies.items() if found["knows"] in allowed)
        return [name for name in ranked if self.is_agent(name) == agents]

    def _duel(self, level: str, classical: str, agent: str) -> Duel:
        """A qualified policy beats one that is not. Between two that are, the interval decides."""
        comparison, sides = self.report.compare(agent, classical), {"classical": classical, "agent": agent}
        ahead = [side for side, name in sides.items() if self.report.policies[name]["qualified"]]
        if len(ahead) == 2:
            low, high = comparison.ci or (1.0, 1.0)
            ahead = ["agent"] if low > 1 else ["classical"] if high < 1 else []
        return Duel(level, classical, agent, comparison, ahead[0] if ahead else "neither")

    @property
    def duels(self) -> list[Duel]:
        """One for each level at which more knowledge changes either side."""
        found: list[Duel] = []
        for level in LEVELS if self.env != SOLO else ():
            classical, agent = (next(iter(self._side(level, agents)), None) for agents in (False, True))
            is_new = not found or (found[-1].classical, found[-1].agent) != (classical, agent)
            if classical and agent and is_new:
                found.append(self._duel(level, classical, agent))
        return found

    @property
    def near_misses(self) -> list[NearMiss]:
        """Those with more sum EE than the policy that stands for their side."""
        found, scores, played = dict[str, NearMiss](), self.report.policies, self.report._played
        for duel in self.duels:
            for best, rival in ((duel.classical, duel.agent), (duel.agent, duel.classical)):
                for name in self._side(duel.level, self.is_agent(best)):
                    gate = conditions(played[name], played["nash"]).values()
                    short = max(condition.missed - condition.allowed for condition in gate)
                    if short <= _NEAR and scores[name]["sum_ee"] > scores[best]["sum_ee"]:
                        found.setdefault(name, NearMiss(name, short, rival, self.report.compare(name, rival)))
        return list(found.values())


class Candidates:
    """The policies that fit one id, loaded, so that a mistake shows before any scoring."""

    def __init__(self, env: str, user_policies: Mapping[str, Any], must_fit: bool) -> None:
        self.env, self._setup = env, scoring_setup(env, [], {})
        self._user_policies = [name for name in user_policies if name not in POLICIES]
        self._policies: dict[str, Policy] = {}
        self._unfit: list[str] = []
        listed = {name: name for name in POLICIES if self._is_listed(name)}
        for name, source in {**user_policies, **listed}.items():
            try:
                self._policies[name] = self._setup.load(source)
            except MismatchError:
                if must_fit and name in user_policies:
                    raise
                self._unfit.append(name)

    def _is_listed(self, name: str) -> bool:
        if name == "lookahead":
            return self._setup.rules.has_queues
        return self.env != SOLO or POLICIES[name].knows not in ("global", "oracle")

    def play(self, episodes: int, progress: bool) -> Contest:
        drops = Drops(usual_episodes(self._setup.config, episodes), 0)
        report = score(self._policies, self._setup, drops, progress=progress)
        return Contest(self.env, report, self._unfit, self._user_policies)
