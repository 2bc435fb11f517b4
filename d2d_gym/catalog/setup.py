"""Resolve the arguments of `evaluate` into named policies and one scenario."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from d2d_gym.catalog.loading import load_among_opponents
from d2d_gym.catalog.registry import import_policy, names_code, path_as_policy
from d2d_gym.game.controlled_actions import CONTROLLER
from d2d_gym.game.game import Game
from d2d_gym.game.hooks import describe
from d2d_gym.game.ids import DEFAULT
from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.rules import ACTION_KEYS, LINK_KEYS, GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import check_scenario, find_id, resolve_for, resolve_with_dataset
from d2d_gym.policies.actor import name_of
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.marks import FromGains, PerAgent, PerUE, Through, WithControls
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.team import SOLO_LEARNER, LearnerSlots
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import GainSource
from d2d_gym.support.errors import InputError, brief


def label_of(source: Any) -> str:
    source = getattr(source, "_d2d_source", source)
    if isinstance(source, list | tuple):
        raise InputError('A list of seeds needs a name; write evaluate({"mine": [run0, run1, run2]}).')
    if isinstance(source, PerUE | PerAgent | Through | FromGains):
        return label_of(source.function)
    if isinstance(source, WithControls):
        rule = source.controls
        controls_label = brief(rule.tolist()) if isinstance(rule, np.ndarray) else label_of(rule)
        return f"{label_of(source.function)} with controls {controls_label}"
    if isinstance(source, Number | np.ndarray):
        return brief(np.asarray(source).tolist())
    if isinstance(source, Mapping):
        source = {
            key: np.array(each) if isinstance(each, list | tuple) else each for key, each in source.items()
        }
        return " + ".join(f"{key}={label_of(member)}" for key, member in source.items())
    if isinstance(source, os.PathLike):
        return path_as_policy(source)
    return source if isinstance(source, str) else name_of(source)


def is_result_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".json")


def named(policies: Any) -> dict[str, Any]:
    """Return the policies by name. A repeated name or path is listed once. Other clashes get a number."""
    by_text: dict[str, Any] = {}
    if isinstance(policies, Mapping):
        given = [(str(name), source) for name, source in policies.items()]
    else:
        listed = policies if isinstance(policies, list | tuple) else [policies]
        given = [(label_of(source), source) for source in listed]
        by_text = {name: source for name, source in given if isinstance(source, str | os.PathLike)}
    sources: dict[str, Any] = {}
    for stem, source in given:
        name = stem
        number = 1
        while (name in sources or name in by_text) and not (
            by_text and isinstance(source, str | os.PathLike)
        ):
            number += 1
            name = f"{stem}-{number}"
        sources[name] = source
    return sources


def seeds_of(name: str, source: Any) -> list[Any]:
    """Return the policies listed under one name: one for each training seed, or a single policy."""
    seeds = list(source) if isinstance(source, list | tuple) else [source]
    if not seeds or any(isinstance(seed, list | tuple) for seed in seeds):
        raise InputError(f"{name} is {brief(source)}; give a policy, or a list with one for each seed.")
    return seeds


@dataclass(frozen=True)
class ScoringSetup:
    """The scenario in which policies are scored, with the related arguments that the user passed.

    Attributes:
        learners: the UEs that each policy controls, if the other UEs are opponents.
        env: the environment that was passed, if any.
        dataset: the recorded gains of the environment or its id, if any.
    """

    env_id: str
    scenario: Scenario
    learners: LearnerSlots | None = None
    env: LayeredEnv | None = None
    dataset: GainDataset | None = None

    @property
    def config(self) -> CellConfig:
        return self.scenario.config

    @property
    def rules(self) -> GameSettings:
        return self.scenario.rules

    def load(self, source: Any) -> Policy:
        imported = _imported(source)
        learners = LayeredEnv(imported.env).innermost._learners if isinstance(imported, Through) else None
        return load_among_opponents(source, self.scenario, self.learners or learners, self.env)

    def describe_learners(self) -> dict[str, Any]:
        """Return the learners and their opponents, for a report's setup."""
        if self.learners is None:
            return {}
        names = [*self.config.ue_names, CONTROLLER]
        agents = [names[agent] for agent in self.learners.agents(self.scenario)]
        return {"agents": agents, "opponents": label_of(self.learners.opponents)}


def _imported(source: Any) -> Any:
    """Import a `module:attribute` source, which may contain an environment. Return others unchanged."""
    return import_policy(source) if isinstance(source, str) and names_code(source) else source


def _base_envs_of(source: Any) -> Iterator[Any]:
    if isinstance(source, Through):
        yield LayeredEnv(source.env).innermost
    elif isinstance(source, PerAgent) and isinstance(source.function, Mapping):
        for member in source.function.values():
            yield from _base_envs_of(member)


def _decisive_settings(game: Game) -> tuple[Any, ...]:
    rules = game.rules
    hooks = describe(rules.dynamics), describe(rules.controls), [getattr(rules, name) for name in LINK_KEYS]
    return game.config, rules.episode_length, hooks, game.dataset and game.dataset.digest


def _shared_settings(base_envs: list[Any]) -> dict[str, Any]:
    """Return the config that the environments of `through` share, and the game settings they agree on."""
    games = [base_env._game for base_env in base_envs]
    scenarios = list(map(_decisive_settings, games))
    if any(scenario != scenarios[0] for scenario in scenarios):
        raise InputError(
            "The environments passed to through have different scenarios. Pass the one to score on as env=."
        )
    first = games[0].rules.as_given()
    action_keys = set(ACTION_KEYS)
    differing = {
        name for game in games for name in first if getattr(game.rules, name) != getattr(games[0].rules, name)
    }
    # A wrapped policy keeps its environment's observation, so the environments need not agree on it.
    excluded = {"observation", *differing, *(action_keys if differing & action_keys else ())} - {
        "dynamics",
        "controls",
    }
    return {"config": games[0].config} | {name: first[name] for name in first.keys() - excluded}


def scoring_setup(
    env: Any, sources: Iterable[Any], settings: Mapping[str, Any], gains: GainSource | None = None
) -> ScoringSetup:
    """Return the setup of `env`, or else of the environments within `sources`, with `settings` applied."""
    layered = None if env is None or isinstance(env, str) else LayeredEnv(env)
    keywords = dict[str, Any]()
    base_envs = list[Any]()
    learners = None
    if layered is not None:
        base_envs = [layered.innermost]
        learners = layered.innermost._learners
        keywords = {"config": layered.innermost.config, **layered.innermost._game.rules.as_given()}
    elif env is not None:
        registered = find_id(env)
        keywords = {"scenario": registered.copy_with(solo=None), **(registered.solo or {})}
        learners = None if registered.solo is None else SOLO_LEARNER
    elif "scenario" not in settings:
        sources = list(map(_imported, sources))
        base_envs = [base_env for source in sources for base_env in _base_envs_of(source)]
        keywords = _shared_settings(base_envs) if base_envs else {}
        slots = [
            LayeredEnv(source.env).innermost._learners for source in sources if isinstance(source, Through)
        ]
        learners = slots[0] if slots and all(other == slots[0] for other in slots) else None
    keywords = {"scenario": base_envs[0]._id if base_envs else DEFAULT, **keywords, **settings}
    agent = keywords.pop("agent", learners and learners.agent)
    opponents = keywords.pop("opponents", learners and learners.opponents)
    if agent is not None or opponents:
        learners = LearnerSlots(agent, SOLO_LEARNER.opponents if opponents is None else opponents)
    env_id = check_scenario(keywords.pop("scenario"))
    dataset = base_envs[0]._game.dataset if base_envs else None
    if env_id.gains and not base_envs and gains is None:
        scenario, dataset = resolve_with_dataset({"scenario": env_id, **keywords})
    else:
        scenario = resolve_for(gains, env_id, **keywords).with_dataset(dataset)
    return ScoringSetup(env_id, scenario, learners, layered, dataset)
