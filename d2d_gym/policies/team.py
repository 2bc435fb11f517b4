"""Teams: several policies in one scenario, each of which controls some of the UEs."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from d2d_gym.game.controlled_actions import CONTROLLER
from d2d_gym.game.game import Game
from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.game.parts import actions_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.marks import PerAgent
from d2d_gym.policies.origin import origin_of_team
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief, check_choice

_ROLES = ("d2d", "cellular")


def controller_of(scenario: Scenario) -> np.ndarray:
    """Return an array with the controller's agent index, U, or an empty array if there is no controller."""
    has_controller = scenario.rules.controls is not None and scenario.rules.controls.owner == "cell"
    return np.array([scenario.config.num_ues] * has_controller, np.int64)


def share_out(keys: Iterable[Any], scenario: Scenario) -> dict[Any, np.ndarray]:
    """Return the agent indices for each role or name. A name takes precedence over its role."""
    config = scenario.config
    controller = controller_of(scenario)
    names = config.ue_names[: config.num_agents]
    known = [*_ROLES[: 2 - config.fixed_cellular], *names, *[CONTROLLER] * len(controller)]
    key_by_name = dict[str, Any]()
    for key in keys:
        name = check_choice("role or agent", key, known)
        if key_by_name.setdefault(name, key) != key:
            raise InputError(f"{key} is assigned two policies. Remove one of them.")
    chosen = np.array([name if name in key_by_name else name.rpartition("_")[0] for name in names])
    return {
        key: controller if name == CONTROLLER else np.flatnonzero(chosen == name)
        for name, key in key_by_name.items()
    }


@dataclass(frozen=True)
class LearnerSlots:
    """The UEs that a policy controls when others are fixed `opponents`: one `agent`, or all the rest."""

    agent: str | None
    opponents: Any

    @property
    def by_name(self) -> Mapping[Any, Any] | None:
        """The opponents as a mapping by role or name, or None if they are a single policy."""
        inner = self.opponents.function if isinstance(self.opponents, PerAgent) else self.opponents
        return inner if isinstance(inner, Mapping) else None

    def agents(self, scenario: Scenario) -> np.ndarray:
        """Return the learners' agent indices, including the controller's if it is a learner."""
        config = scenario.config
        everyone = np.append(np.arange(config.num_agents), controller_of(scenario))
        if self.agent is not None:
            names = [*config.ue_names[: config.num_agents], CONTROLLER][: len(everyone)]
            return everyone[[names.index(check_choice("agent", self.agent, names))]]
        if self.by_name is None:
            example = '{"cellular": "dinkelbach"}'
            raise InputError(
                f"opponents is {brief(self.opponents)}. Pass a dict that assigns policies to roles or "
                f"agents, such as {example}."
            )
        taken = [ue for ues in share_out(self.by_name, scenario).values() for ue in ues]
        if len(taken) == len(everyone):
            raise InputError(
                "opponents covers every UE, so no learner is left. Leave out a role or an agent."
            )
        return np.setdiff1d(everyone, taken)


def ues_among(agents: np.ndarray, config: CellConfig) -> np.ndarray:
    """Return the agent indices without the controller's index."""
    return agents[agents < config.num_ues]


SOLO_LEARNER = LearnerSlots("d2d_0", "dinkelbach")


class Team(Policy):
    """Several policies in one scenario. `members` maps each label to a policy and its agent indices.

    Any other UE is silent, and any other owner of controls uses the default controls.

    Attributes:
        mask: the entries of a joint action that belong to a member.
    """

    sets_only_powers = False

    def __init__(self, scenario: Scenario, members: Mapping[str, tuple[Policy, np.ndarray]]) -> None:
        super().__init__(scenario)
        self.members = {label: policy for label, (policy, _) in members.items()}
        self._shares = [ues for _, ues in members.values()]
        self.mask = actions_of(scenario).mask_of(np.concatenate([np.empty(0, np.int64), *self._shares]))
        self._masks: list[np.ndarray] = []
        self.max_batch = min((policy.max_batch for policy in self.members.values()), default=self.max_batch)
        self.settings = {
            f"{label}: {name}" if label else name: value
            for label, policy in self.members.items()
            for name, value in policy.settings.items()
        }
        self.runs_users_code = any(policy.runs_users_code for policy in self.members.values())
        self.runs_loop = any(policy.runs_loop for policy in self.members.values())
        self.chooser = None
        self._summarise(self.members.values())

    def _summarise(self, members: Collection[Policy]) -> None:
        levels = [*(policy.knows for policy in members), getattr(self.chooser, "knows", "nothing")]
        self.knows = max(levels, key=KNOWLEDGE.index)
        self.knows_checked = all(policy.knows_checked for policy in members)
        self.holds_env = any(policy.holds_env for policy in members)
        self.origin = origin_of_team([policy.origin for policy in members])

    @property
    def levels(self) -> list[Any]:
        return [level for policy in self.members.values() for level in policy.levels]

    @property
    def can_be_asked_twice(self) -> bool:
        return all(policy.can_be_asked_twice for policy in self.members.values())

    def decide(self, game: Game) -> np.ndarray:
        actions = game.controls or self.actions
        self._masks = self._masks or list(map(actions.mask_of, self._shares))
        joint = np.tile(actions.idle, (game.count, 1, 1))
        for policy, mask in zip(self.members.values(), self._masks, strict=True):
            np.copyto(joint, policy.decide_with_controls(game, mask), where=mask)
        return joint

    def leaves(self) -> Iterator[tuple[Policy, np.ndarray]]:
        for policy, share in zip(self.members.values(), self._shares, strict=True):
            is_team = isinstance(policy, Team) and policy.chooser is None
            for leaf, ues in policy.leaves() if is_team else [(policy, share)]:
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
        self._summarise(self.members.values())


class AmongOpponents(Team):
    """A policy among opponents. Its information level and its `own_` keys cover only `agents`."""

    def __init__(self, policy: Policy, opponents: Policy, agents: np.ndarray) -> None:
        everyone = np.append(policy.actions.everyone, controller_of(opponents.scenario))
        members = {"": (policy, agents), "opponents": (opponents, np.setdiff1d(everyone, agents))}
        super().__init__(opponents.scenario, members)
        # The controller receives the mean reward, so if it is the only learner, it is scored on all UEs.
        ues = ues_among(agents, self.config)
        self.learner_ues = ues if len(ues) else np.arange(self.config.num_ues)

    def _summarise(self, members: Collection[Policy]) -> None:
        super()._summarise([self.members[""]])
