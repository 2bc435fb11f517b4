"""Where a model with SB3's interface plays: in the env that it is given, in its own, or in a bare view."""

from contextlib import suppress
from typing import Any

import numpy as np

from d2d_gym.game.features import USABLE, Features, look_built_in
from d2d_gym.game.rules import GameSettings
from d2d_gym.policies import fast_path
from d2d_gym.policies.actor import Actor
from d2d_gym.policies.fast_path import PASS_THE_ENV, plays_as_bare
from d2d_gym.policies.layers import LayeredEnv, UnreachableError, normalises
from d2d_gym.policies.looped import LoopPolicy
from d2d_gym.policies.loops import masks_of
from d2d_gym.policies.metering import SAME_ACTION
from d2d_gym.policies.origin import Origin, hash_of_users
from d2d_gym.policies.policy import JointPolicy, Policy, Ues
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError


def fits(model: Any, env: LayeredEnv) -> bool:
    """Whether the model's spaces are those of the wrapped env."""
    return fast_path.has_spaces(model, env.space("observation"), env.space("action"))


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
    was_plain = ours is not None and _has_plain_flags(model._last_original_obs, config)
    return was_plain and not _has_plain_flags(model._last_obs, config)


def _has_plain_flags(observations: np.ndarray, config: CellConfig) -> bool:
    """Whether the usable channels read 0 or 1, as they do unscaled, and in a frame stack's empty frames."""
    usable = Features(observations.reshape(len(observations), -1), config.num_channels).block(USABLE)
    return bool(np.isin(usable, (0, 1)).all())


def needs_normaliser(model: Any, config: CellConfig, rules: GameSettings) -> bool:
    return _normaliser_of(model) is not None or lacks_statistics(model, config, rules)


def _own_env(model: Any) -> LayeredEnv | None:
    with suppress(UnreachableError):
        return LayeredEnv(getattr(model, "get_env", lambda: None)())
    return None


def model_in(model: Any, config: CellConfig, rules: GameSettings, ues: Ues, env: LayeredEnv) -> Policy:
    """Return the model as it plays in `env`: by the real loop, or by the fast path if that agrees with it.

    A user's own code may do anything after the trial, so it gets the real loop wherever that can play.
    """
    if env.note and getattr(model, "num_timesteps", 0) > 0:
        raise InputError(
            f"The model has been trained, but {env.note}; pass the env that it learned in, or load its "
            "statistics, as with VecNormalize.load."
        )
    actor = Actor(model)
    wanted = np.arange(config.num_agents) if ues is None else ues
    is_users = any(layer.is_users for layer in env.layers) or callable(env.view._game.rules.observation)
    can_loop = env.has_size_of(config) and np.array_equal(wanted, env.view._ues)
    is_masked = "action_masks" in actor.takes and masks_of(env) is not None
    if (
        ((is_users or actor.is_users) and can_loop)
        or is_masked
        or not plays_as_bare(env, config, rules, model)
    ):
        return fast_path.in_loop(actor, config, rules, ues, env)
    policy = fast_path.batched(model, config, rules, ues, env)
    policy.prepare = env.normaliser.normalize_obs if env.normaliser else policy.prepare
    policy.add_note(env.note)
    return policy


def _ue_steps(model: Any, policy: Policy) -> int | None:
    """Return the UE steps of a model's training. A step of the joint view is one of every UE."""
    steps = getattr(model, "num_timesteps", None)
    if not isinstance(steps, int) or steps <= 0:
        return None
    is_joint = (
        not policy.env.view._per_ue if isinstance(policy, LoopPolicy) else isinstance(policy, JointPolicy)
    )
    return steps * policy.config.num_agents if is_joint else steps


def with_its_training(model: Any, policy: Policy) -> Policy:
    """Tell `policy` how long the model learned and, if it still has its env, for what and on which drops."""
    policy.origin = Origin(None, _ue_steps(model, policy), hash_of_users(model))
    if (own := _own_env(model)) is None:
        return policy
    game = own.view._game
    policy.origin = policy.origin._replace(trained_on=str(own.view._id), trained_for=game.rules.objective)
    policy.note_other_objective(policy.rules.objective)
    if (dataset := game.dataset) is not None:
        policy.fingerprints = dataset.fingerprints._replace(validated=dataset.fingerprints.validated[:0])
    return policy


def _without(what: str) -> InputError:
    return InputError(f"The model would be scored without {what}; {PASS_THE_ENV}.")


def load_in_training_env(
    model: Any, config: CellConfig, rules: GameSettings, ues: Ues, given: Any = None
) -> Policy:
    """Return the model in its own env if it has one that fits, and else in a bare view."""
    if lacks_statistics(model, config, rules):
        raise InputError(
            "The model learned behind VecNormalize, whose statistics are not saved with it. Pass "
            "VecNormalize.load(statistics, env) as the env, or score its zip with vecnormalize.pkl beside it."
        )
    own = _own_env(model)
    normaliser = _normaliser_of(model)
    if own is not None and own.normaliser is normaliser and fits(model, own):
        if sum(layer.samples is not None for layer in own.layers) > (normaliser is not None):
            raise InputError(
                f"The model learned behind {own.names}, whose statistics belong to an env; {PASS_THE_ENV}."
            )
        if own.has_size_of(config) or plays_as_bare(own, config, rules):
            policy = model_in(model, config, rules, ues, own)
            if isinstance(policy, LoopPolicy):
                policy.add_note(f"played through its own env's {own.names}")
            if own.view._learners is not None and ues is None:
                policy.add_note("it learned among opponents, and plays every UE here; pass its env for those")
            return policy
    bare = fast_path.batched(model, config, rules, ues, given)
    if normaliser is not None:
        bare.prepare = normaliser.normalize_obs
        bare.add_note(getattr(model, "_d2d_note", ""))
    saw_others = normaliser is None and _last_saw_ours(model, config, rules) is False
    if saw_others or (own is not None and not plays_as_bare(own, config, rules)):
        raise _without("the wrappers that it learned behind")
    if "action_masks" in bare.actor.takes and len(bare.actions.menu):
        raise _without("its action masks")
    return fast_path.checked_batch(bare)


def _plays_otherwise(model: Any, policy: Policy, given: LayeredEnv, own: LayeredEnv) -> bool:
    """Whether the model makes other moves in its `own` env than `policy` does in the one `given`."""
    config = policy.config
    rules = policy.rules
    is_batch = not isinstance(policy, LoopPolicy)
    if is_batch and given.normaliser is own.normaliser and plays_as_bare(own, config, rules):
        return False
    if len({(tuple(env.view._ues), env.view._in_turn, env.has_size_of(config)) for env in (given, own)}) > 1:
        return len({(plays_as_bare(env, config, rules), env.normaliser is None) for env in (given, own)}) > 1
    with suppress(InputError):
        first, second = (fast_path.trial_moves(model, config, rules, env) for env in (given, own))
        return not np.allclose(first, second, 0, SAME_ACTION)
    return given.has_size_of(config)


def load_model(
    model: Any, config: CellConfig, rules: GameSettings, ues: Ues, given: LayeredEnv | None
) -> Policy:
    """Return the model in the env `given`, if that has its spaces and normaliser, or else as it learned."""
    if given is None or not fits(model, given):
        return load_in_training_env(model, config, rules, ues)
    if given.normaliser is None and needs_normaliser(model, config, rules):
        policy = load_in_training_env(model, config, rules, ues, given)
        if not plays_as_bare(given, config, rules):
            raise _without(f"the wrappers of the env given ({given.names}), as it has no VecNormalize")
        return policy
    policy = model_in(model, config, rules, ues, given)
    own = _own_env(model)
    was_wrapped = given.normaliser is None and _last_saw_ours(model, config, rules) is False
    if was_wrapped and plays_as_bare(given, config, rules):
        raise _without("the wrappers that it learned behind")
    if own is not None and own.env is not given.env and _plays_otherwise(model, policy, given, own):
        policy.add_note("scored in the env given, whose wrappers make it play otherwise than in its own")
    return policy
