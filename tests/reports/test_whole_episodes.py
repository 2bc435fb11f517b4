"""Every key of a report, against a loop over whole episodes that is written by hand."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import GAUSSIAN, IDS, VEHICLES, RandomDynamics, paper_model
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import d2d_gym
from d2d_gym import evaluate, from_gains, own_loop
from d2d_gym.scoring.keys import KEYS

EPISODES = 3
PRICES = {"sum_ee": 300, "sum_rate": 10, "fair": 3}
SCALES = {"sum_ee": 0.01, "sum_rate": 0.3, "fair": 1}


def terms_by_hand(objective, rate, ee, min_rate, heard_w, threshold_w):
    """Return each UE's term of the score, and whether it missed its QoS."""
    lacks = np.where(rate >= min_rate * 0.999, 0, 1 - rate / np.maximum(min_rate, 1e-30))
    is_over = heard_w > threshold_w * 1.001
    lacks = np.maximum(lacks, np.where(is_over, 1 - threshold_w / np.maximum(heard_w, 1e-30), 0))
    utility = {"sum_ee": ee, "sum_rate": rate, "fair": np.log1p(ee)}[objective]
    return np.where(lacks > 0, -PRICES[objective] * (1 + lacks), utility), lacks > 0


class HandLoop:
    """Plays a policy in an env, and works out each step from the gains and the powers alone."""

    def __init__(self, settings, seed=None):
        self.env = gym.make(IDS[0], **settings)
        self.seed = seed
        self.dynamics = settings.get("dynamics")
        self.objective = settings["objective"]
        self.episodes = {}

    def __call__(self):
        env = self.env
        config = env.unwrapped.config
        nash = d2d_gym.make_policy("nash", env)
        rng = np.random.default_rng([self.seed or 0, len(self.episodes)])
        observation, _ = env.reset()
        state = env.unwrapped._game.state.user_arrays().get("state")
        steps = []
        for _ in range(env.unwrapped.episode_length):
            terms = {} if state is None else self.dynamics.terms(state.reshape(1, -1, 3), config)
            weight = terms.get("weight", np.ones((1, config.num_ues)))[0]
            min_rate = terms.get("min_rate", config.min_rates[None])[0] * (weight > 0)
            gains = env.unwrapped.gains
            action = rng.uniform(-1.3, 1, env.action_space.shape)
            observation, *_, info = env.step(nash.predict(observation)[0] if self.seed is None else action)
            steps.append(self._step(config, gains, info["powers"], min_rate, weight))
            state = info.get("state")
        self.episodes[len(self.episodes)] = steps

    def _step(self, config, gains, powers, min_rate, weight):
        pairs = config.num_d2d
        rate, ee = paper_model(config, gains, powers)
        heard_w = np.r_[np.zeros(pairs), (powers[:, :-1] * gains[:, :-1, -1]).sum(axis=1)]
        threshold_w = np.r_[[1e99] * pairs, [config.max_interference_w or 1e99] * config.num_cellular]
        sent_w = np.r_[powers[:, :-1].sum(axis=0), powers[:, -1]]
        consumed_w = sent_w / 0.35 + 0.01 * (1 + (np.arange(config.num_ues) < pairs))
        term, missed = terms_by_hand(self.objective, rate, ee, min_rate, heard_w, threshold_w)
        found = {"rate": rate, "ee": ee, "consumed_w": consumed_w, "term": weight * term, "missed": missed}
        found["sent_w"] = sent_w
        found |= {"has_qos": (min_rate > 0) | (threshold_w < 1e99), "kept": heard_w <= threshold_w * 1.001}
        return {name: values * (weight > 0) for name, values in found.items()} | {"present": weight > 0}

    def arrays(self):
        """Return each quantity with the shape (episodes, steps, U)."""
        runs = list(self.episodes.values())
        return {name: np.array([[step[name] for step in run] for run in runs], float) for name in runs[0][0]}


def keys_by_hand(x, pairs, objective):
    steps = x["present"].sum(axis=1)
    seen = steps > 0
    rate, ee = (x[name].sum(axis=1) / np.maximum(steps, 1) for name in ("rate", "ee"))
    some = seen.any(axis=1)

    def share(part, whole, ues=slice(None)):
        total = x[whole][..., ues].sum()
        return x[part][..., ues].sum() / total if total else 0.0

    def total(name, ues=slice(None)):
        return x[name][..., ues].sum(axis=2).mean()

    d2d, cellular = slice(pairs), slice(pairs, None)
    squares = (ee**2).sum(axis=1) * seen.sum(axis=1)
    found = {
        "score": total("term"),
        "reward": SCALES[objective] * share("term", "present"),
        "missed": share("missed", "has_qos"),
        "starved": (seen & (rate < 0.01)).sum() / seen.sum(),
        "network_ee": (x["rate"].sum(axis=(1, 2))[some] / x["consumed_w"].sum(axis=(1, 2))[some]).mean(),
        "sum_ee": total("ee"),
        "sum_rate": total("rate"),
        "worst_rate": np.where(seen, rate, np.inf).min(axis=1)[some].mean(),
        "worst_ee": np.where(seen, ee, np.inf).min(axis=1)[some].mean(),
        "fairness": np.where(squares > 0, ee.sum(axis=1) ** 2 / np.maximum(squares, 1e-300), 1)[some].mean(),
        "interference_met": share("kept", "present", cellular),
    }
    for role, ues in {"d2d": d2d, "cellular": cellular}.items():
        found |= {
            f"{role}_ee": share("ee", "present", ues),
            f"{role}_qos": 1 - share("missed", "has_qos", ues),
            f"{role}_outage": share("missed", "has_qos", ues),
            f"{role}_power_w": share("sent_w", "present", ues),
            f"{role}_sum_rate": total("rate", ues),
        }
    return found, np.where(seen, ee, np.nan)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no effect")
@given(
    st.fixed_dictionaries(
        {
            "objective": st.sampled_from(list(PRICES)),
            "episode_length": st.sampled_from([3, 6]),
            "min_rate_d2d": st.sampled_from([0, 2, [0, 6, 0, 0.5, 3]]),
            "min_rate_cellular": st.sampled_from([0, 0.1]),
            "max_interference_w": st.sampled_from([None, 1e-8]),
            "fixed_cellular": st.booleans(),
            "fading_correlation": st.sampled_from([None, 0.5]),
            "bandwidth_hz": st.just(2e5),
        }
    ),
    st.sampled_from([(), ("weight",), ("min_rate", "weight")]),
    st.integers(0, 99),
)
def test_every_key_is_that_of_a_hand_loop_over_whole_episodes(settings, terms, seed):
    # The state must not follow the moves, or the reference would meet other UEs.
    settings = settings | ({"dynamics": Unmoved(seed, terms)} if terms else {})
    loops = {"own": HandLoop(settings, seed), "reference": HandLoop(settings)}
    policies = {name: own_loop(loop.env, loop) for name, loop in loops.items()}
    row = evaluate(policies, episodes=EPISODES, **settings).policies["own"]
    (own, ee), (nash, nash_ee) = (
        keys_by_hand(each.arrays(), 5, settings["objective"]) for each in loops.values()
    )
    if settings["max_interference_w"] is None:
        del own["interference_met"]
    ratios = {"vs_nash": "sum_ee", "d2d_vs_nash": "d2d_ee", "cellular_vs_nash": "cellular_ee"}
    own |= {key: own[name] / nash[name] for key, name in ratios.items()}
    own |= {f"{name}_mbit_per_j": 0.2 * own[name] for name in (*ratios.values(), "network_ee")}
    own |= {f"{role}throughput_mbit_per_s": 0.2 * own[f"{role}sum_rate"] for role in ("", "d2d_")}
    if nash["score"] > 0:
        own["score_vs_nash"] = own["score"] / nash["score"]
    relative = (ee / nash_ee).clip(1e-4, 1e4)
    own["fair_vs_nash"] = np.exp(np.nanmean(np.log(relative), axis=1).mean())
    own["worse_off"] = ((relative < 0.99).sum(axis=1) / np.isfinite(relative).sum(axis=1)).mean()
    checked_below = {"exploitability", "d2d_exploitability", "cellular_exploitability", "decision_time_s"}
    assert own.keys() == {key for key in row.keys() & KEYS.keys() if row[key] is not None} - checked_below
    assert {key: row[key] for key in own} == pytest.approx(own, rel=1e-6, abs=1e-9)
    is_served = all(own[key] >= nash[key] - 0.01 - 1e-9 for key in ("d2d_qos", "cellular_qos"))
    assert row["qualified"] == (is_served and own.get("interference_met", 1) >= 0.99)


class Unmoved(RandomDynamics):
    def advance(self, state, move, config, draws):
        return draws.uniform(3)


@pytest.mark.parametrize("objective", PRICES)
def test_exploitability_is_what_a_search_gains_in_the_last_step(objective):
    config = d2d_gym.CellConfig(num_d2d=2, num_cellular=1)
    gains = d2d_gym.sample_gains(config, 1, seed=4)[0]
    last_w = np.array([[0.02, 0.003, 0.1]])
    answers = iter([10 * last_w / 11, last_w / 9, last_w])
    rule = from_gains(lambda gains, config: next(answers))
    row = evaluate({"own": rule}, gains=gains[None], episode_length=3, objective=objective).policies["own"]

    def term(ue, power_w):
        powers_w = np.where(np.arange(3) == ue, power_w, last_w)
        return terms_by_hand(objective, *paper_model(config, gains, powers_w), config.min_rates, 0, 1)[0][ue]

    def best(ue):
        grid_w = np.geomspace(1e-6, 0.2, 200)
        near = np.argmax([term(ue, power_w) for power_w in grid_w])
        bounds = grid_w[max(near - 1, 0)], grid_w[min(near + 1, 199)]
        found = minimize_scalar(lambda x: -term(ue, x), bounds=bounds, options={"xatol": 1e-12})
        return -found.fun

    regrets = SCALES[objective] * np.array([best(ue) - term(ue, last_w[0, ue]) for ue in range(3)])
    found = [row[f"{prefix}exploitability"] for prefix in ("", "d2d_", "cellular_")]
    assert found == pytest.approx([regrets.mean(), regrets[:2].mean(), regrets[2]], rel=2e-3)


def test_cellular_ues_that_are_silent_for_half_an_episode_do_not_qualify():
    class LateStart:
        def reset(self):
            self.step = 0

        def __call__(self, gains, config):
            self.step += 1
            return d2d_gym.baselines.solve_nash(config, gains).powers * np.r_[np.ones(5), self.step > 10]

    report = evaluate({"late": from_gains(LateStart())}, episodes=5)
    assert report.policies["late"]["cellular_qos"] == pytest.approx(report.nash["cellular_qos"] / 2)
    assert not report.policies["late"]["qualified"]


def test_under_traffic_a_fixed_ue_with_a_qos_counts_among_the_missed():
    free, bound = (
        evaluate("sticky", VEHICLES, episodes=4, min_rate_cellular=rate).policies["sticky"]
        for rate in (0, 99)
    )
    assert bound["cellular_qos"] == 0 and bound["missed"] == pytest.approx((free["missed"] + 1) / 2)


@pytest.mark.parametrize(
    "settings", [{}, {"action": "discrete"}, {"objective": "log_rate", "average": "episode"}]
)
def test_full_power_is_the_equilibrium_of_a_game_of_rates_on_one_channel(settings):
    report = evaluate("max-power", GAUSSIAN, episodes=10, **settings)
    assert report.policies["max-power"]["score"] == pytest.approx(report.nash["score"], rel=1e-6)


def test_there_is_no_ratio_where_a_ue_has_no_utility_of_its_own():
    report = evaluate("sticky", VEHICLES, episodes=3)
    assert report.nash["score"] > 0 and report.policies["sticky"]["score_vs_nash"] is None
