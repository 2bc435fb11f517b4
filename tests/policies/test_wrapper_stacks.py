"""`evaluate` against a plain loop, under random stacks of wrappers."""

import pickle
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import supersuit as ss
from gymnasium import wrappers as gw
from gymnasium.spaces import Box, Tuple
from helpers import IDS, SOLO
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pettingzoo.utils import parallel_to_aec
from stable_baselines3.common import vec_env as sb3
from stable_baselines3.common.monitor import Monitor
from user_wrappers import Clock, ReadsGains, Structured, subclassed, wrapper

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, make_policy, own_loop, sample_gains, through
from d2d_gym.agents import SharedPolicyVecEnv

STEPS, EPISODES = 6, 2
CELL = {"num_d2d": 3, "num_cellular": 2, "episode_length": STEPS}
GAINS = sample_gains(CellConfig(num_d2d=3, num_cellular=2), EPISODES * STEPS, 5).reshape(
    EPISODES, STEPS, 2, 4, 4
)


def same_space(wrap):
    return lambda env: wrap(env, env.action_space)


# Those under "actions" need a Box, and those under "timing" change what any policy's actions do.
WRAPPERS = {
    "gym": {
        "any": [
            gw.NormalizeObservation,
            gw.NormalizeReward,
            lambda env: gw.RecordEpisodeStatistics(env, stats_key="totals"),
            gw.FlattenObservation,
            Monitor,
            lambda env: gw.FrameStackObservation(env, 2),
            lambda env: gw.DelayObservation(env, 1),
            lambda env: gw.TransformObservation(env, lambda seen: -seen, env.observation_space),
            lambda env: gw.TimeLimit(env, 100),
        ],
        "actions": [
            lambda env: gw.RescaleAction(env, np.float32(0), np.float32(5)),
            same_space(
                lambda env, space: gw.TransformAction(env, lambda a: space.low + space.high - a, space)
            ),
        ],
        "timing": [lambda env: gw.MaxAndSkipObservation(env, 2), lambda env: gw.TimeLimit(env, STEPS - 2)],
    },
    "vector": {
        "any": [gw.vector.NormalizeObservation, gw.vector.NormalizeReward, gw.vector.FlattenObservation],
        "actions": [lambda env: gw.vector.RescaleAction(env, np.float32(-3), np.float32(2))],
    },
    "sb3": {
        "any": [
            sb3.VecNormalize,
            sb3.VecCheckNan,
            lambda env: sb3.VecNormalize(env, norm_obs=False),
            lambda env: sb3.VecFrameStack(env, 2),
        ]
    },
    "parallel": {
        "any": [
            ss.agent_indicator_v0,
            ss.flatten_v0,
            lambda env: ss.frame_stack_v1(env, 2),
            lambda env: ss.delay_observations_v0(env, 1),
            lambda env: ss.observation_lambda_v0(env, lambda seen, space: seen / 2),
        ],
        "actions": [lambda env: ss.scale_actions_v0(env, 2)],
        "timing": [lambda env: ss.frame_skip_v0(env, 2)],
    },
    "aec": {"any": [ss.agent_indicator_v0, lambda env: ss.frame_stack_v1(env, 2)]},
}
OPPONENTS = {"opponents": {"cellular": "dinkelbach"}}
# How to make a view, and the protocol that it has.
VIEWS = {
    "joint": (lambda **cell: gym.make(IDS[0], **cell), "gym"),
    "solo": (lambda **cell: gym.make(SOLO, agent="d2d_1", **cell), "gym"),
    "batched": (lambda **cell: gym.make_vec(IDS[0], 3, **cell), "vector"),
    "shared": (lambda **cell: SharedPolicyVecEnv(2, **cell), "sb3"),
    "shared-opponents": (lambda **cell: SharedPolicyVecEnv(2, **OPPONENTS, **cell), "sb3"),
    "parallel": (d2d_gym.parallel_env, "parallel"),
    "parallel-opponents": (lambda **cell: d2d_gym.parallel_env(**OPPONENTS, **cell), "parallel"),
    "aec": (d2d_gym.aec_env, "aec"),
}
CONVERSIONS = {
    "gym": [
        (lambda make: gym.vector.SyncVectorEnv([make] * 2), "vector"),
        (lambda make: sb3.DummyVecEnv([make] * 2), "sb3"),
    ],
    "parallel": [(lambda make: parallel_to_aec(make()), "aec")],
}


@st.composite
def stacks(draw, timing=True, users=False):
    view, action = (
        draw(st.sampled_from(list(VIEWS))),
        draw(st.sampled_from(["continuous", "discrete"])),
    )
    make_view, protocol = VIEWS[view]

    def layers(protocol):
        kinds = WRAPPERS[protocol]
        offered = kinds["any"] + kinds.get("actions", []) * (action == "continuous")
        return draw(
            st.lists(st.sampled_from(offered + kinds.get("timing", []) * timing), max_size=3, unique=True)
        )

    inner = layers(protocol)
    if users:
        changes = draw(st.lists(st.sampled_from([Clock, ReadsGains]), max_size=2))
        for wrap in [wrapper(protocol, change) for change in changes]:
            inner.insert(draw(st.integers(0, len(inner))), wrap)
        inner = [subclassed] * draw(st.booleans()) + inner
    convert, protocol = draw(st.sampled_from([(None, protocol), *CONVERSIONS.get(protocol, [])]))
    outer = layers(protocol) if convert else []
    outer += [wrapper(protocol, Structured)] * (users and draw(st.booleans()))

    def build():
        """The env after an episode of use, and its views."""
        views = []

        def make():
            env = make_view(action=action, **CELL)
            views.append(env.unwrapped)
            for wrap in inner:
                env = wrap(env)
            return env

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the wrappers about each other
            env = convert(make) if convert else make()
            for wrap in outer:
                env = wrap(env)
        hand_loop(env, protocol, Network(env, protocol, recurrent=False), 0)
        return env, views

    return SimpleNamespace(build=build, protocol=protocol, view=view)


def spaces_of(env, protocol):
    if protocol in ("parallel", "aec"):
        return env.observation_space("d2d_0"), env.action_space("d2d_0")
    if protocol == "vector":
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


class Network:
    """A random model with SB3's interface. In float64, so that a row's action is the same in any batch."""

    def __init__(self, env, protocol, recurrent):
        self.observation_space, self.action_space = seen, acts = spaces_of(env, protocol)
        self.seen = seen["plain"] if isinstance(seen, gym.spaces.Dict) else seen
        self.acts = acts[0] if isinstance(acts, Tuple) else acts
        self.recurrent, inputs = recurrent, np.prod(self.seen.shape)
        outputs = int(np.prod(self.acts.shape))
        self.weights = np.random.default_rng(0).normal(size=(inputs, outputs)) / np.sqrt(inputs)

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert deterministic
        if isinstance(observation, dict):
            observation = observation["plain"] + observation["half"]
        lead = np.shape(observation)[: np.ndim(observation) - len(self.seen.shape)]
        hidden = np.reshape(observation, (-1, len(self.weights))) @ self.weights
        if self.recurrent:
            kept = 0 if state is None else state
            hidden = state = hidden + kept * ~np.reshape(episode_start, (-1, 1)) * 0.9
        share, space = (0.5 + 0.45 * np.sin(hidden)).reshape((*lead, *self.acts.shape)), self.acts
        if not isinstance(space, Box):
            return (share * getattr(space, "nvec", getattr(space, "n", None))).astype(int), state
        parts = [
            (space.low + part * (space.high - space.low)).astype(np.float32) for part in (share, share**2)
        ]
        return tuple(parts) if isinstance(self.action_space, Tuple) else parts[0], state


def hand_loop(env, protocol, model, seed):
    """One episode, as a user would write it."""
    states, over = {}, False

    def act(key, observation, rows=1):
        starts = np.full(rows, key not in states)
        action, states[key] = model.predict(observation, states.get(key), starts, True)
        return action

    if protocol == "sb3":
        env.seed(seed)
        seen = env.reset()
    elif protocol == "aec":
        env.reset(seed=seed)
    else:
        seen = env.reset(seed=seed)[0]
    while not over:
        if protocol == "aec":
            env.step(act(env.agent_selection, env.last()[0]))
            over = env.last()[3]
        elif protocol == "parallel":
            singly = isinstance(model, Network)
            seen = env.step(
                {agent: act(agent, seen[agent]) for agent in seen} if singly else act(None, seen)
            )[0]
            over = not env.agents
        else:
            seen, _, *ends, _ = env.step(act(None, seen, getattr(env, "num_envs", 1)))
            over = np.any(ends)


def play(env, view, protocol, model):
    """Each episode's sum EE on `GAINS`; None if the wrappers end it early."""
    game, sums, found = view._game, [], []
    step, reset = game.step, game.reset

    def logged(joint, advance=True):
        info = step(joint, advance)
        sums.extend([info["ee"][0].sum()] * advance)
        return info

    game.step = logged
    for gains in GAINS:
        given = np.stack([gains] * game.count)
        game.reset = lambda seeds=None, _=None, mask=None, given=given: reset(seeds, given, mask)
        sums.clear()
        hand_loop(env, protocol, model, 1)
        if len(sums) < STEPS:
            return None
        found.append(np.mean(sums[:STEPS]))
    return found


def layers_of(env):
    fields = vars(env)
    inner = fields.get("envs") or [fields[link] for link in ("env", "venv") if link in fields]
    return [env, *(layer for each in inner for layer in layers_of(each))]


def condition(env):
    """All arrays, numbers and running means that the layers hold, and where their games stand."""
    kept = []
    for layer in layers_of(env):
        for name, value in vars(layer).items():
            value = value.state if name == "_game" else value
            if name in ("obs_rms", "ret_rms", "return_rms", "_game", "stacked_obs", "_np_random", "agents"):
                kept.append(pickle.dumps(value))
            elif name == "change":
                kept.append(repr(vars(value)))
            elif isinstance(value, np.ndarray | bool | int | float | list):
                kept.append(repr(value))
    return kept


def freeze(env):
    for layer in layers_of(env):
        for flag in {"_update_running_mean", "training"} & vars(layer).keys():
            setattr(layer, flag, False)


@pytest.mark.slow
@settings(max_examples=350)
@given(stacks(users=True), st.booleans(), st.sampled_from(["through", "beside", "function", "own_loop"]))
def test_a_policy_scores_as_in_a_loop_written_by_hand(stack, recurrent, how):
    (env, _), (twin, views) = stack.build(), stack.build()
    model, before = Network(env, stack.protocol, recurrent), condition(env)
    freeze(twin)
    expected = play(twin, views[0], stack.protocol, model)
    if expected and how == "own_loop" and len(views) == EPISODES:
        # Each env of the vector plays one drop, behind its own running statistics.
        expected[1] = play(twin, views[1], stack.protocol, model)[1]

    def function(observation, state, episode_start):
        if stack.protocol != "parallel":
            return model.predict(observation, state, episode_start, True)
        states, starts = state or {}, episode_start[:1]
        answers = {a: model.predict(seen, states.get(a), starts, True) for a, seen in observation.items()}
        return tuple({agent: answer[part] for agent, answer in answers.items()} for part in (0, 1))

    arguments = {
        "through": [through(env, model)],
        "beside": [model, env],
        "function": [through(env, function)],
        "own_loop": [own_loop(env, lambda: hand_loop(env, stack.protocol, model, 1))],
    }[how]
    if expected is None:
        with pytest.raises(InputError, match=f"episode_length={STEPS - 2}"):
            evaluate(*arguments, gains=GAINS)
    else:
        (scores,) = evaluate(*arguments, gains=GAINS).episodes.values()
        np.testing.assert_allclose(scores["sum_ee"], expected, rtol=1e-6)
    assert condition(env) == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@settings(max_examples=16)
@given(
    st.sampled_from(["sb3", "vector"]),
    st.lists(st.sampled_from([subclassed, *(wrapper("gym", c) for c in (Clock, ReadsGains))]), max_size=3),
    st.booleans(),
    st.sampled_from(["through", "beside", "own_loop"]),
)
def test_so_it_does_in_worker_processes(protocol, wrappers, structured, how):
    def make():
        env = gym.make(IDS[0], **CELL)
        for wrap in wrappers + [wrapper("gym", Structured)] * structured:
            env = wrap(env)
        return env

    assume(protocol != "sb3" or not structured)  # SB3's vectors take no tuples of actions
    twin = make()
    model = Network(twin, "gym", recurrent=True)
    if protocol == "sb3":
        env = sb3.SubprocVecEnv([make] * 2, "fork")
    else:
        env = gym.vector.AsyncVectorEnv([make] * 2, context="fork")
    try:
        loop = own_loop(env, lambda: hand_loop(env, protocol, model, 1))
        arguments = {"through": [through(env, model)], "beside": [model, env], "own_loop": [loop]}[how]
        (scores,) = evaluate(*arguments, gains=GAINS).episodes.values()
    finally:
        env.close()
    np.testing.assert_allclose(scores["sum_ee"], play(twin, twin.unwrapped, "gym", model), rtol=1e-6)


@pytest.mark.slow
@settings(max_examples=80)
@given(stacks(timing=False), st.sampled_from(["dinkelbach", "nash", "se"]))
def test_a_baseline_keeps_its_score_under_any_stack(stack, name):
    env, (view, *_) = stack.build()
    scores = [evaluate(*given, gains=GAINS).episodes[name]["sum_ee"] for given in ((name, view), (name, env))]
    np.testing.assert_array_equal(*scores)
    np.testing.assert_array_equal(
        evaluate(through(env, name), gains=GAINS).episodes[name]["sum_ee"], scores[0]
    )
    found = play(env, view, stack.protocol, make_policy(name, env))
    if stack.view == "aec":
        bare = d2d_gym.aec_env(action=view._game.rules.action, **CELL)
        scores[0] = play(bare, bare, "aec", make_policy(name, bare))
    assert found == pytest.approx(scores[0], rel=1e-4)
