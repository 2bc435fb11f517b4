"""Utility and QoS on an episode's means, against those means taken by hand."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, LONG_RUN, TRAFFIC, VIEWS, RandomDynamics, sent_w
from hypothesis import given
from hypothesis import strategies as st

import d2d_gym
from d2d_gym import Dynamics, InputError, evaluate, own_loop

# The utility of a mean rate and a mean consumed power, the price of a miss and the scale of the reward.
OBJECTIVES = {
    "sum_ee": (lambda rate, consumed_w: rate / consumed_w, 300, 0.01),
    "sum_rate": (lambda rate, consumed_w: rate, 10, 0.3),
    "fair": (lambda rate, consumed_w: np.log1p(rate / consumed_w), 3, 1),
    "log_rate": (lambda rate, consumed_w: np.log(0.01 + rate), 10, 1),
}
MIN_RATES = np.r_[[3.0] * 5, [0.3] * 3]
CELL = {"average": "episode", "episode_length": 6, "min_rate_d2d": 3, "min_rate_cellular": 0.3}


def terms(objective, rate, consumed_w, min_rate=MIN_RATES):
    utility, price, _ = OBJECTIVES[objective]
    return np.where(rate >= 0.999 * min_rate, utility(rate, consumed_w), -price * (2 - rate / min_rate))


def consumed(info):
    return sent_w(info["powers"]) / 0.35 + np.r_[[0.02] * 5, [0.01] * 3]


@given(st.sampled_from(list(OBJECTIVES)), st.booleans(), st.integers(0, 10**6))
def test_each_step_pays_the_change_in_the_term_on_the_totals_so_far(objective, has_battery, seed):
    env = gym.make(IDS[2], objective=objective, battery_j=0.01 if has_battery else None, **CELL)
    env.action_space.seed(seed)
    env.reset(seed=seed)
    rate, consumed_w, paid = np.zeros((3, 8))
    for step in range(6):
        observation, *_, info = env.step(env.action_space.sample())
        rate += info["rate"] / 6
        consumed_w += (info["energy_j"] / 0.01 if has_battery else consumed(info)) / 6
        paid += info["rewards"] / 6 / OBJECTIVES[objective][2]
        np.testing.assert_allclose(paid, terms(objective, rate, consumed_w + 1e-300), atol=1e-9)
        assert (
            np.allclose(info["rate_so_far"], rate) and (info["qos_met"] == (rate >= 0.999 * MIN_RATES)).all()
        )
        if not has_battery:
            shown = 4.0 ** observation.reshape(8, -1)[:, 19:].astype(float) - 1
            energy = [100 * consumed_w / (0.2 / 0.35 + np.r_[[0.02] * 5, [0.01] * 3])]
            expected = [rate, np.full(8, 5 - step), *(energy if objective in ("sum_ee", "fair") else ())]
            np.testing.assert_allclose(shown.T, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_report_follows_the_means(objective):
    kept = []
    metrics = {"kept": lambda episode: kept.append(episode) or 0}
    report = evaluate("random", IDS[2], objective=objective, episodes=10, metrics=metrics, **CELL)
    rate, consumed_w = (
        np.array([getattr(each, name).mean(axis=0) for each in kept[10:]])
        for name in ("rate", "consumed_power_w")
    )
    row, is_met = report.policies["random"], rate >= 0.999 * MIN_RATES
    np.testing.assert_allclose(
        report.episodes["random"]["score"], terms(objective, rate, consumed_w).sum(axis=1)
    )
    expected = [
        1 - is_met.mean(),
        is_met[:, 5:].mean(),
        (rate / consumed_w).sum(axis=1).mean(),
        (rate < 0.01).mean(),
    ]
    assert [row[key] for key in ("missed", "cellular_qos", "sum_ee", "starved")] == pytest.approx(expected)
    assert 0 < row["missed"] < 1 and row["exploitability"] is None and (kept[-1].qos_met == is_met[-1]).all()


def test_taking_turns_meets_the_qos_that_it_misses_step_by_step():
    def in_turn(rows):
        step = np.rint(4.0 ** rows[:, -1:] - 1)
        return np.where(step % 12 == np.arange(len(rows))[:, None] % 12, 1.0, -1.0)

    cell = {"min_rate_d2d": 0.1, "episodes": 5, "episode_length": 24}
    row = evaluate({"turns": d2d_gym.per_ue(in_turn)}, LONG_RUN, **cell).policies["turns"]
    assert row["missed"] == row["starved"] == 0 and row["score"] == pytest.approx(row["sum_rate"])


@pytest.mark.parametrize("view", [view for view in VIEWS if view != "solo"])
def test_the_score_is_a_hand_loops_return_on_every_view(view):
    env, totals = VIEWS[view](None, scenario=LONG_RUN, episode_length=8), []

    def play():
        total, seen = 0.0, env.reset()
        seen = seen if view in ("aec", "shared") else seen[0]
        for _ in range(8):
            if view == "aec":
                for _ in range(12):
                    env.step(np.tanh(env.last()[0][3:4]))
                total += sum(env.rewards.values())
            elif view == "parallel":
                seen, rewards, *_ = env.step({name: np.tanh(row[3:4]) for name, row in seen.items()})
                total += sum(rewards.values())
            else:
                seen, reward, *_ = env.step(np.tanh(seen[..., 3::11]))
                total += reward.reshape(2, 12).sum(axis=1) if view == "shared" else 12 * reward
        totals.extend(np.ravel(total))

    scores = evaluate({"loop": own_loop(env, play)}, episodes=4).episodes["loop"]["score"]
    np.testing.assert_allclose(scores, np.array(totals) / 8 / 0.3, rtol=1e-4)


@given(st.sampled_from(list(OBJECTIVES)), st.integers(0, 10**6))
def test_harm_and_team_build_on_that_term(objective, seed):
    def second_rewards(reward, silent=None):
        env = gym.make(IDS[0], objective=objective, reward=reward, **CELL)
        env.reset(seed=seed)
        first, second = np.random.default_rng(seed).uniform(0, 0.8, (2, 3, 6))
        second[:, :5] = np.where(np.arange(5) == silent, -1, second[:, :5])
        return [env.step(action.ravel())[4]["rewards"] for action in (first, second)][1]

    plain, ue = second_rewards("ee"), seed % 5
    gained = np.delete(second_rewards("ee", ue) - plain, ue).sum()
    assert second_rewards("harm")[ue] == pytest.approx(plain[ue] - gained, abs=1e-6)
    assert second_rewards("team") == pytest.approx(plain.mean())


class Drawn(Dynamics):
    def start(self, config, draws):
        return draws.uniform(2)

    def terms(self, state, config):
        return {"weight": state[..., 0].round(), "min_rate": state[..., 1]}


def test_weights_and_targets_may_differ_between_episodes():
    metrics = {"paid": lambda episode: episode.info["rewards"].mean(axis=0).sum() / 0.3}
    found = evaluate("max-power", LONG_RUN, dynamics=Drawn(), episodes=4, metrics=metrics).episodes[
        "max-power"
    ]
    np.testing.assert_allclose(found["score"], found["paid"])
    env = gym.make_vec(LONG_RUN, 2, dynamics=Drawn(), episode_length=2)
    env.reset(seed=0)
    env.step(np.zeros((2, 12)))
    env.reset(options={"reset_mask": np.array([True, False])})
    assert sum(env.step(np.zeros((2, 12)))[3].sum() for _ in range(6)) == 4


@pytest.mark.parametrize("name", ["weight", "min_rate"])
def test_they_may_not_change_within_one(name):
    with pytest.raises(InputError, match=f"constant {name}, but the dynamics changed"):
        evaluate("max-power", LONG_RUN, dynamics=RandomDynamics(names=[name]), episodes=2)
    assert evaluate("se", LONG_RUN, dynamics=RandomDynamics(names=["max_power_w"]), episodes=2).policies


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (IDS[0], {"objective": "log_rate"}, 'add average="episode"'),
        (TRAFFIC, {"average": "episode"}, "by packet deadlines"),
        (IDS[0], {"average": "episodes"}, "Did you mean 'episode'"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused(env_id, settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id, **settings)


def test_the_loss_has_two_slopes():
    layout = d2d_gym.Layout([(0, 0), (0, 500)], [(10, 0), (0, 200)])
    env = gym.make(LONG_RUN, layout=layout, cell_radius_m=500, shadowing_db=0, fading="none").unwrapped
    env.reset(seed=0)
    assert -10 * np.log10(env.gains[0, 0]) == pytest.approx([59, 79 + 40 * np.log10(2)])


@pytest.mark.slow
def test_the_figures_of_an_independent_model_hold():
    report = evaluate(["max-power", "wmmse"], LONG_RUN, episodes=300)
    figures = {"max-power": (-24.5, 0.6, 2.365, 0.276), "wmmse": (-8.6, 0.5, 3.727, 0.259)}
    for name, (score, error, rate, missed) in figures.items():
        for key, theirs, spread in (
            ("score", score, error),
            ("sum_rate", 12 * rate, 0.13),
            ("missed", missed, 0.003),
        ):
            ours = report.episodes[name][key]
            assert abs(ours.mean() - theirs) < 3 * np.hypot(ours.std() / len(ours) ** 0.5, spread)


def test_the_text_shows_what_is_owed():
    env = gym.make(LONG_RUN, render_mode="ansi")
    env.reset(seed=0)
    assert env.render().count("0.750 owed") == 12


def test_starved_counts_ues_by_their_mean_rate_and_yields_to_a_users_metric():
    policies = {"half": lambda seen: np.tile([0.5, 0.5, 0.5, -1, -1, 1], 3), "all": "dinkelbach"}
    report = evaluate(policies, episodes=20, rank_by="starved")
    rates = report.per_ue("half").rate
    assert report.policies["half"]["starved"] == pytest.approx((rates < 0.01).mean()) and list(
        report.policies
    ) == ["all", "half"]
    assert report.policies["all"]["starved_ci"][0] >= 0 and "starved" in str(report)


def test_the_se_reward_pays_for_the_mean_rate_under_any_objective():
    def rewards(**settings):
        env = gym.make("D2DUnderlay-v0", average="episode", reward_scale=0.3, qos_penalty=3, **settings)
        env.reset(seed=0)
        return [env.step(np.full(18, 0.5))[1] for _ in range(20)]

    assert rewards(reward="se") == pytest.approx(rewards(objective="sum_rate"))
