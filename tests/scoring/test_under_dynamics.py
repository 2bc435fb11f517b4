"""Scores under a user's `Dynamics`."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    IDS,
    NEIGHBOURS_PPO,
    SOLO,
    TINY,
    TRAFFIC,
    VEHICLES,
    VIEWS,
    RandomDynamics,
    arrays_of,
    sent_w,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from stable_baselines3 import PPO

import d2d_gym
from d2d_gym import Dynamics, InputError, evaluate, make_policy, measure, own_loop, sample_gains
from d2d_gym.agents import train
from d2d_gym.catalog.registry import POLICIES
from d2d_gym.policies.policy import MismatchError

TERMS = ("max_power_w", "min_rate", "weight")
dynamics = st.builds(RandomDynamics, st.integers(0, 10**6), st.sets(st.sampled_from(TERMS)).map(sorted))


class Constant(Dynamics):
    def __init__(self, **terms):
        vars(self).update(terms)

    def start(self, config, draws):
        return np.zeros((*draws.shape, 0))

    def terms(self, state, config):
        return {name: np.broadcast_to(values, state.shape[:2]) for name, values in vars(self).items()}


def hand_loop(view, env, totals):
    """Play one episode by a rule that reads the state, and keep each drop's sum of its own UEs' rewards."""

    def rule(rows):
        return np.tanh(rows[..., -1:] + rows[..., 9:12] / 3 - 0.5)

    total = 0.0
    if view == "aec":
        env.reset()
        for _ in range(6):
            for _ in range(8):
                env.step(rule(env.last()[0]))
            total += env.rewards["cellular_2"]
        return totals.append(total)
    observation = env.reset() if view == "shared" else env.reset()[0]
    for _ in range(6):
        if view == "parallel":
            observation, rewards, *_ = env.step({name: rule(row) for name, row in observation.items()})
            total += sum(rewards.values())
        elif view in ("joint", "batched"):
            rows = rule(observation.reshape(*observation.shape[:-1], 8, -1))[..., :6, :]
            observation, reward, *_ = env.step(rows.reshape(env.action_space.shape))
            total += 8 * reward
        else:
            observation, reward, *_ = env.step(rule(observation))
            total += reward.reshape(2, 8).sum(axis=1) if view == "shared" else reward
    totals.extend(np.ravel(total))


@pytest.mark.parametrize("view", [view for view in VIEWS if view not in ("aec", "solo")])
@settings(max_examples=6)
@given(own=dynamics, env_id=st.sampled_from([IDS[0], IDS[2]]))
def test_the_score_is_a_hand_loops_return(view, own, env_id):
    env, totals = VIEWS[view](None, dynamics=own, scenario=env_id, episode_length=6), []
    report = evaluate({"loop": own_loop(env, lambda: hand_loop(view, env, totals))}, episodes=4)
    np.testing.assert_allclose(
        report.episodes["loop"]["score"], np.array(totals) * 100 / 6, rtol=1e-5, atol=1e-3
    )


@settings(max_examples=6)
@given(own=dynamics)
def test_so_is_the_score_of_one_ue_among_others(own):
    cell, totals = {"dynamics": own, "episode_length": 6}, []
    env = gym.make(SOLO, **cell)
    report = evaluate({"loop": own_loop(env, lambda: hand_loop("solo", env, totals))}, episodes=3)
    np.testing.assert_allclose(report.episodes["loop"]["own_score"], np.array(totals) * 100 / 6, atol=1e-6)


@settings(max_examples=6)
@given(own=dynamics)
def test_in_turn_the_last_mover_is_paid_its_term_of_the_score(own):
    env, totals = d2d_gym.aec_env(dynamics=own, episode_length=6), []
    metrics = {"last": lambda episode: episode.info["rewards"][:, -1].sum()}
    report = evaluate(
        {"loop": own_loop(env, lambda: hand_loop("aec", env, totals))}, episodes=3, metrics=metrics
    )
    np.testing.assert_allclose(report.episodes["loop"]["last"], totals, atol=1e-9)


@settings(max_examples=5)
@given(own=dynamics)
def test_under_traffic_the_score_is_still_the_return(own):
    metrics = {"paid": lambda episode: episode.info["rewards"].sum() / 100 / 0.3}
    found = evaluate("random", VEHICLES, dynamics=own, episodes=3, metrics=metrics).episodes["random"]
    np.testing.assert_allclose(found["score"], found["paid"], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [{}, {"action": "discrete"}, {"num_cellular": 0}, {"scenario": TRAFFIC}, {"scenario": VEHICLES}],
    ids=["plain", "discrete", "alone", "traffic", "vehicles"],
)
@pytest.mark.usefixtures("untuned")
def test_no_policy_passes_a_present_limit(cell):
    own, played = RandomDynamics(7), 0
    for name in POLICIES:
        env = gym.make(IDS[0], dynamics=own, episode_length=5, observation="global", **cell).unwrapped
        try:
            policy = make_policy(name, env)
        except MismatchError:
            continue
        observation, state, played = env.reset(seed=1)[0], None, played + 1
        for _ in range(5):
            observation, reward, *_, info = env.step(policy.predict(observation)[0])
            if state is not None:
                terms = own.terms(state, env.config)
                total_w = sent_w(info["powers"]) if env.config.num_cellular else info["powers"].sum(axis=0)
                assert (total_w <= terms["max_power_w"] * (terms["weight"] > 0)).all(), name
            state = info["state"]
            assert np.isfinite(reward)
    assert played >= 11


@pytest.mark.slow
@pytest.mark.parametrize("cell", [{}, {"action": "discrete", "num_levels": 3}], ids=["plain", "discrete"])
def test_a_cell_with_absent_ues_scores_as_the_cell_without_them(cell):
    gains, kept = sample_gains(d2d_gym.CellConfig(cell_radius_m=100), 12, 0), [0, 1, 2, 5]
    names = ["nash", "dinkelbach", "se", "max-power", "wmmse", "greedy", NEIGHBOURS_PPO, "learned-local"]
    names = names if not cell else [*names[:4], "optimum-score"]
    cell = cell | {
        "max_interference_w": 1e-6,
        "metrics": {"watts": lambda episode: episode.consumed_power_w.sum()},
    }
    full = evaluate(names, gains=gains, dynamics=Constant(weight=[1, 1, 1, 0, 0, 1, 1, 1]), **cell)
    small = evaluate(names, gains=gains[:, :, kept][:, :, :, kept], **cell)
    for name in names:
        numbers = {key: value for key, value in small.policies[name].items() if isinstance(value, float)}
        del numbers["decision_time_s"]
        assert {key: full.policies[name][key] for key in numbers} == pytest.approx(
            numbers, rel=1e-4, abs=1e-6
        )
        assert full.policies[name]["missed_ci"] == pytest.approx(small.policies[name]["missed_ci"], abs=1e-6)
    rates = full.per_ue("nash").rate
    assert np.isnan(rates[:, 3:5]).all() and np.allclose(
        np.delete(rates, [3, 4], 1), small.per_ue("nash").rate
    )
    assert np.isfinite(full.plot_cdf("rate").axes[0].lines[0].get_xdata()).all()


def test_absent_queues_miss_no_packets():
    own = Constant(weight=[1, 1, 1, 0, 0, 1, 1, 1])
    row = evaluate("dinkelbach", TRAFFIC, dynamics=own, episodes=5).policies["dinkelbach"]
    assert row["missed"] < 0.02 and row["worst_rate"] > 0 and row["d2d_qos"] > 0.98


def test_means_and_shares_cover_the_steps_in_which_a_ue_is_present():
    def pooled(episode):
        seen.append((episode.weight > 0, episode.qos_met, episode.ee))
        return 0

    seen = []
    row = evaluate("se", dynamics=RandomDynamics(), episodes=6, metrics={"pooled": pooled}).policies["se"]
    present, met, ee = (np.array(each[-6:]) for each in zip(*seen, strict=True))
    assert 0.5 < present.mean() < 0.9 and row["missed"] == pytest.approx(1 - met[present].mean())
    assert row["d2d_ee"] == pytest.approx(ee[..., :5][present[..., :5]].mean())
    assert row["sum_ee"] == pytest.approx(ee.sum(axis=2).mean())


def test_a_cell_in_which_no_one_is_present_has_no_means():
    row = evaluate("dinkelbach", dynamics=Constant(weight=0.0), episodes=3).policies["dinkelbach"]
    assert row["score"] == 0 and row["missed"] is row["d2d_ee"] is row["worst_rate"] is None


@pytest.mark.parametrize("name", ["nash", "dinkelbach", "se", "wmmse"])
def test_constant_terms_score_as_those_settings_of_the_cell(name):
    changed = {"max_power_d2d_w": 2e-3, "max_power_cellular_w": 0.05, "min_rate_d2d": 4}
    own = Constant(max_power_w=[2e-3] * 5 + [0.05] * 3, min_rate=[4] * 5 + [0.1] * 3)
    by_terms, by_cell = (
        evaluate(name, episodes=20, **cell).policies[name] for cell in ({"dynamics": own}, changed)
    )
    keys = "score", "missed", "sum_rate", "exploitability"
    assert [by_terms[key] for key in keys] == pytest.approx(
        [by_cell[key] for key in keys], rel=2e-3, abs=1e-5
    )


def test_with_discrete_actions_the_equilibrium_can_send_its_present_limit():
    own = Constant(max_power_w=0.008, min_rate=1e3)  # a little above a level, and far below the next
    metrics = {"least_w": lambda episode: sent_w(episode.info["powers"]).min()}
    report = evaluate(["nash", "dinkelbach"], action="discrete", dynamics=own, episodes=3, metrics=metrics)
    assert [row["least_w"] for row in report.policies.values()] == pytest.approx([0.008] * 2)


@pytest.mark.slow
def test_the_central_rules_follow_the_weights():
    cell = {"num_d2d": 2, "num_cellular": 0, "num_channels": 1, "objective": "sum_rate", "min_rate_d2d": 0}
    config = d2d_gym.CellConfig(num_d2d=2, num_cellular=0, num_channels=1, cell_radius_m=20)
    gains, weight = sample_gains(config, 15, 0), np.array([1.0, 4.0])
    grid_w = np.array(list(itertools.product(np.r_[0, np.geomspace(1e-6, 0.2, 60)], repeat=2)))[:, None]
    best = np.array([(measure(config, drop, grid_w).rate @ weight).max() for drop in gains])
    names = ["optimum-score", "greedy", "wmmse"]
    report = evaluate(names, gains=gains, dynamics=Constant(weight=weight), episode_length=1, **cell)
    np.testing.assert_allclose(report.episodes["optimum-score"]["score"], best, rtol=2e-3)
    assert report.policies["greedy"]["score"] > 0.99 * best.mean()
    unweighted = evaluate("wmmse", gains=gains, episode_length=1, **cell).per_ue("wmmse").rate @ weight
    assert report.policies["wmmse"]["score"] > 1.1 * unweighted.mean()
    assert "not a ceiling" in report.policies["optimum-score"]["note"]


def test_weighted_mmse_ends_where_scipy_finds_no_better():
    cell = {"num_d2d": 3, "num_cellular": 0, "num_channels": 2, "noise_power_w": 1e-4}
    config, weight = d2d_gym.CellConfig(cell_radius_m=30, **cell), np.array([1.0, 2.0, 5.0])
    env = gym.make(IDS[0], config=config, dynamics=Constant(weight=weight), observation="global").unwrapped
    observation = env.reset(seed=2)[0]
    found_w = env.decode_action(make_policy("wmmse", env).predict(observation)[0])

    def loss(powers_w):
        return -measure(config, env.gains, powers_w.reshape(2, 3).clip(0)).rate @ weight

    limits = {"type": "ineq", "fun": lambda powers_w: 0.2 - powers_w.reshape(2, 3).sum(axis=0)}
    best = minimize(loss, found_w.ravel(), method="SLSQP", bounds=[(0, 0.2)] * 6, constraints=limits)
    assert loss(found_w) == pytest.approx(best.fun, rel=2e-3)


def test_stored_agents_are_shown_the_columns_that_they_learned_on(tmp_path):
    class Spectator(Dynamics):
        def start(self, config, draws):
            return 5 * draws.normal(4)

    PPO("MlpPolicy", gym.make(IDS[0]), seed=0).save(tmp_path / "model.zip")
    names = [NEIGHBOURS_PPO, "learned-neighbours", str(tmp_path / "model.zip")]
    plain, watched = (
        evaluate(names, episodes=3, **cell).policies for cell in ({}, {"dynamics": Spectator()})
    )
    for name in names:
        assert watched[name]["score"] == pytest.approx(plain[name]["score"], rel=1e-9)
        assert "it was trained without dynamics" in watched[name]["note"]


def test_a_loop_over_a_plain_env_is_bound_by_the_scored_dynamics():
    env = gym.make(IDS[0])
    loud = d2d_gym.through(env, lambda observation: np.ones(18) * (observation.shape == (152,)))
    report = evaluate({"loud": loud}, dynamics=Constant(max_power_w=1e-3), episodes=2)
    assert report.per_ue("loud").power_w == pytest.approx(1e-3)


def test_envs_with_other_dynamics_do_not_share_a_report():
    def loop(own):
        return d2d_gym.through(gym.make(IDS[0], dynamics=own), lambda observation: np.zeros(18))

    assert evaluate([loop(RandomDynamics()), loop(RandomDynamics())], episodes=2).setup["changed"] == [
        "dynamics"
    ]
    with pytest.raises(InputError, match="different scenarios"):
        evaluate([loop(RandomDynamics()), loop(RandomDynamics(1))], episodes=2)
    with pytest.raises(InputError, match="observes features from dynamics"):
        evaluate(loop(RandomDynamics()), IDS[0], episodes=2)


def test_a_sweep_and_its_reports_tell_dynamics_apart():
    result = d2d_gym.sweep("se", grid={"dynamics": [Constant(weight=1), Constant(weight=2)]}, episodes=2)
    first, second = result.reports
    assert second.policies["se"]["score"] == pytest.approx(2 * first.policies["se"]["score"])
    assert "Constant(weight=2)" in repr(result) and second.to_dict()["game"]["dynamics"].endswith(
        "(weight=2)"
    )


@pytest.mark.slow
def test_a_run_trains_repeats_resumes_and_asks_for_its_dynamics(tmp_path, cli, few_validations):
    own = RandomDynamics()
    run, again = (train(tmp_path / name, dynamics=own, **TINY) for name in ("run", "again"))
    np.testing.assert_equal(arrays_of(run / "agent.npz"), arrays_of(again / "agent.npz"))
    assert b"rollout/ep_rew_mean" in next(run.glob("tensorboard/agent/*")).read_bytes()
    row = evaluate({"run": run}, dynamics=own, episodes=4).policies["run"]
    code, out, _ = cli("evaluate", run, "--set", "dynamics=helpers:RandomDynamics", "--episodes", 4)
    assert row["note"] == "" and code == 0 and f"{row['score']:#.4g}".rstrip(".") in out
    assert (
        "other values of dynamics"
        in evaluate({"run": run}, dynamics=RandomDynamics(1), episodes=2).policies["run"]["note"]
    )
    with pytest.raises(InputError, match="--set dynamics=helpers:RandomDynamics"):
        evaluate(run, episodes=2)
    with pytest.raises(InputError, match="dynamics is helpers:RandomDynamics"):
        train(run, resume=True, steps=6400, dynamics=RandomDynamics(1))
    train(run, resume=True, steps=6400)
    assert evaluate({"run": run}, dynamics=own, episodes=4).policies["run"]["score"] != row["score"]


@pytest.mark.parametrize("algo", ["bptt", "gnn"])
def test_a_learner_whose_physics_has_no_terms_is_refused(algo, tmp_path):
    with pytest.raises(InputError, match=f"{algo} does not support dynamics. Use --algo ppo"):
        train(tmp_path / "run", algo=algo, dynamics=RandomDynamics())
