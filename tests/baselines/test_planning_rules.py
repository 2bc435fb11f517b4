"""The rules that look past the present step, beside those that do not."""

import numpy as np
import pytest
from helpers import HARVEST, LONG_RUN

from d2d_gym import InputError, evaluate
from d2d_gym.baselines.dual_rules import DualWmmse
from d2d_gym.catalog.loading import load_policy
from d2d_gym.game.settings import resolve
from d2d_gym.tuning import tuner

AD_HOC = "D2DAdHoc-v1"
LOG_RATE = {"objective": "log_rate", "average": "episode"}
# An independent model's weights, as our settings, and its score, mean rate and share of links that miss.
WEIGHTS = {
    "1 + m": ({"boost": 1e9, "exponent": 0, "most_dual": 1e9}, 33.8, 3.491, 0.052),
    "1 + 2.5 r min(1 + m, 8)": ({"reserve": 0, "most_owed": 1e9}, 39.4, 3.528, 0.021),
}


@pytest.mark.slow
@pytest.mark.parametrize("weights", WEIGHTS)
def test_untuned_dual_weights_score_as_in_an_independent_model(weights):
    settings, score, rate, missed = WEIGHTS[weights]
    played = evaluate({"own": DualWmmse(resolve(LONG_RUN), settings)}, LONG_RUN, episodes=300).episodes
    for key, theirs, error in ("score", score, 0.2), ("sum_rate", 12 * rate, 0.13), ("missed", missed, 0.002):
        ours = played["own"][key]
        assert abs(ours.mean() - theirs) < 3 * np.hypot(ours.std() / len(ours) ** 0.5, error)


@pytest.mark.slow
def test_a_price_that_follows_the_charge_beats_a_constant_one():
    report = evaluate(["lyapunov", "price-local"], HARVEST, episodes=200)
    assert report.compare("lyapunov", "price-local", "score").ratio > 1.08


@pytest.mark.slow
def test_the_dual_rules_pay_what_is_owed():
    scores = evaluate(["dual-wmmse", "dual-local", "price-local"], LONG_RUN, episodes=200).policies
    assert scores["dual-wmmse"]["score_ci"][0] > 39.4
    assert scores["dual-local"]["score_ci"][0] > scores["price-local"]["score_ci"][1]
    assert scores["dual-local"]["missed"] < 0.02 < scores["price-local"]["missed"]


@pytest.mark.slow
def test_under_log_rate_the_dual_weights_starve_almost_nobody():
    scores = evaluate(["dual-wmmse", "wmmse"], AD_HOC, episodes=20, **LOG_RATE).policies
    assert scores["dual-wmmse"]["starved"] < 0.01 and scores["wmmse"]["starved"] > 0.2


@pytest.mark.parametrize(
    ("name", "env_id", "settings"),
    [("lyapunov", HARVEST, {})]
    + [
        (name, *game)
        for name in ("dual-wmmse", "dual-local")
        for game in ((LONG_RUN, {}), (LONG_RUN, LOG_RATE), (AD_HOC, LOG_RATE))
    ],
)
def test_our_ids_need_no_search(name, env_id, settings, monkeypatch):
    monkeypatch.setattr(tuner, "_searched", None)
    assert load_policy(name, resolve(env_id, **settings)).note == ""


@pytest.mark.parametrize(
    ("name", "fix"), [("lyapunov", "battery_j"), ("dual-wmmse", "average="), ("dual-local", "average=")]
)
def test_without_the_state_that_it_reads_a_rule_is_refused(name, fix):
    with pytest.raises(InputError, match=fix):
        evaluate(name, episodes=2)


@pytest.mark.parametrize("name", ["dual-wmmse", "dual-local"])
def test_the_dual_variables_do_not_pass_from_one_episode_to_another(name):
    policy = load_policy(name, resolve(LONG_RUN))
    few, more = (evaluate({name: policy}, LONG_RUN, episodes=count).episodes[name] for count in (3, 5))
    again = evaluate({name: policy}, LONG_RUN, episodes=5).episodes[name]
    assert few["score"] == pytest.approx(more["score"][:3]) and again["score"] == pytest.approx(more["score"])
