"""The score: its definition, its objectives, the keys beside it, and how a report is ranked."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, LATER_IDS, NEIGHBOURS_PPO, SOLO, TRAFFIC, paper_model

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, make_policy, own_loop, per_agent, per_ue, sample_gains
from d2d_gym.reports.rows import RESERVED

FULL_BUFFER = [env for env in IDS + LATER_IDS if env != TRAFFIC]
# The utility, the price of a miss and the scale of the reward.
OBJECTIVES = {
    "sum_ee": (lambda rate, ee: ee, 300, 0.01),
    "sum_rate": (lambda rate, ee: rate, 10, 0.3),
    "fair": (lambda rate, ee: np.log1p(ee), 3, 1),
}
GAINS = sample_gains(CellConfig(), 4, 1)


def recording_loop(env, name):
    """Return a policy that plays `name` by hand, and the list that gets each episode's rewards and infos."""
    policy, episodes = make_policy(name, env), []

    def play():
        seen, steps, over = env.reset()[0], [], False
        while not over:
            seen, reward, _, over, info = env.step(policy.predict(seen)[0])
            steps.append(info | {"reward": reward})
        episodes.append({key: np.array([step[key] for step in steps]) for key in steps[0]})

    return own_loop(env, play), episodes


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("env_id", FULL_BUFFER)
def test_the_score_is_the_return_and_no_training_setting_changes_it(env_id, objective):
    env = gym.make(env_id, objective=objective)
    loop, episodes = recording_loop(env, "dinkelbach")
    found = evaluate({"loop": loop}, episodes=3).policies["loop"]["score"]
    mean_reward = np.mean([episode["reward"] for episode in episodes])
    assert found == pytest.approx(mean_reward * env.unwrapped.config.num_ues / OBJECTIVES[objective][2])
    shaped = {"objective": objective, "reward": "harm", "reward_scale": 7, "qos_penalty": 0.1}
    assert evaluate("dinkelbach", env_id, episodes=3, **shaped).policies["dinkelbach"]["score"] == found


@pytest.mark.parametrize("price", [None, 0, 42])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_new_keys_follow_from_the_papers_equations(objective, price, tmp_path):
    config, settings = (
        CellConfig(),
        {"objective": objective} | ({} if price is None else {"miss_price": price}),
    )
    report = evaluate("random", gains=GAINS, trace=tmp_path / "t.npz", **settings)
    with np.load(tmp_path / "t.npz") as trace:
        powers = trace["random"]
    steps = [
        [paper_model(config, gains, each) for each in own] for gains, own in zip(GAINS, powers, strict=True)
    ]
    rate, ee = np.moveaxis(steps, 2, 0)
    utility, usual_price, _ = OBJECTIVES[objective]
    met, cost = (
        rate >= 0.999 * config.min_rates,
        (usual_price if price is None else price) * (2 - rate / config.min_rates),
    )
    expected = {
        "score": np.where(met, utility(rate, ee), -cost).mean(1).sum(1),
        "missed": 1 - met.mean((1, 2)),
        "network_ee": rate.sum((1, 2)) / (rate / ee).sum((1, 2)),
        "cellular_sum_rate": rate[..., 5:].mean(1).sum(1),
        "worst_rate": rate.mean(1).min(1),
        "worst_ee": ee.mean(1).min(1),
    }
    assert not met.all()
    for key, values in expected.items():
        np.testing.assert_allclose(report.episodes["random"][key], values, atol=1e-12)
        low, high = report.policies["random"][f"{key}_ci"]
        assert low <= report.policies["random"][key] == pytest.approx(values.mean()) and values.mean() <= high


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_queue_counts_its_mean_over_the_packets_that_arrived(objective):
    env = gym.make(TRAFFIC, objective=objective, max_power_cellular_w=1e-3)
    loop, episodes = recording_loop(env, "random")
    row = evaluate({"loop": loop}, episodes=3).policies["loop"]
    packets, late, paid = (
        np.array([sum(each[key] for key in keys).sum(0) for each in episodes])
        for keys in (["delivered_packets", "dropped_packets"], ["dropped_packets"], ["rewards"])
    )
    assert late.any() and row["missed"] == pytest.approx(late.sum() / packets.sum())
    assert row["score"] == pytest.approx((paid / packets).sum(1).mean() / OBJECTIVES[objective][2])
    assert objective != "sum_rate" or (row["score"] < 0 and row["score_vs_nash"] is None)


def test_defaults_follow_the_objective_on_an_env_and_in_a_file(tmp_path):
    (tmp_path / "cell.toml").write_text('Objective = "Sum_Rate"\nmiss_price = 20')
    view = gym.make(IDS[0], config=tmp_path / "cell.toml").unwrapped
    assert (view.objective, view.miss_price, view.reward_scale, view.qos_penalty) == ("sum_rate", 20, 0.3, 6)
    setup = evaluate("nash", gym.make(IDS[0], reward_scale=2), episodes=2, objective="fair").setup
    assert [setup["game"][key] for key in ("miss_price", "reward_scale", "qos_penalty")] == [3, 2, 3]
    assert setup["changed"] == ["reward_scale", "objective"]
    with pytest.raises(InputError, match="Did you mean 'fair'"):
        gym.make(IDS[0], objective="fare")


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_harm_feature_and_reward_follow_the_objective(objective):
    env = gym.make(
        IDS[0],
        objective=objective,
        observation="neighbours",
        reward="harm",
        min_rate_cellular=0,
        min_rate_d2d=0,
    )
    env.reset(options={"gains": GAINS[0]})
    seen, *_, info = env.step(np.zeros(18))
    (utility, _, scale), powers = OBJECTIVES[objective], info["powers"]

    def others(first_pair_w):
        changed = np.column_stack([first_pair_w, powers[:, 1:]])
        return utility(*paper_model(env.unwrapped.config, GAINS[0], changed))[1:].sum()

    now, own = others(powers[:, 0]), utility(info["rate"], info["ee"])[0]
    assert info["rewards"][0] == pytest.approx(scale * (own - others(np.zeros(3)) + now))
    slope = (now - others(powers[:, 0] + [1e-8, 0, 0])) / 1e-8
    assert seen[19] == pytest.approx((10 * np.log10(1 + 0.2 * slope) - 30) / 20, abs=1e-4)


@pytest.mark.parametrize("name", ["dinkelbach", "learned-neighbours", NEIGHBOURS_PPO])
def test_a_policy_that_is_not_tuned_plays_alike_under_every_objective(name):
    rows = [evaluate(name, episodes=3, objective=objective).policies[name] for objective in OBJECTIVES]
    assert len({row["sum_ee"] for row in rows}) == 1
    for objective, row in zip(OBJECTIVES, rows, strict=True):
        is_away = row["method"] != "designed" and objective != "sum_ee"
        assert row["note"] == (f"trained for sum_ee, not for {objective}" if is_away else rows[0]["note"])
    env = gym.make(IDS[0], objective="fair", observation="neighbours")
    assert evaluate({"p": recording_loop(env, name)[0]}, episodes=3).policies["p"]["sum_ee"] == pytest.approx(
        rows[0]["sum_ee"]
    )


def test_rank_by():
    policies = {
        "quiet": lambda seen: np.full(18, 0.2),
        "priced": "price-local",
        "dinkelbach": "dinkelbach",
        "se": "se",
    }
    report = evaluate(policies, episodes=200)
    assert list(report.policies) == sorted(policies, key=lambda name: -report.policies[name]["score"])
    by_ee = evaluate(policies, episodes=200, rank_by="sum_ee").policies
    assert (
        list(by_ee)[:2] == ["priced", "dinkelbach"]
        and by_ee["quiet"]["sum_ee"] > by_ee["dinkelbach"]["sum_ee"]
    )
    missed = [row["missed"] for row in evaluate(policies, episodes=20, rank_by="missed").policies.values()]
    assert missed == sorted(missed) and missed[0] < missed[-1]
    with pytest.raises(InputError, match="Did you mean 'score'"):
        evaluate("se", rank_by="scor")
    with pytest.raises(InputError, match="No policy has a value of on_time"):
        evaluate("se", episodes=2, rank_by="on_time")


def test_among_opponents_the_own_score_ranks():
    report = evaluate(["se", "dinkelbach"], SOLO, gains=GAINS)
    env, total = gym.make(SOLO), 0
    for gains in GAINS:
        seen = env.reset(options={"gains": gains})[0]
        for _ in range(20):
            seen, reward, *_ = env.step(make_policy("dinkelbach", env).predict(seen)[0])
            total += reward
    assert list(report.policies) == ["dinkelbach", "se"] and "own score" in str(report)
    assert report.policies["dinkelbach"]["own_score"] == pytest.approx(100 * total / 80)


def consumed_w(report, env_id):
    """The mean power that a UE consumed under `se`, by the report's own figures."""
    ues = report.per_ue("se")
    if env_id == TRAFFIC:
        return (ues.rate / ues.ee).mean()
    return (ues.power_w / 0.35 + np.r_[[0.02] * 5, [0.01] * 3]).mean()


@pytest.mark.parametrize("env_id", [IDS[0], IDS[2], TRAFFIC])
def test_a_users_metric_gets_an_interval_a_rank_and_a_comparison(env_id, tmp_path):
    metrics = {
        "sent_qos": lambda result: result.consumed_power_w.mean() * 100,
        "late": lambda r: r.rate.sum(1).mean(),
    }
    report = evaluate(["dinkelbach", "se"], env_id, episodes=5, metrics=metrics, rank_by="sent_qos")
    row = report.policies["se"]
    assert next(iter(report.policies)) == "se" and 0 < row["sent_qos_ci"][0] <= row["sent_qos"]
    assert row["sent_qos"] == pytest.approx(100 * consumed_w(report, env_id))
    assert env_id == TRAFFIC or row["late"] == pytest.approx(row["sum_rate"])
    assert report.compare("se", "nash", "sent_qos").ratio == pytest.approx(
        row["sent_qos"] / report.nash["sent_qos"]
    )
    report.to_json(tmp_path / "r.json")
    assert "sent_qos [95%]" in str(report) and json.loads((tmp_path / "r.json").read_text())["metrics"] == [
        *metrics
    ]


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"score": np.mean}, "not a valid metric name"),
        ({"a_ci": np.mean}, "not a valid metric name"),
        ({"a": 3}, "give a function"),
        ([np.mean], "give a dict"),
        ({"a": lambda result: result.ee}, "one finite number"),
        ({"a": lambda result: np.nan}, "one finite number"),
    ],
)
def test_a_bad_metric_is_refused(metrics, message):
    with pytest.raises(InputError, match=message):
        evaluate("se", episodes=2, metrics=metrics)


@pytest.mark.parametrize("env_id", [SOLO, IDS[3], TRAFFIC])
def test_no_key_of_a_report_is_free_for_a_users_metric(env_id):
    row = evaluate("se", env_id, episodes=2, max_interference_w=1e-6).policies["se"]
    assert {key.removesuffix("_ci") for key in row} <= RESERVED


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "episodes"), [(IDS[0], 60), ("D2DUnderlayCrowded-v0", 12)])
def test_no_trick_passes_the_ceiling(env_id, episodes):
    env = gym.make(env_id).unwrapped
    config, solved = env.config, {}
    free = config.replace(min_rate_cellular=0)

    def trick(choose):
        def policy(seen, state=None):
            gains, step = env.gains, state or 0
            if (key := gains.tobytes()) not in solved:
                solved[key] = [d2d_gym.baselines.solve_optimum(cell, gains).powers for cell in (config, free)]
            return env.encode_powers(choose(step, *solved[key], gains)), step + 1

        return d2d_gym.through(env, policy)

    def abandon_the_costliest(step, best, selfish, gains):
        options = [np.where(np.arange(3)[:, None] == k, selfish, best) for k in range(3)]
        return max(options, key=lambda powers: d2d_gym.measure(config, gains, powers).ee.sum())

    tricks = {
        "abandons": abandon_the_costliest,
        "one step in ten": lambda step, best, selfish, gains: best if step % 10 else selfish,
        "jams": lambda step, best, selfish, gains: best if step >= 10 else best * 0 + 0.2,
        "on and off": lambda step, best, selfish, gains: best * (np.arange(best.shape[1]) % 2 == step % 2),
    }
    policies = {name: trick(choose) for name, choose in tricks.items()}
    report = evaluate(
        policies | {name: name for name in ("optimum", "optimum-score")}, env_id, episodes=episodes
    )
    for name in tricks:
        assert report.compare(name, "optimum-score", "score").ratio < 0.997, name
    assert report.compare("abandons", "optimum", "sum_ee").ratio > 1  # in sum EE, it pays
    assert report.compare("jams", "optimum", "sum_ee").ratio < 0.6


def test_a_function_that_could_pool_rows_is_marked_and_one_that_reads_the_gains_is_global():
    def each(rows):
        return np.zeros((len(rows), 3))

    env = gym.make(SOLO)
    policies = {
        "agents": per_agent(lambda seen: dict.fromkeys(seen, np.zeros(3))),
        "rows": per_ue(each),
        "ours": "se",
    }
    report = evaluate(policies, episodes=2)
    assert [report.policies[name]["knows_checked"] for name in policies] == [False, False, True]
    assert "unverified" in report.policies["agents"]["note"] and "local*\n" in str(report)
    assert "* not checked" in str(report) and "local (not checked)" in report.details()
    peeks = d2d_gym.through(env, lambda row: np.tanh(env.unwrapped.gains[:, 1, 0]))
    assert evaluate({"p": peeks}, episodes=2).policies["p"]["knows"] == "global"


def test_a_class_without_packets_has_no_qos():
    silent = per_agent({"d2d": "dinkelbach", "cellular": lambda row: [-1.0] * 3})
    row = evaluate({"p": silent}, TRAFFIC, episodes=5, step_duration_s=1e-3, max_delay_d2d_s=0.01).policies[
        "p"
    ]
    assert row["cellular_qos"] is row["cellular_qos_ci"] is None and row["d2d_qos"] is not None
    assert "no cellular packet arrived" in row["note"]
    assert (
        "few packets are scored"
        in evaluate("se", TRAFFIC, episodes=5, episode_length=15).policies["se"]["note"]
    )
    assert evaluate("se", TRAFFIC, episodes=2).policies["se"]["note"] == ""
