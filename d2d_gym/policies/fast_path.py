"""The fast path: a model that plays a batch of drops at once, once a trial shows that nothing changes."""

import copy
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game.actions import Actions, DiscreteActionSet
from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.observations import LEVELS
from d2d_gym.game.parts import features_of
from d2d_gym.game.rules import GameSettings
from d2d_gym.policies.actor import Actor, is_model
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.looped import Member, PlainLoopPolicy
from d2d_gym.policies.loops import AS_GIVEN, BY_AGENT, ROWS
from d2d_gym.policies.metering import SAME_ACTION, record
from d2d_gym.policies.policy import Ues
from d2d_gym.policies.users import JointBatch, RowBatch, UserPolicy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError

PASS_THE_ENV = "pass the env that it plays in, wrappers and all: evaluate(model, env), or through(env, model)"
TRIAL = Drops(2, 0, draws.VALIDATION)
# The probe plays whole episodes. A model is slow, and a few steps show whether it minds being in a batch.
_MODEL_STEPS = 4


def has_spaces(model: Any, observations: Any, actions: Any) -> bool:
    """Whether a model has these spaces, up to the precision of a box.

    Wrappers that clip actions declare them unbounded, which says nothing of their units.
    """

    def same(one: Any, other: Any, may_clip: bool) -> bool:
        if not (isinstance(one, Box) and isinstance(other, Box) and one.shape == other.shape):
            return bool(one == other)
        clips = may_clip and not (one.is_bounded() and other.is_bounded())
        return clips or np.allclose([one.low, one.high], [other.low, other.high])

    return same(model.observation_space, observations, False) and same(model.action_space, actions, True)


def batched(
    model: Any, config: CellConfig, rules: GameSettings, ues: Ues, env: LayeredEnv | None
) -> UserPolicy:
    """Return the model as a policy in the bare view that has its spaces. Those of `env` are tried first."""
    game = Game(config, rules)
    levels = [rules.observation, *LEVELS]
    kinds = [Actions(game.network), game.actions]
    if env is not None:
        own = env.view._game.actions
        kinds.insert(0, DiscreteActionSet(game.network, *own.settings) if len(own.menu) else kinds[0])
        levels.insert(0, env.view._game.rules.observation)
    # A model that learned without some parts is shown the columns that it learned on.
    required = [part for part in game.parts if not part.is_optional]
    optional = [part for part in game.parts if part.is_optional]
    choices = [
        [*required, *kept] for size in range(len(optional), -1, -1) for kept in combinations(optional, size)
    ]
    for parts, level, per_ue, actions in product(choices, levels, (False, True), kinds):
        shown = features_of(parts)
        if has_spaces(model, game.sized(level, shown).space(per_ue), actions.space(per_ue)):
            policy = (RowBatch if per_ue else JointBatch)(config, rules, Actor(model), level, ues)
            policy.actions = actions
            policy.observe_only(shown)
            return policy
    raise InputError(
        f"The model observes {model.observation_space} and acts in {model.action_space}, which fits no view "
        f"of {size_in_words(config)}. If it learned behind wrappers, {PASS_THE_ENV}. Otherwise set num_d2d, "
        'num_cellular, traffic, observation and action (such as "discrete") as in its training.'
    )


def in_loop(
    actor: Actor, config: CellConfig, rules: GameSettings, ues: Ues, env: LayeredEnv
) -> PlainLoopPolicy:
    """Return the policy of an actor that is given whatever `env` returns."""
    form = ROWS if env.view._per_ue and env.protocol in ("vector", "sb3") else AS_GIVEN
    if env.protocol == "parallel":
        form = ROWS if is_model(actor.source) else BY_AGENT
    if env.takes_tensordicts:
        form = ROWS if is_model(actor.source) else AS_GIVEN
    everyone = np.arange(config.num_agents)
    return PlainLoopPolicy(config, rules, env, [Member(actor, form, everyone if ues is None else ues)])


def makes_moves(policy: UserPolicy, moves: np.ndarray) -> bool:
    """Whether `policy`, on all `TRIAL` drops at once, would make the `moves` (drops, steps, K, L)."""
    game = TRIAL.start(policy.config, policy.rules, 0, TRIAL.count)
    links = policy.network.links_of(policy.ues)
    for joint in moves.swapaxes(0, 1):
        if not np.allclose(policy.play(game)[:, links], joint.clip(-1, 1)[:, links], 0, SAME_ACTION):
            return False
        game.step(joint.copy())
    return True


def trial_moves(model: Any, config: CellConfig, rules: GameSettings, env: LayeredEnv) -> np.ndarray:
    """Return the moves that the real loop makes on the `TRIAL` drops, while any opponents are silent."""
    policy = in_loop(Actor(model), config, rules, env.view._ues, env)
    return record(env, policy.loop(), (policy, None), TRIAL).moves


class _Probe:
    """A model whose action changes with any change of its observation, and covers its whole space."""

    def __init__(self, env: LayeredEnv) -> None:
        self.observation_space = env.space("observation")
        self.action_space = env.space("action")

    def predict(self, observation: np.ndarray) -> np.ndarray:
        space = self.action_space
        size = observation.shape[-1]
        mixed = observation.astype(float) @ np.sin(np.arange(size) + 1.0)
        speeds = 100.0 + np.arange(np.prod(space.shape, dtype=np.int64)).reshape(space.shape)
        share = 0.5 + 0.5 * np.sin(np.multiply.outer(mixed, speeds))
        if isinstance(space, Box):
            return (2.2 * share - 1.1).clip(-1, 1).astype(np.float32)
        return (0.999 * share * (space.nvec if space.shape else space.n)).astype(np.int64)


def plays_as_bare(env: LayeredEnv, config: CellConfig, rules: GameSettings, model: Any = None) -> bool:
    """Whether the real loop in `env` makes the same moves as a batch in the bare view, in a trial.

    The batch has the env's `VecNormalize` and discrete actions, if any. The trial is of a sensitive probe,
    as a model may ignore most changes, and then of any `model`.
    """
    if not env.has_size_of(config):
        config = env.view.config
        rules = env.view._game.rules
    short = replace(rules, episode_length=min(rules.episode_length, _MODEL_STEPS))
    with suppress(InputError), env.snapshot():
        for tried, own in [(_Probe(env), rules), (model, short)][: 1 + (model is not None)]:
            policy = batched(tried, config, own, env.view._ues, env)
            policy.prepare = env.normaliser.normalize_obs if env.normaliser else policy.prepare
            if not makes_moves(policy, trial_moves(tried, config, own, env)):
                return False
        return True
    return False


def checked_batch(policy: UserPolicy) -> UserPolicy:
    """Return the policy of a model without an env: as it is if a trial allows, or else drop by drop."""
    single = copy.copy(policy)
    moves = list[np.ndarray]()
    single.max_batch = 1
    single.unbatched = isinstance(policy, JointBatch)
    with suppress(Exception):  # a model may take nothing but batches; any other error will show again
        for number in range(TRIAL.count):
            game = TRIAL.start(policy.config, policy.rules, number, number + 1)
            for _ in range(min(policy.rules.episode_length, _MODEL_STEPS)):
                moves.append(single.play(game))
                game.step(moves[-1])
        shape = TRIAL.count, -1, *policy.config.powers_shape
        return policy if makes_moves(policy, np.reshape(moves, shape)) else single
    return policy
