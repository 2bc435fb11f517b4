"""A user's controls and objective, in every API, against a model that is written out by hand."""

import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import IDS, SOLO, MovingControls, RandomControls, RandomDynamics, mixed_utility, paper_model
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test
from pettingzoo.test.state_test import state_test
from stable_baselines3.common.env_checker import check_env as check_sb3
from torchrl.envs.utils import check_env_specs

import d2d_gym
from d2d_gym import InputError, evaluate, own_loop, with_controls
from d2d_gym.agents import SharedPolicyVecEnv, TorchRLEnv

SMALL = {"num_d2d": 2, "num_cellular": 2, "episode_length": 3}


class Scale(d2d_gym.Controls):
    """Each pair's own gain is multiplied by 10 to the power of its control."""

    def gains(self, state, controls, gains, config):
        pairs = np.arange(config.num_d2d)
        gains[:, :, pairs, pairs] *= 10.0 ** controls[:, None, :, 0]
        return gains


class Unchanged(RandomControls):
    def gains(self, state, controls, gains, config):
        return gains


@st.composite
def scenarios(draw):
    is_discrete = draw(st.booleans())
    choices = draw(st.sampled_from([2, 3] if is_discrete else [None, 3]))
    owner = draw(st.sampled_from(["d2d", "cellular", "cell"]))
    kind = draw(st.sampled_from([RandomControls, MovingControls]))
    return SMALL | {
        "controls": kind(owner, draw(st.integers(1, 2)), choices, draw(st.integers(0, 9))),
        "action": "discrete" if is_discrete else "continuous",
        "objective": draw(st.sampled_from(["sum_ee", "network_ee", mixed_utility])),
        "dynamics": draw(st.sampled_from([None, RandomDynamics()])),
        "fixed_cellular": owner != "cellular" and draw(st.booleans()),
        "fading_correlation": draw(st.sampled_from([None, 0.5])),
        "reward_scale": 1,
        "miss_price": 7,
        "qos_penalty": 7,
    }


def sampled(space, seed):
    space.seed(seed)
    return space.sample()


def play_view(view, env, seed):
    """Play one episode of random actions, and return the sum of the rewards of all UEs that are shown."""
    total = 0.0
    if view == "shared":
        env.reset()
        for step in range(3):
            total += env.step(
                np.array([sampled(env.action_space, seed + step + row) for row in range(env.num_envs)])
            )[1].sum()
        return total
    if view == "torchrl":
        torch.manual_seed(seed)
        return float(env.rollout(3)["next", "agents", "reward"].sum())
    env.reset()
    for step in range(3):
        if view == "parallel":
            actions = {name: sampled(env.action_space(name), seed + step + len(name)) for name in env.agents}
            total += sum(reward for name, reward in env.step(actions)[1].items() if name != "controller")
        else:
            total += env.step(sampled(env.action_space, seed + step))[4]["rewards"].sum()
    return total


MAKERS = {
    "joint": lambda **cell: gym.make(IDS[0], **cell),
    "batched": lambda **cell: gym.make_vec(IDS[0], 1, **cell),
    "parallel": d2d_gym.parallel_env,
    "shared": SharedPolicyVecEnv,
    "torchrl": TorchRLEnv,
}


@pytest.mark.parametrize("view", MAKERS)
@settings(max_examples=12)
@given(scenarios(), st.integers(0, 1000))
def test_the_score_is_the_return_of_a_hand_loop(view, cell, seed):
    cell = cell | {"fixed_cellular": cell["fixed_cellular"] and view in ("joint", "batched")}
    env, returns = MAKERS[view](**cell), []
    report = evaluate({"loop": own_loop(env, lambda: returns.append(play_view(view, env, seed)))}, episodes=2)
    assert report.episodes["loop"]["score"] == pytest.approx(np.array(returns) / 3, rel=1e-5)


@settings(max_examples=25)
@given(scenarios(), st.integers(0, 1000))
def test_every_api_plays_the_same_step_for_the_same_powers_and_controls(cell, seed):
    rng = np.random.default_rng(seed)
    joint, batch = gym.make(IDS[0], **cell).unwrapped, gym.make_vec(IDS[0], 2, **cell)
    parallel, aec = d2d_gym.parallel_env(**cell), d2d_gym.aec_env(**cell)
    hook, config = cell["controls"], joint.config
    for env in (joint, parallel, aec):
        env.reset(seed=seed)
    batch.reset(seed=[seed + 1, seed])
    for step in range(3):
        shape = hook.owners(config), hook.size
        controls = (
            rng.uniform(-1, 1, shape) if hook.choices is None else rng.integers(hook.choices, size=shape)
        )
        powers = 10 ** rng.uniform(-4, -1.5, config.powers_shape)
        twin = copy.deepcopy(joint)
        result = joint.step(action := joint.encode_powers(powers, controls=controls))
        observation, reward, _, _, info = result
        assert (
            data_equivalence(result, twin.step(action), exact=True) and observation in joint.observation_space
        )
        assert info["controls"] == pytest.approx(controls, abs=1e-7)
        in_batch = batch.step(batch.encode_powers(np.stack([powers] * 2), controls=controls))
        assert np.allclose(in_batch[0][1], observation, atol=1e-5) and in_batch[1][1] == pytest.approx(reward)
        by_agent = parallel.encode_powers(powers, controls=controls)
        seen, rewards, *_ = parallel.step(by_agent)
        assert np.array_equal(np.concatenate(list(seen.values())), observation)
        expected = [*info["rewards"][: config.num_agents], reward][: len(rewards)]
        assert list(rewards.values()) == pytest.approx(expected)
        for _ in by_agent:
            aec.step(by_agent[aec.agent_selection])
        assert np.array_equal(np.concatenate([aec.observe(name) for name in by_agent]), observation), step


@pytest.mark.parametrize("objective", ["network_ee", mixed_utility])
def test_a_step_follows_the_papers_model_on_the_controlled_gains(objective):
    env = gym.make(IDS[0], controls=Scale(), objective=objective, miss_price=7, reward_scale=2).unwrapped
    env.reset(seed=3)
    drawn, powers = env.gains, np.full((3, 6), 0.01)
    for controls in ([[0.5]] * 5, [[-1], [1], [0], [0.25], [1]], 0):
        info = env.step(env.encode_powers(powers, controls=controls))[4]
        gains = Scale().gains(None, np.broadcast_to(controls, (1, 5, 1)), drawn[None].copy(), env.config)[0]
        assert np.allclose(env.gains, gains, rtol=1e-12)  # controls never add up
        result = d2d_gym.measure(env.config, gains, info["powers"])
        assert info["rate"] == pytest.approx(paper_model(env.config, gains, info["powers"])[0])
        utility = result.rate / result.consumed_power_w.sum()
        if callable(objective):
            utility = np.sqrt(result.rate) - 2 * result.consumed_power_w + np.log1p(result.sinr).mean()
            utility += 0.1 * np.sum(np.broadcast_to(controls, (5, 1))) + 0.01 * (env._game.steps[0] - 1)
        penalty = 7 * (0.1 if objective == "network_ee" else 2) * (2 - result.rate / env.config.min_rates)
        assert info["rewards"] == pytest.approx(np.where(result.qos_met, 2 * utility, -penalty))


def test_the_harm_reward_is_what_a_ue_adds_to_the_total():
    cell = {"objective": "network_ee", "controls": Scale(), **SMALL}
    harm, plain = (gym.make(IDS[0], reward=reward, **cell).unwrapped for reward in ("harm", "ee"))

    def rewards(env, powers):
        env.reset(seed=1)
        return env.step(env.encode_powers(powers, controls=0.5))[4]["rewards"]

    powers = np.full((2, 3), 0.02)
    without = rewards(plain, powers * [0, 1, 1])
    assert rewards(harm, powers)[0] == pytest.approx(
        rewards(plain, powers).sum() - without[1:].sum(), rel=1e-5
    )


@pytest.mark.parametrize("owner", ["d2d", "cellular", "cell"])
@pytest.mark.parametrize("action", ["continuous", "discrete"])
def test_controls_that_change_nothing_give_the_plain_numbers(owner, action):
    names = ["random", "dinkelbach", "greedy", "nash", "max-power"]
    cell = {"scenario": "D2DUnderlayFading-v0", "action": action, "episodes": 3, **SMALL}
    plain, hooked = (evaluate(names, controls=each, **cell) for each in (None, Unchanged(owner, 2, 2)))
    for name in names:
        assert np.array_equal(plain.episodes[name]["score"], hooked.episodes[name]["score"])


def test_an_objective_that_is_the_ee_gives_the_plain_numbers():
    names, cell = ["dinkelbach", "greedy", "nash"], {"episodes": 4, "dynamics": RandomDynamics(), **SMALL}
    plain, hooked = (
        evaluate(names, **cell),
        evaluate(names, objective=lambda move: move.ee, miss_price=300, **cell),
    )
    for name in names:
        assert hooked.episodes[name]["score"] == pytest.approx(plain.episodes[name]["score"])
    assert hooked.policies["greedy"]["score_vs_nash"] is None


def test_the_spaces():
    def spaces(owner, choices, **cell):
        cell = {"controls": RandomControls(owner, 2, choices), "num_levels": 2} | SMALL | cell
        cell = cell if "action" in cell else cell | {"num_levels": 9}
        return gym.make(IDS[0], **cell), d2d_gym.parallel_env(**cell)

    joint, parallel = spaces("d2d", 3)
    assert joint.action_space == Box(-1, 1, (6 + 4,)) and parallel.action_space("d2d_0") == Box(-1, 1, (4,))
    assert parallel.observation_space("d2d_0").shape == (14 + 2 + 2,)
    joint.reset(seed=0)
    action = np.r_[np.zeros(6), -1, -0.34, -0.33, 1]
    assert joint.step(action)[4]["controls"].tolist() == [[0, 0], [1, 2]]
    joint, parallel = spaces("d2d", 3, action="discrete")
    assert joint.action_space == MultiDiscrete([45, 45, 5, 5]) and parallel.action_space("d2d_0") == Discrete(
        45
    )
    joint.reset(seed=0)
    assert joint.step(np.array([4 + 5 * 7, 0, 1, 1]))[4]["controls"].tolist() == [[1, 2], [0, 0]]
    with pytest.raises(InputError, match=r"is 5 at index \[2\]; use an integer from 0 to 4"):
        joint.step(np.array([0, 0, 5, 0]))
    joint, parallel = spaces("cell", 3, action="discrete")
    assert joint.action_space == MultiDiscrete([5, 5, 5, 5, 3, 3]) and joint.observation_space.shape == (60,)
    assert parallel.possible_agents[-1] == "controller"
    assert parallel.action_space("controller") == MultiDiscrete([3, 3])


@pytest.mark.parametrize("owner", ["d2d", "cell"])
@pytest.mark.parametrize("action", ["continuous", "discrete"])
def test_the_libraries_checkers(owner, action):
    cell = SMALL | {"controls": MovingControls(owner, 2, 3), "action": action}
    cell |= {"objective": mixed_utility, "miss_price": 1}
    solos = [{"agent": "d2d_0"}, *[{"agent": "controller"}] * (owner == "cell")]
    for env in (gym.make(IDS[0], **cell), *(gym.make(SOLO, **solo, **cell) for solo in solos)):
        check_env(env.unwrapped, skip_render_check=True)
        check_sb3(env)
    parallel_api_test(d2d_gym.parallel_env(**cell), num_cycles=10)
    parallel_seed_test(lambda: d2d_gym.parallel_env(**cell))
    with warnings.catch_warnings():
        # PettingZoo advises on names, and remarks that the controller's spaces differ.
        warnings.filterwarnings("ignore", "We recommend|Agents have different|Observations are|The class of")
        warnings.filterwarnings("ignore", "Action space for each agent probably should be")  # MultiDiscrete
        api_test(d2d_gym.aec_env(**cell), num_cycles=10)
    state_test(d2d_gym.aec_env(**cell), d2d_gym.parallel_env(**cell))
    check_env_specs(TorchRLEnv(2, **cell))


@pytest.mark.parametrize("owner", ["d2d", "cell"])
@pytest.mark.parametrize("level", ["local", "global"])
def test_the_users_features_are_not_clipped(owner, level):
    class Large(RandomControls):
        def observe(self, state, config):
            return np.full(state["phases"].shape, 1e6)

    env = gym.make(IDS[0], controls=Large(owner), observation=level, dynamics=RandomDynamics())
    observation = env.reset(seed=0)[0]
    assert observation in env.observation_space and (observation == 1e6).sum() == (
        2 if owner == "cell" else 10
    )


def test_positions_are_those_of_the_layout_or_none():
    class Keep(Scale):
        def start(self, positions, config, draws):
            seen.append(positions)

    seen = []
    env = gym.make(IDS[0], controls=Keep()).unwrapped
    env.reset(seed=0)
    layout, (tx_m, rx_m) = env.layout, seen[-1]
    assert tx_m.shape == rx_m.shape == (1, 3, 6, 2) and not rx_m[0, :, -1].any()
    assert np.array_equal(tx_m[0, 1], [*layout.d2d_tx_m, layout.cellular_m[1]])
    assert np.array_equal(rx_m[0, 2, :-1], layout.d2d_rx_m)
    env.reset(options={"gains": env.gains})
    assert seen[-1] is None


def test_controls_change_no_drop_and_no_draw_of_a_dynamics():
    envs = [gym.make(IDS[0], dynamics=RandomDynamics(), controls=each) for each in (None, Unchanged("cell"))]
    firsts = [env.reset(seed=5) and env.step(np.zeros(env.action_space.shape))[4] for env in envs]
    assert np.array_equal(firsts[0]["state"], firsts[1]["state"])


def test_late_knowledge_stays_late_under_controls():
    envs = [
        gym.make(
            "D2DUnderlayFading-v0",
            controls=each,
            observation=lambda known: known.gains[:, 0, :1, :1].repeat(8, 1) * 1e3,
        )
        for each in (None, Scale())
    ]
    plain, scaled = (env.reset(seed=0) and env.step(np.ones(env.action_space.shape))[0] for env in envs)
    assert scaled == pytest.approx(10 * plain, rel=1e-6)


@pytest.mark.parametrize(
    "opponent", [0.5, [0.5, 0.5], lambda observation: np.full(2, 0.5), with_controls("max-power", 0.5)]
)
def test_the_controller_as_an_opponent(opponent):
    cell = SMALL | {"controls": RandomControls("cell")}
    env = SharedPolicyVecEnv(2, opponents={"controller": opponent}, **cell)
    env.reset()
    assert all((info["controls"] == 0.5).all() for info in env.step(np.zeros((8, 2)))[3])
    mean = {"mean": lambda episode: episode.controls.mean()}
    quiet = d2d_gym.per_ue(lambda rows: np.zeros((len(rows), 2)))
    row = evaluate({"quiet": quiet}, env, episodes=2, metrics=mean).policies["quiet"]
    assert row["mean"] == 0.5 and row["own_score"] == row["score"]


def test_every_form_of_policy_sets_the_controls():
    cell = SMALL | {"controls": MovingControls("cell"), "episodes": 2}
    env = d2d_gym.parallel_env(**{name: cell[name] for name in cell.keys() - {"episodes"}})

    def by_agent(observations):
        return {name: np.full(2, 0.5 if name == "controller" else 0.0) for name in observations}

    quiet = d2d_gym.per_ue(lambda rows: np.zeros((len(rows), 2)))
    policies = {
        "joint": lambda observation: np.r_[np.zeros(6), 0.5, 0.5],
        "dicts": d2d_gym.per_agent(by_agent),
        "team": d2d_gym.per_agent({"d2d": quiet, "cellular": quiet, "controller": 0.5}),
        "through": d2d_gym.through(env, by_agent),
        "in turn": d2d_gym.through(
            d2d_gym.aec_env(controls=cell["controls"], **SMALL),
            lambda seen: np.full(2, 0.5 * (len(seen) == 4)),
        ),
        "rows": with_controls(quiet, 0.5),
        "watts": with_controls(d2d_gym.from_gains(lambda gains, config: np.full((2, 3), 2e-4)), 0.5),
        "function": with_controls(quiet, lambda state, gains, config: np.full((len(gains), 1, 2), 0.5)),
        "default": quiet,
        "default through": d2d_gym.through(env, quiet),
    }
    scores = {name: each["score"] for name, each in evaluate(policies, IDS[0], **cell).episodes.items()}
    assert scores.pop("default") == pytest.approx(scores["default through"])
    assert scores.pop("default through") != pytest.approx(scores["joint"])
    assert all(each == pytest.approx(scores["joint"], rel=1e-5) for each in scores.values())


@pytest.mark.parametrize("owner", ["d2d", "cell"])
@pytest.mark.parametrize("policy", ["nash", with_controls("dinkelbach", "random")])
def test_make_policy_acts_as_evaluate_does(owner, policy):
    cell = SMALL | {"controls": MovingControls(owner)}
    expected = evaluate({"it": policy}, episodes=2, **cell).episodes["it"]["score"]
    for env in (gym.make(IDS[0], **cell), d2d_gym.parallel_env(**cell)):
        predictor = d2d_gym.make_policy(policy, env)

        def play(env=env, predictor=predictor):
            observation = env.reset()[0]
            for _ in range(3):
                observation = env.step(predictor.predict(observation)[0])[0]

        assert evaluate({"it": own_loop(env, play)}, episodes=2).episodes["it"]["score"] == pytest.approx(
            expected
        )


def test_a_power_policy_sees_the_gains_under_its_controls():
    gains = d2d_gym.sample_gains(IDS[0], 5)
    scaled = Scale().gains(None, np.ones((5, 5, 1)), gains.copy(), d2d_gym.CellConfig())
    report = evaluate({"up": with_controls("nash", 1)}, gains=gains, controls=Scale())
    assert report.episodes["up"]["score"] == pytest.approx(
        evaluate("nash", gains=scaled).episodes["nash"]["score"]
    )
    assert report.nash["score"] == pytest.approx(evaluate("nash", gains=gains).nash["score"])


def test_a_trace_has_the_drawn_gains_and_each_policys_controls(tmp_path):
    evaluate(
        {"up": with_controls("nash", 1)}, controls=Scale(), episodes=2, trace=tmp_path / "a.npz", **SMALL
    )
    evaluate("nash", episodes=2, trace=tmp_path / "b.npz", **SMALL)
    with np.load(tmp_path / "a.npz") as hooked, np.load(tmp_path / "b.npz") as plain:
        assert np.array_equal(hooked["gains"], plain["gains"])
        assert np.array_equal(hooked["up/controls"], np.ones((2, 3, 2, 1)))


class Faulty(MovingControls):
    """One method gives `answer` once it is armed."""

    def __init__(self, method, answer):
        super().__init__()
        self.is_armed = False
        usual = getattr(self, method)
        setattr(self, method, lambda *args: answer(usual(*args)) if self.is_armed else usual(*args))


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("gains", lambda gains: 1 / 0, "controls' gains .* failed at line .*ZeroDivisionError"),
        ("gains", lambda gains: None, "Faulty, the result of gains is None"),
        ("gains", lambda gains: gains[0], r"gains has shape \(2, 3, 3\)"),
        ("gains", lambda gains: -gains, "linear power gains from 0"),
        ("gains", lambda gains: gains * np.nan, "gains is nan"),
        ("gains", lambda gains: gains * 1j, "result of gains"),
        ("advance", lambda state: None, "same keys and shapes"),
        ("advance", lambda state: state | {"far": 3.0}, "1 drops on the first axis"),
        ("advance", lambda state: state | {"far": state["far"] * np.inf}, "finite"),
        ("observe", lambda seen: seen[..., :1], "same F in every call"),
        ("observe", lambda seen: seen * np.nan, "observe has nan"),
        ("default", lambda controls: controls + 3, "numbers from -1 to 1"),
        ("default", lambda controls: controls[..., 0], "default has shape"),
        ("start", lambda state: "text", "result of start has 'text'"),
    ],
)
def test_a_faulty_method_is_named_and_changes_nothing(method, answer, message):
    hook = Faulty(method, answer)
    env, twin = (gym.make(IDS[0], controls=each, **SMALL) for each in (hook, MovingControls()))
    env.reset(seed=0), twin.reset(seed=0)
    hook.is_armed = True
    with pytest.raises(InputError, match=message):
        env.reset() if method in ("start", "default") else env.step(np.zeros(10))
    hook.is_armed = False
    assert data_equivalence(env.step(np.ones(10)), twin.step(np.ones(10)), exact=True)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda move: move.nothing, "The objective .* failed at line"),
        (lambda move: move.rate.sum(), r"returned shape \(\); return one utility per drop and UE"),
        (lambda move: None, "returned None"),
        (lambda move: np.log(move.rate), "returned -inf for d2d_0"),
    ],
)
def test_a_faulty_objective_is_named_and_changes_nothing(function, message):
    env = gym.make(IDS[0], objective=function, min_rate_d2d=0, min_rate_cellular=0).unwrapped
    env.reset(seed=0)
    before = env.state()
    with pytest.raises(InputError, match=message):
        env.step(-np.ones(18))
    assert np.array_equal(env.state(), before) and env._game.steps[0] == 0


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({"controls": Scale}, "pass an instance: Scale"),
        ({"controls": d2d_gym.Controls()}, "has no method gains"),
        ({"controls": RandomControls("pairs")}, "owner is 'pairs'"),
        ({"controls": RandomControls(size=0)}, "size is 0"),
        ({"controls": RandomControls(), "action": "discrete"}, "Set their choices"),
        ({"controls": RandomControls(size=30, choices=4), "action": "discrete"}, "limit is 1,000,000"),
        ({"controls": RandomControls("cellular"), "fixed_cellular": True}, "no cellular UE is an agent"),
        ({"objective": mixed_utility}, "Set miss_price"),
        ({"objective": lambda: 0}, "called with"),
        ({"objective": "network_ee", "average": "episode"}, "is computed for each step"),
        ({"objective": "network_ee", "scenario": "D2DVehicles-v1"}, 'Set traffic="full-buffer"'),
    ],
)
def test_settings_that_make_no_sense_are_refused(cell, message):
    with pytest.raises(InputError, match=message):
        d2d_gym.parallel_env(**cell)


def test_scoring_refuses_code_that_mixes_drops_or_keeps_a_state():
    class Counting(Scale):
        calls = 0

        def gains(self, state, controls, gains, config):
            self.calls += 1
            return gains * self.calls

    for cell in (
        {"controls": Counting()},
        {"objective": lambda move: move.rate - move.rate.mean(), "miss_price": 1},
    ):
        with pytest.raises(InputError, match="different results in a batch"):
            evaluate("nash", episodes=2, **cell)


def test_with_controls_refuses_what_it_cannot_do():
    aloha = d2d_gym.from_gains(lambda gains, config: np.zeros((3, 6)))
    for policy, cell, message in (
        (with_controls("nash", 1), {}, "needs a scenario with controls"),
        (with_controls("nash", 2), {"controls": Scale()}, "numbers from -1 to 1"),
        (with_controls(aloha, "search"), {"controls": Scale()}, "called many times"),
        (
            with_controls("nash", lambda state, gains, config: np.zeros((2, 5))),
            {"controls": Scale()},
            "has shape",
        ),
    ):
        with pytest.raises(InputError, match=message):
            evaluate({"it": policy}, episodes=2, **cell)
