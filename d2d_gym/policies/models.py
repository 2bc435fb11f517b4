"""Where a model with SB3's interface plays: in the env that it is given, in its own, or in a bare view."""

import warnings
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game.actions import Actions, DiscreteActionSet
from d2d_gym.game.features import USABLE, Features, look_built_in
from d2d_gym.game.game import Game
from d2d_gym.game.observations import LEVELS
from d2d_gym.game.settings import GameSettings
from d2d_gym.policies.actor import Actor
from d2d_gym.policies.loops import WHOLE
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.stack import Stack, UnreachableError, normalises
from d2d_gym.policies.users import CellsAtOnce, RowsAtOnce
from d2d_gym.policies.wrapped import WrappedPolicy, fits_cell
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError

_PASS_THE_ENV = (
    "pass the env that it plays in, wrappers and all: evaluate(model, env), or through(env, model)"
)


def _same(one: Any, other: Any) -> bool:
    """Equality of spaces, but for the precision of a box."""
    if isinstance(one, Box) and isinstance(other, Box):
        return one.shape == other.shape and np.allclose([one.low, one.high], [other.low, other.high])
    return bool(one == other)


def _same_actions(one: Any, other: Any) -> bool:
    """Wrappers that clip actions declare them unbounded, which says nothing of their units."""
    if isinstance(one, Box) and isinstance(other, Box) and not (one.is_bounded() and other.is_bounded()):
        return one.shape == other.shape
    return _same(one, other)


def fits(model: Any, stack: Stack) -> bool:
    """Whether the model's spaces are those of the wrapped env."""
    fingerprints, acts = stack.space("observation"), stack.space("action")
    return _same(model.observation_space, fingerprints) and _same_actions(model.action_space, acts)


def _normaliser_of(model: Any) -> Any:
    found = getattr(model, "get_vec_normalize_env", lambda: None)()
    return found if found is not None and normalises(found) else None


def _last_saw_ours(model: Any, config: CellConfig, rules: GameSettings) -> bool | None:
    """Whether the last observation of its training was a bare view's; None if that cannot be told."""
    last = getattr(model, "_last_obs", None)
    if not isinstance(last, np.ndarray) or callable(rules.observation):
        return None
    return look_built_in(last.reshape(len(last), -1), config.num_channels)


def lacks_statistics(model: Any, config: CellConfig, rules: GameSettings) -> bool:
    """Whether it learned on normalised observations, and has lost its `VecNormalize` by being saved."""
    if getattr(model, "_last_original_obs", None) is None or model.get_vec_normalize_env() is not None:
        return False
    ours = _last_saw_ours(model, config, rules)
    if not hasattr(model, "replay_buffer"):
        return not ours
    # Off-policy algorithms keep the original observations with or without a normaliser, so compare the two.
    if ours is None:
        return False
    return _has_plain_flags(model._last_original_obs, config) and not _has_plain_flags(
        model._last_obs, config
    )


def _has_plain_flags(observations: np.ndarray, config: CellConfig) -> bool:
    """Whether the usable channels read 0 or 1, as they do unscaled, and in a frame stack's empty frames."""
    usable = Features(observations.reshape(len(observations), -1), config.num_channels).block(USABLE)
    return bool(np.isin(usable, (0, 1)).all())


def needs_normaliser(model: Any, config: CellConfig, rules: GameSettings) -> bool:
    return _normaliser_of(model) is not None or lacks_statistics(model, config, rules)


def _own_stack(model: Any) -> Stack | None:
    env = getattr(model, "get_env", lambda: None)()
    try:
        return None if env is None else Stack(env)
    except UnreachableError:
        return None


def _by_spaces(
    model: Any, config: CellConfig, rules: GameSettings, ues: np.ndarray | None, stack: Stack | None
) -> RowsAtOnce | CellsAtOnce:
    """The view, observation and kind of action that the model's spaces fit. Those of `stack` come first."""
    game, levels = Game(config, rules), [rules.observation, *LEVELS]
    kinds = [Actions(game.network), game.actions]
    if stack is not None:
        own = stack.menu or stack.view._game.actions
        kinds.insert(
            0,
            DiscreteActionSet(game.network, *own.settings)
            if isinstance(own, DiscreteActionSet)
            else kinds[0],
        )
        levels.insert(0, stack.view._game.rules.observation)
    for level in levels:
        for per_ue in (False, True):
            for actions in kinds:
                fingerprints = game.sized(level).space(per_ue)
                if _same(model.observation_space, fingerprints) and _same_actions(
                    model.action_space, actions.space(per_ue)
                ):
                    kind = RowsAtOnce if per_ue else CellsAtOnce
                    policy = kind(config, rules, Actor(model), level, ues if per_ue else None)
                    policy.actions = actions
                    return policy
    raise InputError(
        f"The model observes {model.observation_space} and acts in {model.action_space}, which fits no "
        f"view of {size_in_words(config)}. If it learned behind wrappers, {_PASS_THE_ENV}. Otherwise set "
        'num_d2d, num_cellular, traffic, observation and action (such as "discrete") as in its training.'
    )


def model_in(
    model: Any, config: CellConfig, rules: GameSettings, ues: np.ndarray | None, stack: Stack
) -> Policy:
    """The model as it plays in `stack`. Behind no more than a menu and a normaliser, cells are batched."""
    if stack.in_turn or stack.unexplained not in ([], [stack.normaliser]) or not fits(model, stack):
        return WrappedPolicy(config, rules, stack, Actor(model), WHOLE, ues)
    policy = _by_spaces(model, config, rules, ues, stack)
    if stack.normaliser is not None:
        policy.prepare = stack.normaliser.normalize_obs
        policy.add_note(stack.note)
    return policy


def with_its_drops(model: Any, policy: Policy) -> Policy:
    """If the model still has its env, and that drew from the caller's gains, `policy` knows those."""
    own = _own_stack(model)
    if own is not None and (dataset := own.view._game.dataset) is not None:
        policy.fingerprints = dataset.fingerprints._replace(validated=dataset.fingerprints.validated[:0])
    return policy


def _without(policy: Policy, what: str) -> None:
    policy.add_note(f"scored without {what}; see d2d_gym.through")
    warnings.warn(
        f"The model is scored without {what}. To score it with them, {_PASS_THE_ENV}.", stacklevel=2
    )


def _as_it_learned(
    model: Any, config: CellConfig, rules: GameSettings, ues: np.ndarray | None, given: Stack | None
) -> Policy:
    if lacks_statistics(model, config, rules):
        raise InputError(
            "The model learned behind VecNormalize, whose statistics are not saved with it. Pass "
            "VecNormalize.load(statistics, env) as the env, or score its zip with vecnormalize.pkl beside it."
        )
    own, normaliser = _own_stack(model), _normaliser_of(model)
    wrapped = own is not None and own.unexplained not in ([], [normaliser])
    if own is not None and own.normaliser is normaliser and fits(model, own):
        if len(own.statistics) > (normaliser is not None):
            raise InputError(
                f"The model learned behind {own.names()}, whose statistics belong to an env; {_PASS_THE_ENV}."
            )
        if not wrapped or fits_cell(own, config):
            policy = model_in(model, config, rules, ues, own)
            policy.add_note(f"played through its own env's {own.names()}" * wrapped)
            if own.view._learners is not None and ues is None:
                policy.add_note(
                    "it learned among opponents, and plays every UE here; pass its env to seat it"
                )
            return policy
    bare = _by_spaces(model, config, rules, ues, given)
    if normaliser is not None:
        bare.prepare = normaliser.normalize_obs
        bare.add_note(getattr(model, "_d2d_note", ""))
    if wrapped or (normaliser is None and _last_saw_ours(model, config, rules) is False):
        _without(bare, "the wrappers that it learned behind")
    return bare


def load_model(
    model: Any, config: CellConfig, rules: GameSettings, ues: np.ndarray | None, given: Stack | None
) -> Policy:
    """The model in the env `given`, if that has its spaces and any normaliser; else as it learned."""
    if given is None or not fits(model, given):
        return _as_it_learned(model, config, rules, ues, None)
    if given.normaliser is None and needs_normaliser(model, config, rules):
        policy = _as_it_learned(model, config, rules, ues, given)
        if given.unexplained:
            _without(policy, f"the wrappers of the env given ({given.names()}), as that has no VecNormalize")
        return policy
    policy = model_in(model, config, rules, ues, given)
    if not given.unexplained and _last_saw_ours(model, config, rules) is False:
        _without(policy, "the wrappers that it learned behind")
    return policy
