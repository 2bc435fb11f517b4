"""Several policies in one cell, each playing its own UEs."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from d2d_gym.game.actions import SILENT
from d2d_gym.game.game import Game
from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.marks import PerAgent
from d2d_gym.policies.origin import origin_of_team
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief, check_choice

_ROLES = ("d2d", "cellular")


def share_out(keys: Iterable[Any], config: CellConfig) -> dict[Any, np.ndarray]:
    """Return the numbers of the UEs that each role or agent name stands for. A name wins over its role."""
    names = config.ue_names[: config.num_agents]
    spelled = dict[str, Any]()
    for key in keys:
        name = check_choice("role or agent", key, [*_ROLES[: 2 - config.fixed_cellular], *names])
        if spelled.setdefault(name, key) != key:
            raise InputError(f"{key} is given two policies; remove one.")
    chosen = np.array([name if name in spelled else name.rpartition("_")[0] for name in names])
    return {key: np.flatnonzero(chosen == name) for name, key in spelled.items()}


@dataclass(frozen=True)
class LearnerSlots:
    """The UEs that a policy controls when others are fixed `opponents`: one `agent`, or all the rest."""

    agent: str | None
    opponents: Any

    @property
    def by_name(self) -> Mapping[Any, Any] | None:
        """The opponents by role or name, if they are given so."""
        inner = self.opponents.function if isinstance(self.opponents, PerAgent) else self.opponents
        return inner if isinstance(inner, Mapping) else None

    def ues(self, config: CellConfig) -> np.ndarray:
        if self.agent is not None:
            names = config.ue_names[: config.num_agents]
            return np.array([names.index(check_choice("agent", self.agent, names))])
        if self.by_name is None:
            example = '{"cellular": "dinkelbach"}'
            raise InputError(f"opponents is {brief(self.opponents)}; say whom it plays, as in {example}.")
        taken = [ue for ues in share_out(self.by_name, config).values() for ue in ues]
        if len(taken) == config.num_agents:
            raise InputError("opponents covers every UE; leave a role or an agent out, to be the learner.")
        return np.setdiff1d(np.arange(config.num_agents), taken)


SOLO_LEARNER = LearnerSlots("d2d_0", "dinkelbach")


class Team(Policy):
    """Several policies in one cell. `members` holds them by label, with their UEs. Any other UE is silent."""

    def __init__(self, scenario: Scenario, members: Mapping[str, tuple[Policy, np.ndarray]]) -> None:
        super().__init__(scenario)
        self.members = {label: policy for label, (policy, _) in members.items()}
        self._shares = [ues for _, ues in members.values()]
        self._links = list(map(self.network.links_of, self._shares))
        self.max_batch = min((policy.max_batch for policy in self.members.values()), default=self.max_batch)
        self.settings = {
            f"{label}: {name}" if label else name: value
            for label, policy in self.members.items()
            for name, value in policy.settings.items()
        }
        self.runs_users_code = any(policy.runs_users_code for policy in self.members.values())
        self.runs_loop = any(policy.runs_loop for policy in self.members.values())
        self._sum_up(self.members.values())

    def _sum_up(self, members: Collection[Policy]) -> None:
        self.knows = max((policy.knows for policy in members), key=KNOWLEDGE.index, default="nothing")
        self.knows_checked = all(policy.knows_checked for policy in members)
        self.holds_env = any(policy.holds_env for policy in members)
        self.origin = origin_of_team([policy.origin for policy in members])

    @property
    def levels(self) -> list[Any]:
        return [level for policy in self.members.values() for level in policy.levels]

    def decide(self, game: Game) -> np.ndarray:
        joint = np.full(game.state.powers_w.shape, SILENT)
        for policy, links in zip(self.members.values(), self._links, strict=True):
            np.copyto(joint, policy.decide(game), where=links)
        return joint

    def leaves(self) -> Iterator[tuple[Policy, np.ndarray]]:
        for policy, share in zip(self.members.values(), self._shares, strict=True):
            for leaf, ues in policy.leaves() if isinstance(policy, Team) else [(policy, share)]:
                yield leaf, np.intersect1d(ues, share)

    def clone(self) -> Self:
        other = super().clone()
        other.members = {label: policy.clone() for label, policy in self.members.items()}
        return other

    def close(self) -> None:
        for policy in self.members.values():
            policy.close()

    def review(self) -> None:
        for label, policy in self.members.items():
            policy.review()
            self.add_note(f"{label}: {policy.note}" if label and policy.note else policy.note)
        self._sum_up(self.members.values())


class AmongOpponents(Team):
    """A policy among opponents. Its information level and its `own_` keys cover only `ues`."""

    def __init__(self, policy: Policy, opponents: Policy, ues: np.ndarray) -> None:
        others = np.setdiff1d(policy.actions.everyone, ues)
        members = {"": (policy, ues), "opponents": (opponents, others)}
        super().__init__(opponents.scenario, members)
        self.own = ues

    def _sum_up(self, members: Collection[Policy]) -> None:
        super()._sum_up([self.members[""]])
