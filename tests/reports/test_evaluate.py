import csv
import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, NEIGHBOURS_PPO, PLANNING_RULES, SOLO, without_timing
from scipy import stats
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, make_policy, measure, sample_gains
from d2d_gym.agents import SharedPolicyVecEnv
from d2d_gym.baselines import best_response
from d2d_gym.catalog.registry import POLICIES
from d2d_gym.scoring import intervals, rollout
from d2d_gym.support import markup

FOR_OTHER_CELLS = ("sticky", "opportunistic", "best-user", "matching", "flashlinq", "itlinq", "fplinq")
FOR_OTHER_CELLS += tuple(PLANNING_RULES)
BASELINES = [name for name, entry in POLICIES.items() if not entry.is_trained and name not in FOR_OTHER_CELLS]


@pytest.mark.parametrize("env_id", ["D2DUnderlay-v0", "D2DUnderlayFading-v0"])
def test_every_score_follows_from_the_trace(tmp_path, env_id):
    names, config = ["random", "dinkelbach", "nash"], CellConfig()
    report = evaluate(names, env_id, episodes=30, trace=tmp_path / "t.npz")
    with np.load(tmp_path / "t.npz") as trace:
        assert trace["random"].shape == (30, 20, 3, 6)
        gains = trace["gains"] if "Fading" in env_id else trace["gains"][:, None]
        powers = {name: trace[name] for name in names}

    def rewards(result):
        return np.where(result.qos_met, 0.01 * result.ee, -3 * (2 - result.rate / config.min_rates))

    nash = measure(config, gains, powers["nash"])
    for name in names:
        result, responses, regret = (
            measure(config, gains, powers[name]),
            best_response(config, gains, powers[name]),
            [],
        )
        for ue in range(8):
            moved = powers[name].copy()
            moved[..., min(ue, 5)] = responses[..., min(ue, 5)]
            regret.append((rewards(measure(config, gains, moved)) - rewards(result))[:, -1, ue].clip(0))
        ee = result.ee.mean(axis=1)
        expected = {
            "sum_ee": ee.sum(axis=1).mean(),
            "d2d_ee": ee[:, :5].mean(),
            "cellular_ee": ee[:, 5:].mean(),
            "d2d_qos": result.qos_met[..., :5].mean(),
            "cellular_qos": result.qos_met[..., 5:].mean(),
            "reward": rewards(result).mean(),
            "sum_rate": result.rate.sum(axis=-1).mean(),
            "fairness": (ee.mean(axis=1) ** 2 / (ee**2).mean(axis=1)).mean(),
            "vs_nash": result.ee.sum() / nash.ee.sum(),
            "exploitability": np.mean(regret),
        }
        assert {key: report.policies[name][key] for key in expected} == pytest.approx(expected, abs=1e-9)
    again = evaluate("nash", env_id, gains=tmp_path / "t.npz").nash
    assert again["sum_ee"] == report.nash["sum_ee"] == evaluate("se", env_id, episodes=30).nash["sum_ee"]


def test_scores_do_not_depend_on_chunks_company_or_episode_count(monkeypatch):
    whole = evaluate(["random", "se"], "D2DUrban-v1", episodes=24).episodes["random"]
    monkeypatch.setattr(rollout, "_CHUNK_VALUES", 3000)
    part = evaluate("random", "D2DUrban-v1", episodes=17).episodes["random"]
    np.testing.assert_equal({key: values[:17] for key, values in whole.items()}, part)


def test_scoring_drops_are_not_those_of_the_env(tmp_path):
    evaluate("nash", episodes=200, trace=tmp_path / "t.npz")
    with np.load(tmp_path / "t.npz") as trace:
        assert not np.isin(trace["gains"], sample_gains(CellConfig(), 200, 0)).any()


def test_starving_the_cellular_ues_does_not_qualify():
    action = gym.make(IDS[0]).unwrapped.encode_powers(np.full((3, 6), 1e-3))
    report = evaluate({"1 mW": lambda observation: action, "se": "se", "d": "dinkelbach"}, episodes=200)
    assert list(report.policies) == ["d", "1 mW", "se"]
    assert report.policies["1 mW"]["vs_nash"] > 1.1 and not report.policies["1 mW"]["qualified"]


def test_intervals_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    reference = rng.gamma(4, size=(2000, 200))
    values = reference * rng.uniform(0.5, 1.1, reference.shape)
    found = np.array([intervals.paired_ratio(*pair)[1] for pair in zip(values, reference, strict=True)])
    assert ((found[:, 0] < 0.8) & (found[:, 1] > 0.8)).mean() == pytest.approx(0.95, abs=0.015)
    assert intervals.mean_interval(values[0]) == pytest.approx(
        stats.ttest_1samp(values[0], 0).confidence_interval()
    )
    mean, (low, high) = intervals.interquartile_mean(np.array([100, 1, 2, 3, 4, 5, 6, -50.0]))
    assert low < mean == 3.5 < high


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
def test_every_baseline_plays_every_id(env_id, untuned):
    report = evaluate(BASELINES, env_id, episodes=1 if env_id == IDS[1] else 2, episode_length=4)
    json.dumps(report.to_dict(), allow_nan=False)
    assert {name: score["knows"] for name, score in report.policies.items()} == {
        n: POLICIES[n].knows for n in BASELINES
    }
    assert report.policies["optimum"]["vs_nash"] > 1 > report.policies["max-power"]["vs_nash"]
    assert ("Mbit/J" in report.details()) == (env_id == "D2DUrban-v1")
    if env_id == "D2DUrban-v1":
        assert report.nash["d2d_ee_mbit_per_j"] == pytest.approx(0.18 * report.nash["d2d_ee"])


def test_the_threshold_is_scored():
    scores = evaluate(["optimum", "nash"], episodes=20, max_interference_w=2e-8).policies
    assert scores["optimum"]["interference_met"] == 1 > scores["nash"]["interference_met"]


def test_a_cell_without_signal_is_reported_not_refused():
    report = evaluate("dinkelbach", gains=np.zeros((3, 6, 6)))
    json.dumps(report.to_dict(), allow_nan=False)
    assert report.nash["d2d_qos"] == 0 and report.nash["vs_nash"] is None and "dinkelbach" in str(report)


def own_loop(env, act, gains):
    observation, sums = env.reset(options={"gains": gains})[0], []
    for _ in range(20):
        observation, _, _, _, info = env.step(act(observation))
        sums.append(info["ee"].sum())
    return np.mean(sums)


@pytest.mark.parametrize(
    ("algorithm", "level"), [(PPO, "local"), (A2C, "global"), (SAC, "neighbours"), (TD3, "local")]
)
def test_a_plain_sb3_model_scores_as_in_its_own_loop(tmp_path, algorithm, level):
    env, gains = gym.make(IDS[0], observation=level), sample_gains(CellConfig(), 3, 0)
    model = algorithm("MlpPolicy", env, seed=0, **({"buffer_size": 10} if algorithm in (SAC, TD3) else {}))
    model.save(tmp_path / "model.zip")
    expected = np.mean(
        [own_loop(env, lambda seen: model.predict(seen, deterministic=True)[0], g) for g in gains]
    )
    report = evaluate([model, tmp_path / "model.zip"], gains=gains)
    assert [score["sum_ee"] for score in report.policies.values()] == pytest.approx([expected] * 2, rel=1e-5)
    with pytest.raises(InputError, match="set num_d2d"):
        evaluate(model, num_d2d=4)


def test_functions_and_shared_models():
    joint, rows = make_policy("se", gym.make(IDS[0])), make_policy("se", SharedPolicyVecEnv())
    model = PPO("MlpPolicy", SharedPolicyVecEnv(observation="neighbours"))
    policies = {
        "se": "se",
        "bound": joint,
        "function": lambda observation: joint.predict(observation)[0],
        "rows": d2d_gym.per_ue(lambda observations: rows.predict(observations)[0]),
        "model": model,
        "marked": d2d_gym.per_ue(lambda seen: model.predict(seen, deterministic=True)[0], "neighbours"),
    }
    scores = evaluate(policies, episodes=3).policies
    assert len({scores[name]["sum_ee"] for name in ("se", "bound", "function", "rows")}) == 1
    assert without_timing(scores["model"]) == without_timing(scores["marked"]) | {"knows_checked": True}


def test_a_function_with_a_memory_sees_whole_episodes():
    seen = []
    evaluate(lambda observation: seen.append(observation[3]) or np.zeros(18), episodes=3, episode_length=4)
    assert len(set(seen)) == 3 and not np.ptp(np.reshape(seen, (3, 4)), axis=1).any()


@pytest.mark.parametrize("name", ["dinkelbach", "nash", "learned-global", NEIGHBOURS_PPO])
def test_make_policy_gives_one_answer_in_every_view(name):
    level = {"observation": "global"}
    joint, solo = gym.make(IDS[0], **level), gym.make(SOLO, agent="cellular_1", **level)
    expected = joint.unwrapped.decode_action(make_policy(name, joint).predict(joint.reset(seed=3)[0])[0])
    assert (
        solo.unwrapped.decode_action(make_policy(name, solo).predict(solo.reset(seed=3)[0])[0])[1, 5]
        == expected[1, 5]
    )
    parallel, batched = d2d_gym.parallel_env(**level), gym.make_vec(IDS[0], 2, **level)
    shared, dummy = SharedPolicyVecEnv(2, **level), make_vec_env(IDS[0], 2, seed=3, env_kwargs=level)
    shared.seed(3)
    for env, view, seen in (
        (parallel, parallel, parallel.reset(seed=3)[0]),
        (batched, batched, batched.reset(seed=3)[0]),
        (shared, shared, shared.reset()),
        (dummy, batched, dummy.reset()),
    ):
        found = view.decode_action(make_policy(name, env).predict(seen)[0])
        np.testing.assert_allclose(found.reshape(-1, 3, 6)[0], expected, rtol=1e-5)


def test_sb3s_evaluate_policy_takes_a_baseline():
    returns = {}
    for name in ("nash", "dinkelbach", "random"):
        env = Monitor(gym.make(IDS[0]))
        env.reset(seed=0)
        returns[name] = evaluate_policy(make_policy(name, env), env)[0]
    assert (
        returns["nash"] == pytest.approx(returns["dinkelbach"], rel=0.02)
        and returns["nash"] > 3 * returns["random"]
    )


def test_a_recorded_sequence_is_cut_into_episodes():
    gains = sample_gains(CellConfig(), 8, 0)
    replayed = evaluate("nash", gains=gains, replay=True, episode_length=4)
    assert replayed.nash["sum_ee"] == pytest.approx(evaluate("nash", gains=gains).nash["sum_ee"])
    with pytest.raises(InputError, match="episode_length=8"):
        evaluate("nash", gains=gains, replay=True)


def test_a_users_text_stays_text(tmp_path):
    report = evaluate({"=1+1": "se", r"_$\x$|<b>": "random"}, episodes=2)
    report.to_csv(tmp_path / "scores.csv")
    report.plot(tmp_path)
    assert "'=1+1" in [
        row["policy"] for row in csv.DictReader((tmp_path / "scores.csv").read_text().splitlines())
    ]
    assert markup.markdown([["a|<b>_"]]).startswith(r"| a\|\<b\>\_ |")
    assert r"5\% a\_b \textbackslash{}input" in markup.latex([[r"5% a_b \input"]])


def test_an_env_can_stand_for_its_settings():
    settings = {"num_d2d": 2, "reward": "se"}
    by_env = evaluate("se", gym.make("D2DUrban-v1", **settings), episodes=2)
    assert by_env.setup == evaluate("se", "D2DUrban-v1", episodes=2, **settings).setup
    assert by_env.setup["changed"] == ["num_d2d", "reward"]
