"""Intervals cover the truth, or the report says why they may not."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS

from d2d_gym import CellConfig, evaluate, sample_gains
from d2d_gym.scoring.coverage import is_doubtful
from d2d_gym.scoring.intervals import mean_interval, paired_share_ratio


def test_a_ratio_of_shares_is_covered_at_20_episodes():
    report = evaluate(["price-local", "nash"], episodes=4000)
    priced, nash = (report.episodes[name]["cellular_qos"] for name in ("price-local", "nash"))
    chosen = np.random.default_rng(0).integers(4000, size=(500, 20))
    low, high = np.array([paired_share_ratio(priced[some], nash[some])[1] for some in chosen]).T
    assert (high > low).all() and np.mean(
        (low <= priced.mean() / nash.mean()) & (priced.mean() / nash.mean() <= high)
    ) >= 0.9
    low, high = report.compare("price-local", "nash", "cellular_qos").ci
    assert low < priced.mean() / nash.mean() < high < low + 0.01


@pytest.mark.parametrize("size", [10, 100, 1000])
@pytest.mark.parametrize("spread", [0.1, 1, 2])
def test_a_mean_is_covered_or_in_doubt(size, spread):
    samples, truth = np.random.default_rng(0).lognormal(0, spread, (400, size)), np.exp(spread**2 / 2)
    covered = np.array([low <= truth <= high for low, high in map(mean_interval, samples)])
    doubted = np.array([*map(is_doubtful, samples)])
    assert (covered | doubted).mean() >= 0.9
    assert not doubted.any() if (size, spread) == (1000, 0.1) else size > 10 or doubted.all()


def test_the_report_names_the_intervals_in_doubt():
    few, many = (evaluate("dinkelbach", episodes=episodes) for episodes in (20, 1000))
    assert "score" in few.policies["dinkelbach"]["doubtful_intervals"].split() and "under 90%" in str(few)
    assert not {"score", "sum_ee"} & set(many.policies["dinkelbach"]["doubtful_intervals"].split())


def test_episodes_that_are_alike_get_a_note():
    one = gym.make(IDS[0])
    one.reset(seed=0)
    config = CellConfig(layout=one.unwrapped.layout)
    env, slow = gym.make(IDS[0], config=config.replace(doppler_hz=1.0), episode_length=200), []
    env.reset(seed=0)
    for _ in range(200):
        slow.append(env.unwrapped.gains)
        env.step(np.zeros(18))

    def note(gains, **how):
        return evaluate("max-power", gains=np.array(gains), **how).policies["max-power"]["note"]

    assert "cut from one sequence" in note(slow, replay=True)
    assert "consecutive drops are correlated" in note(slow)
    assert (
        note(sample_gains(config, 200))
        == note(sample_gains(CellConfig(), 200))
        == note(slow[:20], replay=True)
        == ""
    )


@pytest.mark.slow
def test_a_verdict_that_changes_with_the_seed_is_too_close_to_call():
    names = ["price-local", "random", "nash"]
    reports = [evaluate(names, "D2DUnderlayDiscrete-v0", episodes=100, seed=seed) for seed in range(10)]
    close, random, nash = ([each.policies[name] for each in reports] for name in names)
    assert {row["qualified"] for row in close} == {True, False}
    assert all(row["too_close_to_call"] for row in close)
    assert not any(row["too_close_to_call"] for row in random + nash)
    assert "too close to call" in reports[0].details()
    assert len({tuple(each.policies) for each in reports}) == 1
