"""From the arguments of `evaluate` to named policies, and the one cell that they all play in."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from d2d_gym.game.ids import DEFAULT, SOLO
from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.settings import GameSettings, check_scenario, resolve_for
from d2d_gym.policies.actor import name_of
from d2d_gym.policies.loading import load_among_opponents
from d2d_gym.policies.marks import PerAgent, PerUE, Through
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.registry import names_code, path_as_policy
from d2d_gym.policies.stack import Stack
from d2d_gym.policies.team import SOLO_LEARNER, LearnerSlots
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import GainSource
from d2d_gym.support.errors import InputError, import_object


def label_of(source: Any) -> str:
    source = getattr(source, "_d2d_source", source)
    if isinstance(source, PerUE | PerAgent | Through):
        return label_of(source.function)
    if isinstance(source, Mapping):
        return " + ".join(f"{key}={label_of(member)}" for key, member in source.items())
    if isinstance(source, os.PathLike):
        return path_as_policy(source)
    return source if isinstance(source, str) else name_of(source)


def named(policies: Any) -> dict[str, Any]:
    """The policies by name. Typed names stand as typed, once each; any other that would clash is numbered."""
    typed: dict[str, Any] = {}
    if isinstance(policies, Mapping):
        given = [(str(name), source) for name, source in policies.items()]
    else:
        listed = policies if isinstance(policies, list | tuple) else [policies]
        given = [(label_of(source), source) for source in listed]
        typed = {name: source for name, source in given if isinstance(source, str | os.PathLike)}
    sources: dict[str, Any] = {}
    for stem, source in given:
        name, number = stem, 1
        while (name in sources or name in typed) and not (typed and isinstance(source, str | os.PathLike)):
            number += 1
            name = f"{stem}-{number}"
        sources[name] = source
    return sources


@dataclass(frozen=True)
class ScoringSetup:
    """Where policies are scored. `stack` is the env that the caller gave, and `dataset` any gains of its own."""

    scenario: str
    config: CellConfig
    rules: GameSettings
    learners: LearnerSlots | None = None
    stack: Stack | None = None
    dataset: GainDataset | None = None

    def load(self, source: Any) -> Policy:
        source = _imported(source)
        own_seat = Stack(source.env).view._learners if isinstance(source, Through) else None
        return load_among_opponents(source, self.config, self.rules, self.learners or own_seat, self.stack)

    def describe_learners(self) -> dict[str, Any]:
        """For a report's setup."""
        if self.learners is None:
            return {}
        names = self.config.ue_names
        return {
            "agents": [names[ue] for ue in self.learners.ues(self.config)],
            "opponents": label_of(self.learners.opponents),
        }


def _imported(source: Any) -> Any:
    """What `module:attribute` names, since it may bring an env."""
    return import_object(source) if isinstance(source, str) and names_code(source) else source


def _views_of(source: Any) -> Iterator[Any]:
    if isinstance(source, Through):
        yield Stack(source.env).view
    elif isinstance(source, PerAgent) and isinstance(source.function, Mapping):
        for member in source.function.values():
            yield from _views_of(member)


def _brought(sources: Iterable[Any]) -> tuple[str, dict[str, Any], LearnerSlots | None, GainDataset | None]:
    """The cell that the envs of `through` share, with those of their rules that they agree on."""
    sources = [_imported(source) for source in sources]
    views = [view for source in sources for view in _views_of(source)]
    if not views:
        return DEFAULT, {}, None, None
    first = views[0]
    cells = [
        (view.config, view.episode_length, view._game.dataset and view._game.dataset.digest) for view in views
    ]
    if any(cell != cells[0] for cell in cells):
        raise InputError("The envs given to through have different cells; name the one to score on, as env=.")
    rules = [vars(view._game.rules) for view in views]
    # What a policy behind wrappers observes is its own affair.
    shared = {name: value for name, value in rules[0].items() if name != "observation"}
    shared = {name: value for name, value in shared.items() if all(other[name] == value for other in rules)}
    if not {"action", "num_levels", "range_db"} <= shared.keys():
        shared = {
            name: value for name, value in shared.items() if name not in ("action", "num_levels", "range_db")
        }
    seats = [Stack(source.env).view._learners for source in sources if isinstance(source, Through)]
    learners = seats[0] if seats and all(other == seats[0] for other in seats) else None
    return first._scenario, {"config": first.config, **shared}, learners, first._game.dataset


def scoring_setup(
    env: Any, sources: Iterable[Any], settings: Mapping[str, Any], gains: GainSource | None = None
) -> ScoringSetup:
    stack, dataset = None, None
    if env is None:
        scenario, own, learners, dataset = (
            (DEFAULT, {}, None, None) if "scenario" in settings else _brought(sources)
        )
    elif isinstance(env, str):
        solo = env.removeprefix("d2d_gym:").strip().lower() == SOLO.lower()
        scenario, own, learners = (DEFAULT, {}, SOLO_LEARNER) if solo else (env, {}, None)
    else:
        stack = Stack(env)
        view, dataset = stack.view, stack.view._game.dataset
        scenario, own, learners = (
            view._scenario,
            {"config": view.config, **vars(view._game.rules)},
            view._learners,
        )
    own = {**own, **settings}
    agent, opponents = (
        own.pop("agent", learners and learners.agent),
        own.pop("opponents", learners and learners.opponents),
    )
    if agent is not None or opponents:
        learners = LearnerSlots(agent, SOLO_LEARNER.opponents if opponents is None else opponents)
    scenario = check_scenario(own.pop("scenario", scenario))
    return ScoringSetup(scenario, *resolve_for(gains, scenario, **own), learners, stack, dataset)
