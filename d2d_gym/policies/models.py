"""Choose the environment for an SB3-style model: the given one, its training one, or an unwrapped one."""

from contextlib import suppress
from itertools import combinations, product
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game.actions import Actions
from d2d_gym.game.controlled_actions import with_controls_of
from d2d_gym.game.features import CONTROLS, USABLE, Features, look_built_in
from d2d_gym.game.game import Game
from d2d_gym.game.new_radio import BACK_OFF
from d2d_gym.game.observations import LEVELS
from d2d_gym.game.parts import features_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.actor import Actor, Form
from d2d_gym.policies.layers import LayeredEnv, UnreachableError, normalises
from d2d_gym.policies.looped import LoopPolicy, in_loop
from d2d_gym.policies.loops import masks_of
from d2d_gym.policies.origin import Origin, hash_of_users
from d2d_gym.policies.policy import Policy, Ues
from d2d_gym.policies.users import UserPolicy
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError

_PASS_THE_ENV = "pass its environment with all wrappers, as in evaluate(model, env) or through(env, model)"


def _has_spaces(model: Any, observations: Any, actions: Any) -> bool:
    """Whether a model has these spaces, up to rounding in the bounds of a `Box`.

    Wrappers that clip actions declare an unbounded action space, so such a space matches any bounds.
    """

    def same(one: Any, other: Any, may_clip: bool) -> bool:
        if not (isinstance(one, Box) and isinstance(other, Box) and one.shape == other.shape):
            return bool(one == other)
        clips = may_clip and not (one.is_bounded() and other.is_bounded())
        return clips or np.allclose([one.low, one.high], [other.low, other.high])

    return same(model.observation_space, observations, False) and same(model.action_space, actions, True)


def fits(model: Any, env: LayeredEnv) -> bool:
    """Whether the model has the same spaces as the wrapped environment."""
    return _has_spaces(model, env.space("observation"), env.space("action"))


def _without_env(model: Any, scenario: Scenario, ues: Ues, env: LayeredEnv | None) -> UserPolicy:
    """Return the model as a policy, with the observation level and action set that match its spaces.

    The settings of `env` are tried first. A library's `predict` receives batches of drops. A user's `predict`
    could keep state between calls, so it receives one drop at a time.
    """
    game = Game(scenario)
    actor = Actor(model)
    levels = [scenario.rules.observation, *LEVELS]
    action_sets = [Actions(game.network), scenario.rules.actions_in(game.network)]
    if env is not None:
        action_sets.insert(0, env.innermost._game.rules.actions_in(game.network))
        levels.insert(0, env.innermost._game.rules.observation)
    # A model that was trained without some parts receives only the features that it was trained on.
    required = [part for part in game.parts if not part.is_optional]
    optional = [part for part in game.parts if part.is_optional and part.features]
    choices = [
        [*required, *kept] for size in range(len(optional), -1, -1) for kept in combinations(optional, size)
    ]
    for parts, level, per_ue, actions in product(choices, levels, (False, True), action_sets):
        features = features_of(parts)
        if BACK_OFF in features:
            actions = game.actions
        elif CONTROLS in features and (scenario.rules.controls.choices or not len(actions.discrete_levels)):
            actions = with_controls_of(scenario.rules.controls, actions)
        if _has_spaces(model, game.sized(level, features).space(per_ue), actions.space(per_ue)):
            form = Form.SINGLE if actor.is_users and not per_ue else Form.BATCH
            policy = UserPolicy(scenario, actor, level, ues, form, per_ue)
            policy.max_batch = 1 if actor.is_users else policy.max_batch
            policy.actions = actions
            policy.sets_only_powers = CONTROLS not in features and BACK_OFF not in features
            policy.observe_only(features)
            return policy
    raise InputError(
        f"The model has the observation space {model.observation_space} and the action space "
        f"{model.action_space}, which match no environment with {size_in_words(scenario.config)}. If the "
        f"model was trained with wrappers, {_PASS_THE_ENV}. Otherwise, set num_d2d, num_cellular, traffic, "
        'observation and action (such as "discrete") as in training.'
    )


def _normaliser_of(model: Any) -> Any:
    normaliser = getattr(model, "get_vec_normalize_env", lambda: None)()
    return normaliser if normaliser is not None and normalises(normaliser) else None


def _last_obs_was_unwrapped(model: Any, scenario: Scenario) -> bool | None:
    """Whether the model's last training observation was unwrapped; None if that is unknown."""
    last = getattr(model, "_last_obs", None)
    if not isinstance(last, np.ndarray) or callable(scenario.rules.observation):
        return None
    return look_built_in(last.reshape(len(last), -1), scenario.config.num_channels)


def lacks_statistics(model: Any, scenario: Scenario) -> bool:
    """Whether the model was trained with `VecNormalize`, but was loaded without the statistics."""
    if getattr(model, "_last_original_obs", None) is None or model.get_vec_normalize_env() is not None:
        return False
    is_unwrapped = _last_obs_was_unwrapped(model, scenario)
    if not hasattr(model, "replay_buffer"):
        return not is_unwrapped
    # Off-policy algorithms keep the original observations with or without a normaliser, so compare the two.
    was_plain = is_unwrapped is not None and _has_plain_flags(model._last_original_obs, scenario.config)
    return was_plain and not _has_plain_flags(model._last_obs, scenario.config)


def _has_plain_flags(observations: np.ndarray, config: CellConfig) -> bool:
    """Whether the "usable" features are all 0 or 1, as in unscaled observations and in empty frames."""
    usable = Features(observations.reshape(len(observations), -1), config.num_channels).block(USABLE)
    return bool(np.isin(usable, (0, 1)).all())


def needs_normaliser(model: Any, scenario: Scenario) -> bool:
    return _normaliser_of(model) is not None or lacks_statistics(model, scenario)


def _training_env(model: Any) -> LayeredEnv | None:
    with suppress(UnreachableError):
        return LayeredEnv(getattr(model, "get_env", lambda: None)())
    return None


def model_in(model: Any, scenario: Scenario, ues: Ues, env: LayeredEnv) -> Policy:
    """Return the model as a policy in `env`: batched if all layers are transparent, or else in a loop."""
    if env.note and getattr(model, "num_timesteps", 0) > 0:
        raise InputError(
            f"The model has been trained, but {env.note}. Pass the environment that it was trained in, or "
            "load the statistics, for example with VecNormalize.load."
        )
    actor = Actor(model)
    wanted = np.arange(scenario.config.num_agents) if ues is None else ues
    is_users = actor.is_users or callable(env.innermost._game.rules.observation)
    can_loop = env.has_size_of(scenario.config) and np.array_equal(wanted, env.innermost._ues)
    is_masked = "action_masks" in actor.takes and masks_of(env) is not None
    if (is_users and can_loop) or is_masked or not env.is_transparent_in(scenario):
        return in_loop(actor, scenario, ues, env)
    policy = _without_env(model, scenario, ues, env)
    policy.prepare = env.normaliser.normalize_obs if env.normaliser else policy.prepare
    policy.add_note(env.note)
    return policy


def _ue_steps(model: Any, policy: Any) -> int | None:
    """Return a model's training length in UE steps. A joint step counts once for each acting UE."""
    steps = getattr(model, "num_timesteps", None)
    if not isinstance(steps, int) or steps <= 0:
        return None
    per_ue = policy.env.innermost._per_ue if isinstance(policy, LoopPolicy) else policy.per_ue
    return steps if per_ue else steps * policy.config.num_agents


def with_its_training(model: Any, policy: Policy) -> Policy:
    """Record the model's training steps in `policy`, and its training objective and drops if known."""
    policy.origin = Origin(None, _ue_steps(model, policy), hash_of_users(model))
    if (training := _training_env(model)) is None:
        return policy
    game = training.innermost._game
    policy.origin = policy.origin._replace(
        trained_on=str(training.innermost._id), trained_for=game.rules.objective_name
    )
    policy.note_other_objective(policy.rules.objective_name)
    if (dataset := game.dataset) is not None:
        policy.fingerprints = dataset.fingerprints._replace(validated=dataset.fingerprints.validated[:0])
    return policy


def _scored_without(what: str) -> InputError:
    return InputError(f"The model would be scored without {what}. To fix this, {_PASS_THE_ENV}.")


def load_in_training_env(model: Any, scenario: Scenario, ues: Ues, given: Any = None) -> Policy:
    """Return the model as a policy in its training environment if that fits, or else without wrappers."""
    if lacks_statistics(model, scenario):
        raise InputError(
            "The model was trained with VecNormalize, whose statistics are not saved with the model. Pass "
            "VecNormalize.load(statistics, env) as the environment, or score the model's zip file with "
            "vecnormalize.pkl in the same folder."
        )
    training = _training_env(model)
    normaliser = _normaliser_of(model)
    if training is not None and training.normaliser is normaliser and fits(model, training):
        if sum(layer.samples is not None for layer in training.layers) > (normaliser is not None):
            raise InputError(
                f"The model was trained with {training.names}, whose running statistics are stored in the "
                f"environment. To use them, {_PASS_THE_ENV}."
            )
        if training.has_size_of(scenario.config) or not training.opaque:
            policy = model_in(model, scenario, ues, training)
            if isinstance(policy, LoopPolicy):
                policy.add_note(f"run through its training environment's {training.names}")
            if training.innermost._learners is not None and ues is None:
                policy.add_note(
                    "it was trained among opponents, but controls every UE here; pass its environment to "
                    "keep the opponents"
                )
            return policy
    bare = _without_env(model, scenario, ues, given)
    if normaliser is not None:
        bare.prepare = normaliser.normalize_obs
        bare.add_note(getattr(model, "_d2d_note", ""))
    was_wrapped = normaliser is None and _last_obs_was_unwrapped(model, scenario) is False
    if was_wrapped or (training is not None and training.opaque):
        raise _scored_without("the wrappers that it was trained with")
    if "action_masks" in bare.actor.takes and len(bare.actions.discrete_levels):
        raise _scored_without("its action masks")
    return bare


def load_model(model: Any, scenario: Scenario, ues: Ues, given: LayeredEnv | None) -> Policy:
    """Return the model as a policy in `given` if the spaces and normaliser fit, or else as in training."""
    if given is None or not fits(model, given):
        return load_in_training_env(model, scenario, ues)
    if given.normaliser is None and needs_normaliser(model, scenario):
        policy = load_in_training_env(model, scenario, ues, given)
        if given.opaque:
            raise _scored_without(
                f"the wrappers of the given environment ({given.names}), because that environment has no "
                "VecNormalize"
            )
        return policy
    policy = model_in(model, scenario, ues, given)
    training = _training_env(model)
    was_wrapped = given.normaliser is None and _last_obs_was_unwrapped(model, scenario) is False
    if was_wrapped and not given.opaque:
        raise _scored_without("the wrappers that it was trained with")
    if training is not None and (training.opaque, training.normaliser is None) != (
        given.opaque,
        given.normaliser is None,
    ):
        policy.add_note("scored in the given environment, whose wrappers differ from those used in training")
    return policy
