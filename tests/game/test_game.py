import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, NEW_RADIO, PLANNING_IDS, SOLO, paper_model, random_powers, sent_w
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import d2d_gym
from d2d_gym import CellConfig, InputError, measure, sample_gains
from d2d_gym.agents import SharedPolicyVecEnv
from d2d_gym.baselines import solve_nash
from d2d_gym.game.ids import SCENARIOS

CONFIG = CellConfig()


def stepped(seed=0, env_id=IDS[0], **settings):
    """An env after one move, the gains of that move, and what the move returned."""
    env = gym.make(env_id, **settings)
    env.reset(seed=seed)
    gains = env.unwrapped.gains
    return env, gains, env.step(env.unwrapped.encode_powers(random_powers(CONFIG, 1, seed)[0]))


def default_rewards(gains, powers):
    (rate, ee), need = paper_model(CONFIG, gains, powers), np.array([0.5] * 5 + [0.1] * 3)
    return np.where(rate >= 0.999 * need, 0.01 * ee, -3 * (2 - rate / need))


def test_actions_are_linear_in_db():
    view = gym.make(IDS[0], num_d2d=1, num_cellular=2, max_power_cellular_w=[0.2, 0.05]).unwrapped
    np.testing.assert_allclose(
        view.decode_action([0, -1, -1 + 1e-7, 7]), [[2e-4, 0], [2e-7, 0.05]], rtol=1e-5
    )
    np.testing.assert_allclose(view.decode_action([1, 1, 1, 1e300]), [[0.1, 0.2], [0.1, 0.05]])
    np.testing.assert_allclose(
        view.decode_action(view.encode_powers([[0.3, 1e-12], [0.1, 0]])), [[0.15, 2e-7], [0.05, 0]], rtol=1e-5
    )


@given(arrays(np.float32, 18, elements=st.floats(-2, 2, width=32)))
def test_no_action_breaks_a_limit(action):
    view = gym.make(IDS[0], max_power_d2d_w=[0.2, 0.1, 0.3, 1e-3, 7]).unwrapped
    view.reset()
    powers = view.step(action)[4]["powers"]
    assert (sent_w(powers) <= view.config.max_powers_w).all()
    assert np.array_equal(powers, view.decode_action(action))


@pytest.mark.parametrize("seed", range(4))
def test_rewards(seed):
    _, gains, (_, reward, _, _, info) = stepped(seed)
    own, (rate, ee) = default_rewards(gains, info["powers"]), paper_model(CONFIG, gains, info["powers"])
    np.testing.assert_allclose([info["rewards"], info["rate"], info["ee"]], [own, rate, ee])
    np.testing.assert_allclose(info["cost"], np.where(own < 0, -own / 3 - 1, 0))
    assert reward == pytest.approx(own.mean())
    harm = []
    for ue in range(8):
        without = info["powers"].copy()
        without[(slice(None), ue) if ue < 5 else (ue - 5, 5)] = 0
        harm.append(np.delete(default_rewards(gains, without) - own, ue).sum())
    expected = {"se": np.where(own < 0, own, 0.01 * rate), "team": own.mean(), "harm": own - harm}
    for name, rewards in [*expected.items(), (lambda step: step.rate - step.cost, rate - info["cost"])]:
        np.testing.assert_allclose(stepped(seed, reward=name)[2][4]["rewards"], rewards)


def test_a_bad_reward_function_is_named():
    with pytest.raises(InputError, match=r"shape \(1, 8\)"):
        stepped(reward=lambda step: step.ee.sum())


def test_observations_follow_the_documented_table():
    _, gains, (observation, _, _, _, info) = stepped(observation="global")
    rows, result = observation[: 8 * 22].reshape(8, 22), measure(CONFIG, gains, info["powers"])
    snr_db = 10 * np.log10(gains * 0.2 / 1e-7)
    np.testing.assert_allclose(observation[8 * 22 :], (snr_db.ravel() - 30) / 20, atol=1e-6)
    for ue, k, link in ((2, 1, 2), (7, 2, 5)):
        heard_db, nudged = 10 * np.log10(1 + result.interference_w[k, link] / 1e-7), info["powers"].copy()
        nudged[k, link] += 1e-10
        harm = np.delete(result.ee - measure(CONFIG, gains, nudged).ee, ue).sum() / 1e-10
        own_db, power_db = snr_db[k, link, link], 10 * np.log10(nudged[k, link] / 0.2)
        per_channel = [1, (own_db - 30) / 20, heard_db / 20, (own_db - heard_db - 20) / 20, 1 + power_db / 30]
        scalars = [ue >= 5, np.log2(1 + info["rate"][ue]) / 2, np.log2(1 + CONFIG.min_rates[ue]) / 2, 0]
        np.testing.assert_allclose([*rows[ue, k:15:3], *rows[ue, 15:19]], per_channel + scalars, atol=1e-5)
        assert rows[ue, 19 + k] == pytest.approx(np.log10(1 + 0.2 * harm) / 2 - 1.5, abs=1e-3)
    assert rows[7, 0:15:3].tolist() == [0, 0, 0, 0, -1]


def test_late_knowledge_shows_the_last_step_while_the_state_shows_the_truth():
    env, last_gains, (observation, *_) = stepped(env_id="D2DUnderlayFading-v0", observation="global")
    for seen, gains in ((observation, last_gains), (env.unwrapped.state(), env.unwrapped.gains)):
        np.testing.assert_allclose(seen[8 * 22 :], np.log10(gains.ravel() * 2e6) / 2 - 1.5, atol=1e-6)


def test_episodes_are_the_drops_of_sample_gains_and_end_by_truncation():
    env = gym.make(IDS[0], episode_length=3)
    for episode, gains in enumerate(sample_gains(CONFIG, 3, 9)):
        env.reset(seed=None if episode else 9)
        assert [env.step(np.zeros(18))[2:4] for _ in range(3)] == [
            (False, False),
            (False, False),
            (False, True),
        ]
        assert np.array_equal(env.unwrapped.gains, gains)


def test_the_callers_gains_are_held_or_replayed():
    env, sequence = gym.make("D2DUnderlayFading-v0", episode_length=4), sample_gains(CONFIG, 4, 1)
    for given_gains, expected in ((sequence, sequence), (sequence[2], [sequence[2]] * 4)):
        own = given_gains.copy()
        env.reset(options={"gains": own})
        own[:] = 1
        for gains in expected:
            info = env.step(np.zeros(18))[4]
            assert np.array_equal(info["ee"], measure(CONFIG, gains, info["powers"]).ee)
    with pytest.raises(InputError, match="episode_length=4"):
        env.reset(options={"gains": sequence[:3]})
    with pytest.warns(UserWarning, match="Did you mean 'gains'"):
        env.reset(options={"gain": sequence})


def test_the_interference_threshold_is_reported():
    _, gains, (_, _, _, _, info) = stepped(max_interference_w=[1e-20, 1, 1])
    np.testing.assert_allclose(info["interference_w"], (info["powers"] * gains[..., 5])[:, :5].sum(axis=1))
    assert info["interference_met"].tolist() == [False, True, True]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_all_views_agree_with_the_joint_env(scenario):
    """The pins hold the joint env to the releases, and this holds every other view to the joint env."""
    cell = {"scenario": scenario, "episode_length": 3}
    cell["observation"] = "local" if scenario == NEW_RADIO else "neighbours"
    joint, parallel, aec = gym.make(IDS[0], **cell), d2d_gym.parallel_env(**cell), d2d_gym.aec_env(**cell)
    batched, shared = (
        gym.make_vec(IDS[0], 2, autoreset_mode="SameStep", **cell),
        SharedPolicyVecEnv(2, **cell),
    )
    agents = parallel.possible_agents
    solo = gym.make(SOLO, agent=agents[1], opponents="max-power", **cell)
    others = d2d_gym.make_policy("max-power", parallel)
    batched.reset(seed=7), shared.seed(7), shared.reset(), solo.action_space.seed(0)
    for step, powers in enumerate(random_powers(joint.unwrapped.config, 6)):
        if step % 3 == 0:
            first, seen, _ = (env.reset(seed=None if step else 7) for env in (joint, parallel, aec))
            assert np.array_equal(np.concatenate(list(seen[0].values())), first[0])
        observation, reward, *ends, info = joint.step(joint.unwrapped.encode_powers(powers))
        rows, rewards = observation.reshape(len(agents), -1), info["rewards"][: len(agents)]
        assert ends == [step % 3 == 2 and scenario in (*PLANNING_IDS, NEW_RADIO), step % 3 == 2]

        actions = parallel.encode_powers(powers)
        seen, paid, _, truncated, infos = parallel.step(actions)
        assert np.array_equal(list(seen.values()), rows) and list(paid.values()) == rewards.tolist()
        assert [each["ee"] for each in infos.values()] == info["ee"][: len(agents)].tolist()
        assert set(truncated.values()) == {ends[1]}

        for agent in agents:
            aec.step(actions[agent])
        assert np.array_equal([aec.observe(agent) for agent in agents], rows)
        assert aec.rewards[agents[-1]] == paid[agents[-1]]  # the last mover meets all the new powers

        seen, paid, _, truncated, infos = batched.step(batched.encode_powers([powers] * 2))
        assert np.array_equal(infos.get("final_obs", seen)[0], observation) and truncated[0] == ends[1]
        assert paid[0] == pytest.approx(reward, rel=1e-12)

        seen, paid, _, infos = shared.step(shared.encode_powers([powers] * 2))
        seen = [each.get("terminal_observation", row) for each, row in zip(infos, seen, strict=True)]
        assert np.array_equal(seen[: len(agents)], rows)
        assert np.array_equal(paid[: len(agents)], rewards.astype(np.float32))

    seen, _ = (env.reset(seed=2)[0] for env in (parallel, solo))
    for action in (solo.action_space.sample() for _ in range(3)):
        seen, paid, *_ = parallel.step(others.predict(seen)[0] | {agents[1]: action})
        observation, reward, *_ = solo.step(action)
        assert np.array_equal(observation, seen[agents[1]]) and reward == paid[agents[1]]


def test_best_responses_through_aec_are_the_solvers_rounds():
    env = d2d_gym.aec_env(episode_length=6)
    policy = d2d_gym.make_policy("dinkelbach", env)
    for seed in range(5):
        env.reset(seed=seed)
        for expected in solve_nash(CONFIG, env.gains, history_rounds=6).history:
            actions = {}
            for agent in env.agent_iter(8):
                actions[agent] = policy.predict(env.observe(agent))[0]
                env.step(actions[agent])
            np.testing.assert_allclose(env.decode_action(actions), expected, rtol=1e-4, atol=3e-7)
        assert env.rewards["cellular_2"] == pytest.approx(default_rewards(env.gains, expected)[7], rel=1e-3)


@pytest.mark.parametrize("agent", ["d2d_3", "cellular_1"])
def test_solo_is_one_agent_of_the_parallel_view(agent):
    solo, parallel = gym.make(SOLO, agent=agent, opponents="se"), d2d_gym.parallel_env()
    solo.reset(seed=2)
    seen, policy = parallel.reset(seed=2)[0], d2d_gym.make_policy("se", parallel)
    for action in np.random.default_rng(0).uniform(-1, 1, (4, 3)):
        seen, rewards, *_ = parallel.step(policy.predict(seen)[0] | {agent: action})
        observation, reward, *_ = solo.step(action)
        assert np.array_equal(observation, seen[agent]) and reward == rewards[agent]


def test_discrete_actions_pick_a_channel_and_a_level():
    def sent(choice, **settings):
        env = gym.make(SOLO, action="discrete", num_levels=3, range_db=20, **settings)
        env.reset()
        assert env.action_space.n == 10
        return env.step(choice)[4]["powers"]

    np.testing.assert_allclose(
        [sent(0), sent(1), sent(6)], [[0, 0, 0], [0.002, 0, 0], [0, 0.2, 0]], rtol=1e-6
    )
    np.testing.assert_allclose(sent(2, agent="cellular_2"), [0, 0, 0.02], rtol=1e-6)
    with pytest.raises(InputError, match="0 to 9"):
        sent(10)


def test_the_pictures_and_the_text_show_the_last_move():
    env, _, (_, _, _, _, info) = stepped(env_id="D2DUrban-v1", render_mode="ansi")
    assert f"sum EE {info['ee'].sum():.0f}" in env.render()
    assert env.render().count(" NO ") == (~info["qos_met"]).sum() > 0
    env = gym.make(IDS[0], render_mode="rgb_array")
    env.reset(options={"gains": sample_gains(CONFIG, 1, 0)[0]})
    before = env.render()
    env.step(np.zeros(18))
    assert before.shape == (480, 960, 3) and (before != env.render()).mean() > 0.02


def test_an_unseeded_env_can_be_replayed():
    env = gym.make(IDS[0])
    first = env.reset()[0]
    assert np.array_equal(first, gym.make(IDS[0]).reset(seed=env.np_random_seed)[0])
