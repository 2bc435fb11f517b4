"""`load_policy`: from whatever a user calls a policy, to a `Policy`."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.game.actions import DiscreteActionSet
from d2d_gym.game.observations import Level
from d2d_gym.game.settings import GameSettings
from d2d_gym.policies.actor import Actor, is_model, name_of
from d2d_gym.policies.loops import NAMED, ROWS, WHOLE
from d2d_gym.policies.marks import PerAgent, PerUE, Through
from d2d_gym.policies.models import load_model, model_in, with_its_drops
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.registry import look_up
from d2d_gym.policies.stack import Stack
from d2d_gym.policies.team import AmongOpponents, LearnerSlots, Team, share_out
from d2d_gym.policies.users import AgentsByName, CellByCell, RowByRow, RowsAtOnce, UserPolicy
from d2d_gym.policies.wrapped import WrappedPolicy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError


def resolved(source: Any, config: CellConfig, rules: GameSettings) -> Any:
    """`source` without what only refers to a policy: a name, a path, `make_policy` or a model's `predict`."""
    if hasattr(source, "_d2d_source"):
        return resolved(source._d2d_source, config, rules)
    if isinstance(source, str | os.PathLike):
        return resolved(look_up(source, config, rules), config, rules)
    inner = source.function if isinstance(source, PerUE) else source
    owner = getattr(inner, "__self__", None) if name_of(inner) == "predict" else inner
    return owner if is_model(owner) else source


def _level(mark: PerUE | PerAgent, rules: GameSettings) -> Level:
    return mark.level or (rules.observation if callable(rules.observation) else "local")


def _team(
    sources: Mapping[Any, Any],
    config: CellConfig,
    rules: GameSettings,
    ues: np.ndarray | None,
    stack: Stack | None,
) -> Team:
    wanted = np.arange(config.num_ues) if ues is None else ues
    shares = {key: np.intersect1d(own, wanted) for key, own in share_out(sources, config).items()}
    for ue in np.setdiff1d(wanted, [ue for own in shares.values() for ue in own]):
        name = config.ue_names[ue]
        raise InputError(f'{name} has no policy; add one, such as "{name.rpartition("_")[0]}": "dinkelbach".')
    members = {
        str(key): (load_policy(sources[key], config, rules, own, stack), own)
        for key, own in shares.items()
        if len(own)
    }
    return Team(config, rules, members)


def _through(
    source: Any, config: CellConfig, rules: GameSettings, ues: np.ndarray | None, stack: Stack
) -> Policy:
    source = resolved(source, config, rules)
    if isinstance(source, Policy | Through):
        return load_policy(source, config, rules, ues)
    if is_model(source):
        return with_its_drops(source, model_in(source, config, rules, ues, stack))
    form = {PerUE: ROWS, PerAgent: NAMED}.get(type(source), WHOLE)
    function = source if form == WHOLE else source.function
    if form == NAMED and isinstance(function, Mapping):
        # Each member decides for single UEs, whatever the env would hand a whole policy.
        members = {
            key: Through(_for_single_ues(member, config, rules), stack.env)
            for key, member in function.items()
        }
        return _team(members, config, rules, ues, None)
    return WrappedPolicy(config, rules, stack, Actor(function), form, ues)


class _EachRow:
    """A function of one UE's observation, as one of a batch of rows."""

    def __init__(self, function: Any) -> None:
        self._actors = [Actor(function)]

    def reset(self) -> None:
        for actor in self._actors:
            actor.begin()

    def __call__(self, rows: np.ndarray, episode_start: np.ndarray) -> list[Any]:
        self._actors += [self._actors[0].another() for _ in range(len(rows) - len(self._actors))]
        return [actor(row, episode_start[:1]) for actor, row in zip(self._actors, rows, strict=False)]


def _for_single_ues(source: Any, config: CellConfig, rules: GameSettings) -> Any:
    source = resolved(source, config, rules)
    plain = not (is_model(source) or isinstance(source, Policy | PerUE | PerAgent | Through))
    return PerUE(_EachRow(source), None) if plain else source


def _function(source: Any, config: CellConfig, rules: GameSettings, ues: np.ndarray | None) -> UserPolicy:
    if isinstance(source, PerUE | PerAgent):
        kind = RowsAtOnce if isinstance(source, PerUE) else AgentsByName
        return kind(config, rules, Actor(source.function), _level(source, rules), ues)
    if ues is None:
        return CellByCell(config, rules, Actor(source, None), rules.observation, None)
    return RowByRow(config, rules, Actor(source), rules.observation, ues)


def load_policy(
    source: Any,
    config: CellConfig,
    rules: GameSettings,
    ues: np.ndarray | None = None,
    stack: Stack | None = None,
) -> Policy:
    """The policy for a name, a path, `module:attribute`, a model, a function or a mark.

    Args:
        ues: the UEs that it plays, if it is one of several. A plain function is then shown one UE's
            observation, and otherwise the joint one.
        stack: the env that the user gave beside it.
    """
    source = resolved(source, config, rules)
    if isinstance(source, Policy):
        return source
    if isinstance(source, Through):
        return _through(source.function, config, rules, ues, Stack(source.env))
    if isinstance(source, PerAgent) and isinstance(source.function, Mapping):
        members = {
            key: dataclasses.replace(member, level=member.level or source.level)
            if isinstance(member, PerUE | PerAgent)
            else member
            for key, member in source.function.items()
        }
        return _team(
            members, config, dataclasses.replace(rules, observation=_level(source, rules)), ues, stack
        )
    if is_model(source):
        return with_its_drops(source, load_model(source, config, rules, ues, stack))
    policy = _function(source, config, rules, ues)
    if stack is not None and stack.menu is not None:
        policy.menu = DiscreteActionSet(policy.network, *stack.menu.settings)
    if stack is not None and (stack.unexplained or stack.in_turn):
        missed = stack.names() if stack.unexplained else "turns"
        policy.add_note(f"scored on the bare env, without its {missed}; see d2d_gym.through")
        warnings.warn(
            f"{name_of(policy.actor.source)} is scored on the bare env, without its {missed}. To score it as "
            "it plays in that env, pass d2d_gym.through(env, policy).",
            stacklevel=2,
        )
    return policy


def load_opponents(learners: LearnerSlots, config: CellConfig, rules: GameSettings) -> Policy:
    others = np.setdiff1d(np.arange(config.num_ues), learners.ues(config))
    if isinstance(learners.opponents, Mapping):
        return _team(learners.opponents, config, rules, others, None)
    marked = isinstance(learners.opponents, PerAgent | Through)
    return load_policy(learners.opponents, config, rules, others if marked else None)


def load_among_opponents(
    source: Any,
    config: CellConfig,
    rules: GameSettings,
    learners: LearnerSlots | None,
    stack: Stack | None = None,
) -> Policy:
    """`load_policy`, for the UEs of `learners` among its opponents, if there is one."""
    if learners is None:
        return load_policy(source, config, rules, None, stack)
    ues = learners.ues(config)
    return AmongOpponents(
        load_policy(source, config, rules, ues, stack), load_opponents(learners, config, rules), ues
    )
