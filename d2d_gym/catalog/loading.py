"""Convert anything that a user passes as a policy into a `Policy`."""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Number
from typing import Any

import numpy as np

from d2d_gym.baselines.choosers import chooser_for
from d2d_gym.catalog.registry import look_up, names_code, split_code
from d2d_gym.game.controlled_actions import CONTROLLER
from d2d_gym.game.observations import KNOWLEDGE, Level
from d2d_gym.game.rules import ACTION_KEYS, GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.actor import Actor, Form, is_model, name_of
from d2d_gym.policies.gains_function import GainsFunction
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.looped import Member, OwnLoopPolicy, PlainLoopPolicy, in_loop
from d2d_gym.policies.marks import FromGains, OwnLoop, PerAgent, PerUE, Through, WithControls, with_controls
from d2d_gym.policies.models import load_model, model_in, with_its_training
from d2d_gym.policies.origin import hash_of_users
from d2d_gym.policies.policy import Policy, Ues
from d2d_gym.policies.team import AmongOpponents, LearnerSlots, Team, controller_of, share_out, ues_among
from d2d_gym.policies.users import ControllerPolicy, PerAgentPolicy, UserPolicy
from d2d_gym.support.errors import InputError

_FORMS: dict[type, Form] = {PerUE: Form.BATCH, PerAgent: Form.BY_AGENT}


def resolved(source: Any, scenario: Scenario) -> Any:
    """Resolve a name, a path, a `make_policy` result or a `predict` method. Return others unchanged."""
    if hasattr(source, "_d2d_source"):
        return resolved(source._d2d_source, scenario)
    if isinstance(source, str | os.PathLike):
        return resolved(look_up(source, scenario), scenario)
    inner = source.function if isinstance(source, PerUE) else source
    owner = getattr(inner, "__self__", None) if name_of(inner) == "predict" else inner
    return owner if is_model(owner) else source


def _level(mark: PerUE | PerAgent, rules: GameSettings) -> Level:
    return mark.level or (rules.observation if callable(rules.observation) else "local")


def _share_a_loop(*policies: Any) -> bool:
    """Whether two policies use one PettingZoo env, whose wrappers must see their actions together."""
    loops = [each.env for each in policies if isinstance(each, PlainLoopPolicy)]
    return len(loops) == 2 and loops[0].env is loops[1].env and loops[0].protocol in ("parallel", "aec")


def _controller(source: Any, scenario: Scenario, agents: np.ndarray) -> Policy:
    """Return the controller's policy. A plain function or model gets the controller's observation."""
    if isinstance(source, Number | list | tuple | np.ndarray):
        source = with_controls("max-power", source)
    resolved_source = resolved(source, scenario)
    if isinstance(resolved_source, Policy | WithControls | Through | FromGains):
        return load_policy(
            resolved_source, scenario, agents[:0] if isinstance(resolved_source, Through) else None
        )
    return ControllerPolicy(scenario, Actor(resolved_source))


def _with_controls(source: WithControls, scenario: Scenario, ues: Ues) -> Policy:
    chooser = chooser_for(source.controls, scenario)
    # Tune a rule with the controls that it will run with, unless every trial would need a search.
    inner = resolved(
        source.function, dataclasses.replace(scenario, chooser=None if chooser.searches else chooser)
    )
    knows_controls = isinstance(inner, Policy | FromGains | Through) or is_model(inner)
    policy = load_policy(inner, scenario if knows_controls else scenario.with_rules(controls=None), ues)
    if policy.runs_loop or (chooser.searches and not policy.can_be_asked_twice):
        needs = "can be called many times per step" if chooser.searches else "runs without an env of its own"
        raise InputError(
            f"with_controls needs a policy that {needs}. Use a baseline's name, a run, "
            "from_gains(function, deterministic=True), or per_ue with a function that has no memory."
        )
    policy.chooser = chooser
    policy.knows = max(policy.knows, chooser.knows, key=KNOWLEDGE.index)
    policy.runs_users_code |= callable(source.controls)
    return policy


def _team(sources: Mapping[Any, Any], scenario: Scenario, ues: Ues, load: Callable[..., Policy]) -> Team:
    """Return a team of `sources`. Each member is loaded by `load(source, scenario, member_ues)`."""
    config = scenario.config
    wanted = np.append(np.arange(config.num_agents) if ues is None else ues, controller_of(scenario))
    shares = {key: np.intersect1d(share, wanted) for key, share in share_out(sources, scenario).items()}
    for ue in np.setdiff1d(ues_among(wanted, config), [ue for share in shares.values() for ue in share]):
        name = config.ue_names[ue]
        raise InputError(f'{name} has no policy; add one, such as "{name.rpartition("_")[0]}": "dinkelbach".')
    members: dict[str, Any] = {}
    for key in (key for key in shares if len(shares[key])):
        is_controller = not len(ues_among(shares[key], config))
        policy: Any = (_controller if is_controller else load)(sources[key], scenario, shares[key])
        loop_partner = next((label for label in members if _share_a_loop(members[label][0], policy)), None)
        if loop_partner is not None:
            policy = PlainLoopPolicy(scenario, policy.env, members[loop_partner][0].members + policy.members)
        members[loop_partner or str(key)] = policy, policy.ues if loop_partner else shares[key]
    return Team(scenario, members)


def _without_wrappers(policy: Policy, env: LayeredEnv | None) -> Policy:
    """Return a policy that bypasses `env`, and add a note if any skipped wrapper may change actions."""
    if env is not None and (names := env.may_change_actions):
        policy.add_note(
            f"runs without the environment's wrappers ({names}); to apply a limit or a state to every "
            "policy, use dynamics"
        )
    return policy


def _through(source: Any, scenario: Scenario, ues: Ues, env: LayeredEnv, per_ue: bool = False) -> Policy:
    """Return a policy that runs `source` in `env`. With `per_ue`, a function gets one UE's observation."""
    config = scenario.config
    # A run that was trained with a custom observation function takes that function from `env`.
    observation = env.innermost._game.rules.observation
    source = resolved(
        source, scenario.with_rules(observation=observation) if callable(observation) else scenario
    )
    if isinstance(source, Policy | Through | FromGains | WithControls):
        return load_policy(source, scenario, ues, env)
    if is_model(source):
        return with_its_training(source, model_in(source, scenario, ues, env))
    form = _FORMS.get(type(source))
    if form is None and not per_ue:
        return in_loop(Actor(source), scenario, ues, env)
    if form == Form.BY_AGENT and isinstance(source.function, Mapping):
        if env.opaque and CONTROLLER in source.function:
            raise InputError(
                "The controller cannot have a separate policy in a wrapped environment. Pass one function "
                "that takes the dict of all agents' observations."
            )
        return _team(source.function, scenario, ues, partial(_through, env=env, per_ue=True))
    if not env.innermost._per_ue:
        raise InputError(
            "per_ue and per_agent functions act for individual UEs, but this environment takes one joint "
            "action for all UEs. Pass the function itself, or wrap parallel_env."
        )
    actor = Actor(source.function if form else source)
    controlled = np.arange(config.num_agents) if ues is None else ues
    return PlainLoopPolicy(
        scenario, env, [Member(actor, form or Form.SINGLE, controlled, per_ue=form is None)]
    )


def _function(source: Any, scenario: Scenario, ues: Ues) -> UserPolicy:
    if isinstance(source, PerUE | PerAgent):
        level = _level(source, scenario.rules)
        if isinstance(source, PerAgent):
            return PerAgentPolicy(scenario, Actor(source.function), level, ues)
        return UserPolicy(scenario, Actor(source.function), level, ues, Form.BATCH)
    if ues is not None and not len(ues):
        return ControllerPolicy(scenario, Actor(source))
    actor = Actor(source, None) if ues is None else Actor(source)
    return UserPolicy(scenario, actor, scenario.rules.observation, ues, Form.SINGLE, ues is not None)


def load_function_for_env(source: Any, scenario: Scenario, ues: Ues, env: LayeredEnv) -> Policy:
    """Return a policy that runs a function in `env`, or directly if `env` cannot supply its input.

    `env` is never bypassed if its wrappers or its turn order can affect the result.
    """
    direct = _function(source, scenario, ues)
    base_env = env.innermost
    is_per_ue = isinstance(source, PerUE | PerAgent)
    same_form = (
        base_env._per_ue if is_per_ue else not base_env._batched and (env.is_solo or not base_env._per_ue)
    )
    same_form &= np.array_equal(direct.ues, base_env._ues) and env.has_size_of(scenario.config)
    same_form &= not env.takes_tensordicts
    scored_rules = scenario.rules.changed(observation=direct.level)
    env_rules = base_env._game.rules
    same_spaces = all(
        getattr(env_rules, name) == getattr(scored_rules, name) for name in ("observation", *ACTION_KEYS)
    )
    can_loop = (
        same_form and same_spaces and bool(env.base_envs) and (ues is None or base_env._learners is not None)
    )
    is_bare_subclass = len(env.layers) == 1 and can_loop and not base_env._in_turn
    needs_env = bool(env.normaliser) or not (is_bare_subclass or env.is_transparent_in(scenario))
    if not (needs_env or can_loop):
        direct.innermost = base_env
        direct.holds_env = True
        return direct
    if direct.level != env_rules.observation and not (is_per_ue and source.level is None):
        raise InputError(
            f"{name_of(direct.actor.source)} needs a different observation from the one that the given "
            "environment provides. Create the environment with the observation that the function needs."
        )
    loop_env = env if needs_env or env.protocol == "gym" else LayeredEnv(base_env)
    policy = _through(source, scenario, ues, loop_env, needs_env and ues is not None)
    assert isinstance(policy, PlainLoopPolicy)
    if not needs_env:
        policy.members = [policy.members[0]._replace(actor=direct.actor)]
    policy.checks_mixing = True
    return policy


def load_policy(source: Any, scenario: Scenario, ues: Ues = None, env: LayeredEnv | None = None) -> Policy:
    """Return the policy for a name, a path, `module:attribute`, a model, or a plain or marked function.

    Args:
        ues: the UEs that the policy controls, if it is one of several. A plain function then receives one
            UE's observation instead of the joint observation.
        env: the environment that the user passed with the policy.
    """
    file = split_code(source)[1] if isinstance(source, str) and names_code(source) else None
    source = resolved(source, scenario)
    policy = _load_resolved(source, scenario, ues, env)
    while isinstance(source, PerUE | PerAgent | Through | FromGains | WithControls):
        source = source.function
    if policy.origin.weights_sha256 is None and not isinstance(source, Policy):
        file_hash = hashlib.sha256(file.read_bytes()).hexdigest() if file else None
        policy.origin = policy.origin._replace(weights_sha256=hash_of_users(source) or file_hash)
    return policy


def _load_resolved(source: Any, scenario: Scenario, ues: Ues, env: LayeredEnv | None) -> Policy:
    rules = scenario.rules
    if isinstance(source, Policy):
        return _without_wrappers(source, env)
    if isinstance(source, FromGains):
        return _without_wrappers(GainsFunction(scenario, source.function, source.deterministic), env)
    if isinstance(source, WithControls):
        return _without_wrappers(_with_controls(source, scenario, ues), env)
    if isinstance(source, OwnLoop):
        return OwnLoopPolicy(source.function, scenario, LayeredEnv(source.env), ues)
    if isinstance(source, Through):
        return _through(source.function, scenario, ues, LayeredEnv(source.env))
    if isinstance(source, PerAgent) and isinstance(source.function, Mapping):
        members = dict(source.function)
        for key in (key for key, member in members.items() if isinstance(member, PerUE | PerAgent)):
            members[key] = dataclasses.replace(members[key], level=members[key].level or source.level)
        team_scenario = scenario.with_rules(observation=_level(source, rules))
        return _team(members, team_scenario, ues, partial(load_policy, env=env))
    if hasattr(source, "in_keys") and hasattr(source, "out_keys"):
        if env is None or not env.takes_tensordicts:
            raise InputError(
                "A TorchRL module needs a TorchRL environment. Pass d2d_gym.through(env, module)."
            )
        return _through(source, scenario, ues, env)
    if is_model(source):
        return with_its_training(source, load_model(source, scenario, ues, env))
    return (
        _function(source, scenario, ues) if env is None else load_function_for_env(source, scenario, ues, env)
    )


def load_opponents(learners: LearnerSlots, scenario: Scenario) -> Policy:
    others = np.setdiff1d(np.arange(scenario.config.num_agents), learners.agents(scenario))
    if isinstance(learners.opponents, Mapping):
        return _team(learners.opponents, scenario, others, load_policy)
    marked = isinstance(learners.opponents, PerAgent | Through)
    return load_policy(learners.opponents, scenario, others if marked else None)


def load_among_opponents(
    source: Any, scenario: Scenario, learners: LearnerSlots | None, env: Any = None
) -> Policy:
    """Return a policy in which `source` controls the `learners` among their opponents, or all UEs."""
    if learners is None:
        return load_policy(source, scenario, None, env)
    agents = learners.agents(scenario)
    policy = load_policy(source, scenario, ues_among(agents, scenario.config), env)
    return AmongOpponents(policy, load_opponents(learners, scenario), agents)
