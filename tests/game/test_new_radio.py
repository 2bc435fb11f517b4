"""5G NR's link layer, against a worked trace, an independent model and Sionna's figures."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import NEW_RADIO, TINY, TRAFFIC, RandomControls
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import d2d_gym
from d2d_gym import InputError, differentiable, evaluate, own_loop, with_controls
from d2d_gym.game import harq
from d2d_gym.game.parts import link_model_of
from d2d_gym.game.settings import resolve
from d2d_gym.radio import draws
from d2d_gym.radio.mcs import mcs_table

SMALL = {"num_d2d": 2, "num_cellular": 2, "episode_length": 12}
BITS = np.array([
    135, 176, 217, 282, 346, 426, 505, 591, 677, 763, 765, 850, 976, 1102, 1244, 1386, 1480, 1478, 1572, 1744,
    1913, 2079, 2247, 2426, 2605, 2774, 2946, 3071, 3199,
])  # fmt: skip
THRESHOLDS_DB = [
    -6.16, -4.96, -3.99, -2.73, -1.71, -0.62, 0.32, 1.22, 2.05, 2.81, 3.19, 3.90, 4.87, 5.78, 6.75, 7.68,
    8.27, 8.99, 9.57, 10.60, 11.59, 12.54, 13.48, 14.48, 15.46, 16.38, 17.30, 17.97, 18.66,
]  # fmt: skip
# Sionna 2.2's lowest SINR with at most 10% errors, for MCS 3 to 28 and blocks of 1,000 bits.
SIONNA_DB = [
    -2.9, -2.0, -1.0, 0.5, 0.8, 2.4, 2.8, 3.1, 4.2, 4.7, 6.0, 6.5, 7.8, 8.2, 9.1, 9.6, 10.4, 11.6, 12.6, 13.2,
    14.7, 15.3, 16.6, 17.3, 18.5, 19.3,
]  # fmt: skip


def linear(level_db):
    return 10 ** (np.asarray(level_db) / 10)


def error_of(mcs, sinr, n=576):
    s = sinr / linear(np.select([mcs < 10, mcs < 17], [0.72, 1.09], 1.82))
    spread = np.log2(np.e) * np.sqrt(n * (1 - (1 + s) ** -2.0))
    return norm.sf((n * np.log2(1 + s) - BITS[mcs] + np.log2(n) / 2) / spread)


def test_the_table_has_the_standards_blocks_and_thresholds_at_the_target():
    table = mcs_table(576, 0.1)
    assert np.array_equal(table["bits"], BITS)
    assert 10 * np.log10(table["threshold"]) == pytest.approx(THRESHOLDS_DB, abs=0.0051)
    assert error_of(np.arange(29), mcs_table(576, 0.003)["threshold"]) == pytest.approx(0.003)
    for symbols in (103, 144, 10**4, 10**9):
        for target in (1e-9, 0.1, 0.9):
            assert (np.diff(mcs_table(symbols, target)["threshold"]) >= 0).all()


def test_the_thresholds_are_within_half_a_db_of_sionnas():
    # The block lengths, not rounded, at which each MCS holds exactly 1,000 bits.
    symbols = 1000.000001 / (mcs_table(1024, 0.1)["bits"] / 1024)
    ours = [mcs_table(symbols[mcs], 0.1)["threshold"][mcs] for mcs in range(3, 29)]
    assert abs(10 * np.log10(ours) - SIONNA_DB).max() < 0.5


def test_the_worked_trace():
    layer = link_model_of(resolve(NEW_RADIO)).layer
    link = np.zeros(1, harq.LINK)[0]
    # The report, the back-off and the true SINR in dB. Then the MCS, bits, pending tries, G and the offset.
    trace = [
        ((-np.inf, 0, 5), (0, 135, 0, 0, 0)),
        ((10, 0, 7), (18, 0, 1, 5.012, 1)),
        ((10, 0, 7), (18, 1572, 0, 0, 1)),
        ((25, 0, 0), (28, 0, 1, 1, 2)),
        ((25, 0, 0), (28, 0, 2, 2, 2)),
        ((25, 0, 0), (28, 0, 3, 3, 2)),
        ((25, 0, 0), (28, 0, 0, 0, 2)),
        ((-15, 0, -8), (0, 0, 1, 0.158, 3)),
        ((15, 0, -8), (0, 135, 0, 0, 3)),
        ((15, 3, 12), (17, 1478, 0, 0, 2.889)),
    ]
    for step, ((report_db, back_off_db, sinr_db), expected) in enumerate(trace):
        if not link.tries:
            harq.begin_block(layer, link, linear(report_db), back_off_db, 0.5)
        bits = harq.try_block(layer, link, linear(sinr_db), step > 0)
        found = link.mcs, bits, link.tries, link.combined_sinr * (link.tries > 0), link.offset_db
        assert found == pytest.approx(expected, abs=5e-4), step


class HandModel:
    """The link layer of one drop, in arrays of shape (K, L)."""

    def __init__(self, rules, shape):
        self.rules, self.heard = rules, np.ones(shape)
        self.offset, self.gathered, self.luck = np.zeros((3, *shape))
        self.mcs, self.tries = np.zeros((2, *shape), int)

    def step(self, step, powers, known, sinr, heard, back_off_db, luck):
        is_genie = self.rules["link_adaptation"] == "genie"
        target, up_db = self.rules["target_bler"], self.rules["olla_step_db"]
        sends = powers > 0
        starts = sends & (self.tries == 0)
        report = powers * known / self.heard / linear(self.offset + back_off_db) * (step > 0)
        allows = error_of(np.arange(29), (sinr if is_genie else report)[..., None] + 1e-12) <= target
        self.mcs = np.where(starts, np.maximum(allows.sum(axis=-1) - 1, 0), self.mcs)
        self.luck = np.where(starts, luck, self.luck)
        self.gathered = self.gathered * ~starts + sinr
        self.tries += sends
        decoded = sends & (error_of(self.mcs, self.gathered + 1e-12) < self.luck)
        change = (
            np.where(decoded, -up_db * target / (1 - target), up_db) * starts * (step > 0 and not is_genie)
        )
        self.offset = np.clip(self.offset + change, -20, 20)
        self.tries[decoded | (self.tries == self.rules["harq_tries"])] = 0
        self.heard = heard
        return decoded * BITS[self.mcs], starts, starts & ~decoded


def by_ue(per_link):
    return np.r_[per_link[:, :-1].sum(axis=0), per_link[:, -1]]


LINK_RULES = st.fixed_dictionaries(
    {
        "link_adaptation": st.sampled_from(["agent", "olla", "genie"]),
        "harq_tries": st.integers(1, 5),
        "target_bler": st.sampled_from([0.01, 0.1, 0.4]),
        "olla_step_db": st.sampled_from([0.25, 1, 9]),
    }
).map(lambda rules: rules | ({"olla_step_db": 1} if rules["link_adaptation"] == "genie" else {}))


@settings(max_examples=20)
@given(LINK_RULES, st.integers(0, 1000))
def test_every_step_follows_a_model_written_by_hand_and_every_try_pays_its_energy(rules, seed):
    seen = []

    def observation(known):
        seen.append(known)
        return known.rate[..., None]

    env = gym.make(
        NEW_RADIO, observation=observation, reward_scale=1, qos_penalty=300, **SMALL, **rules
    ).unwrapped
    env.reset(seed=seed)
    rng = np.random.default_rng(seed)
    key = draws.stream_keys(seed, draws.TRAINING, 0, 1)
    model = HandModel(rules, (2, 3))
    returns, all_bits, energy_j = 0, 0, 0
    for step in range(12):
        powers = 10 ** rng.uniform(-5, -1.1, (2, 3)) * (rng.random((2, 3)) < 0.7)
        controls = rng.uniform(-0.5, 0.5, (4, 2)).astype(np.float32) * (rules["link_adaptation"] == "agent")
        gains, known = env.gains, seen[-1].gains[0].diagonal(axis1=1, axis2=2)
        info = env.step(env.encode_powers(powers, controls if rules["link_adaptation"] == "agent" else None))[
            4
        ]
        received = info["powers"][..., None] * gains
        signal = received.diagonal(axis1=1, axis2=2)
        heard = (received * (1 - np.eye(3))).sum(axis=1) + env.config.noise_power_w
        back_off_db = 20 * np.c_[controls[:2].T, controls[2:].diagonal()].astype(float)
        luck = draws.uniform(key, draws.DECODING, step, (2, 3))[0]
        bits, first, failed = model.step(
            step, info["powers"], known, signal / heard, heard, back_off_db, luck
        )
        assert info["rate"] * 720 == pytest.approx(by_ue(bits))
        assert np.array_equal(info["first_tries"], by_ue(first))
        assert info["bler"] * by_ue(first) == pytest.approx(by_ue(failed))
        assert seen[-1].offset_db[0] == pytest.approx(model.offset)
        assert np.array_equal(seen[-1].tries[0], model.tries)
        assert seen[-1].combined_sinr[0] == pytest.approx(model.gathered * (model.tries > 0))
        all_bits += by_ue(bits)
        energy_j += 1e-3 * (by_ue(info["powers"]) / 0.35 + [0.02, 0.02, 0.01, 0.01])
        returns += info["rewards"].sum()
    reached = all_bits / 720 / 12 / env.config.min_rates
    terms = np.where(reached >= 0.999, all_bits / 720e3 / energy_j, -300 * (2 - reached))
    assert returns / 12 == pytest.approx(terms.sum())


def test_the_observation_has_each_links_state_and_the_last_back_off():
    seen = []
    cell = {"num_d2d": 2, "num_cellular": 2}
    plain = gym.make(NEW_RADIO, **cell)
    told = gym.make(NEW_RADIO, observation=lambda known: seen.append(known) or known.rate[..., None], **cell)
    for env in (told, plain):
        env.reset(seed=0)
        env.action_space.seed(0)
        features = [env.step(action := env.action_space.sample())[0] for _ in range(9)][-1].reshape(4, -1)
    known = seen[-1]
    pending = known.tries > 0
    in_db = [
        10 * np.log10(np.where(pending, each, 1)) for each in (known.threshold_sinr, known.combined_sinr)
    ]
    blocks = known.offset_db / 20, known.tries / 4, in_db[0] / 20, in_db[1] / 20
    assert pending.any() and features.shape == (4, 14 + 8 + 3 + 2)
    assert features[:2, 14:22] == pytest.approx(np.hstack([each[0, :, :2].T for each in blocks]), abs=1e-5)
    assert np.array_equal(features[:, -2:].ravel(), action[6:])


@settings(max_examples=10)
@given(LINK_RULES, st.sampled_from(["periodic", "poisson"]), st.integers(0, 1000))
def test_under_traffic_the_bits_balance_and_none_is_delivered_twice(rules, traffic, seed):
    packets = {"packet_d2d_bits": 3000, "packet_cellular_bits": 400, "packet_interval_s": 0.02}
    packets |= {"max_delay_d2d_s": 0.03, "max_delay_cellular_s": 0.05}
    env = gym.make(TRAFFIC, link="nr", traffic=traffic, num_d2d=2, **packets, **rules)
    env.reset(seed=seed)
    env.action_space.seed(seed)
    table, backlog, pending = mcs_table(1440, rules["target_bler"]), 0, np.zeros((5, 3), int)
    for _ in range(60):
        info = env.step(env.action_space.sample())[4]
        backlog += info["arrived_bits"] - info["sent_bits"] - info["dropped_bits"]
        assert backlog == pytest.approx(info["backlog_bits"], abs=1e-6) and (backlog > -1e-6).all()
        in_blocks = (table["bits"][info["mcs"]] * (info["tries"] > 0)).sum(axis=1)
        assert (info["sent_bits"] <= np.minimum(info["rate"] * 1800, in_blocks) + 1e-6).all()
        # A retry follows the try before it, and an empty queue leaves nothing to retry.
        assert (info["tries"] <= pending + 1).all()
        pending = np.where(info["tries"] > 0, info["tries"], pending) * (backlog > 1e-6)[:, None]


def test_the_score_is_a_loops_return_and_a_batch_equals_single_envs():
    cell = SMALL | {"reward_scale": 1, "qos_penalty": 300}
    env, returns, tries = gym.make(NEW_RADIO, **cell), [], []

    def play():
        observation, total = env.reset()[0], 0
        for _ in range(12):
            observation, reward, _, _, info = env.step(np.sin(9 * observation[-14:]))
            total += 4 * reward / 12
            tries.append((info["first_tries"].sum(), info["first_tries"] @ info["bler"]))
        returns.append(total)

    report = evaluate({"loop": own_loop(env, play), "batch": lambda seen: np.sin(9 * seen[-14:])}, episodes=4)
    made, failed = np.sum(tries, axis=0)
    for name in ("loop", "batch"):
        assert report.episodes[name]["score"] == pytest.approx(returns)
        assert report.policies[name]["bler"] == pytest.approx(failed / made)


def test_no_back_off_is_the_plain_outer_loop():
    policies = {"plain": "se", "zero": with_controls("se", 0), "cautious": with_controls("se", 0.5)}
    rows = evaluate(policies, NEW_RADIO, episodes=5, **SMALL).policies
    olla = evaluate("se", NEW_RADIO, episodes=5, link_adaptation="olla", **SMALL).policies["se"]
    assert rows["plain"]["score"] == rows["zero"]["score"] == olla["score"]
    assert rows["cautious"]["bler"] < olla["bler"]


# From an independent NumPy model on 2,000 other drops: the score, both rates and the first-try error rate,
# each with its standard error.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("share", "back_off_db", "changes", "expected"),
    [
        (1, 0, {}, [(-3114, 22), (3.050, 0.027), (0.178, 0.006), (0.2793, 0.0014)]),
        (0.1, 0, {}, [(-2771, 24), (3.047, 0.027), (0.178, 0.006), (0.2793, 0.0014)]),
        (0.01, 0, {}, [(-1985, 29), (3.022, 0.026), (0.178, 0.006), (0.2799, 0.0014)]),
        (0.001, 0, {}, [(-1795, 31), (2.865, 0.025), (0.177, 0.006), (0.2838, 0.0014)]),
        (1, 0, {"harq_tries": 1}, [(-3464, 22), (2.808, 0.026), (0.143, 0.005), (0.4737, 0.0023)]),
        (0.01, 0, {"harq_tries": 1}, [(-2432, 29), (2.778, 0.026), (0.143, 0.005), (0.4744, 0.0023)]),
        (0.01, 3, {}, [(-2065, 29), (2.979, 0.026), (0.171, 0.006), (0.2547, 0.0014)]),
        (
            0.01,
            None,
            {"link_adaptation": "genie"},
            [(-1200, 30), (3.930, 0.030), (0.247, 0.007), (0.2035, 0.0015)],
        ),
        (0.01, None, {"link": "shannon"}, [(498, 36), (6.912, 0.059), (0.408, 0.012)]),
    ],
)
def test_constant_powers_give_the_figures_of_an_independent_model(share, back_off_db, changes, expected):
    drops = 1000
    env = gym.make_vec(NEW_RADIO, drops, reward_scale=1, qos_penalty=300, **changes)
    env.reset(seed=5)
    powers = np.broadcast_to(0.2 * share / np.r_[[3] * 10, 1], (drops, 3, 11))
    action = env.encode_powers(powers, None if back_off_db is None else back_off_db / 20)
    infos = [env.step(action)[4] for _ in range(100)]
    score, rate = (np.mean([info[name] for info in infos], axis=0) for name in ("rewards", "rate"))
    found = [score.sum(axis=1).mean(), rate[:, :10].mean(), rate[:, 10:].mean()]
    if "bler" in infos[0]:
        found += [
            np.average([info["bler"] for info in infos], weights=[info["first_tries"] for info in infos])
        ]
    for value, (mean, error) in zip(found, expected, strict=True):
        assert abs(value - mean) < 3 * error * np.sqrt(1 + 2000 / drops)


@pytest.mark.parametrize(
    ("correlation", "step_db", "sionna"), [(0.99, 1, 2.98), (0.9, 1, 2.326), (0.9, 0.25, 2.419)]
)
def test_one_links_goodput_is_within_five_percent_of_sionnas(correlation, step_db, sionna):
    link = {"link": "nr", "harq_tries": 1, "olla_step_db": step_db, "bandwidth_hz": 1.98e6}
    channel = {"fading_correlation": correlation, "csi_delay_steps": 1, "noise_power_w": linear(-15).item()}
    env = gym.make_vec(
        "GaussianIC-v0", 400, num_d2d=1, episode_length=2000, step_duration_s=1e-3, **link, **channel
    )
    env.reset(seed=0)
    infos = [env.step(np.ones((400, 1), np.float32))[4] for _ in range(2000)]
    assert np.mean([info["rate"] for info in infos]) / 0.8 == pytest.approx(sionna, rel=0.05)
    assert np.mean([info["bler"] for info in infos]) == pytest.approx(0.105, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bandwidth_hz": 15e3}, "too short for the lowest MCS.* 12 data symbols"),
        ({"bandwidth_hz": None, "noise_figure_db": None, "noise_power_w": 1e-13}, "needs the bandwidth"),
        ({"harq_tries": 0}, "harq_tries"),
        ({"target_bler": 1}, "target_bler"),
        ({"olla_step_db": -1}, "olla_step_db"),
        ({"link_adaptation": "oracle"}, "link_adaptation"),
        ({"block_symbols": 200}, "short-packet"),
        ({"action": "discrete"}, 'discrete actions; set link_adaptation="olla"'),
        ({"controls": RandomControls()}, 'controls of your own; set link_adaptation="olla"'),
        ({"link": "shannon", "link_adaptation": "genie"}, 'belongs to link="nr"'),
        ({"average": "step", "reward": "paced"}, 'add average="episode"'),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        gym.make(NEW_RADIO, **changes)


@pytest.mark.parametrize("function", [d2d_gym.measure, differentiable.measure, differentiable.score])
def test_functions_of_one_step_refuse_a_link_with_a_memory(function):
    config = gym.make(NEW_RADIO, average="step", link_adaptation="olla").unwrapped.config
    with pytest.raises(InputError, match="earlier steps"):
        function(config, d2d_gym.sample_gains(config, 2), np.full((3, 11), 0.01))


def test_the_picture_and_the_text_show_the_mcs_and_the_retries():
    env = gym.make(NEW_RADIO, render_mode="ansi")
    env.reset(seed=0)
    info = [env.step(np.zeros(72, np.float32))[4] for _ in range(5)][-1]
    ue, channel = np.argwhere(info["tries"] > 1)[0]
    line = env.render().splitlines()[2 + ue]
    assert f"channel {channel}: MCS {info['mcs'][ue, channel]}, try {info['tries'][ue, channel]}" in line
    assert f"{info['rate'][ue]:9.3f}" in line


def test_the_paced_reward_is_the_slope_of_the_score_for_a_lone_ue():
    env = gym.make(
        "D2DLongRun-v0", num_d2d=1, min_rate_d2d=0, objective="sum_ee", reward="paced", reward_scale=1
    )
    env.reset(seed=0)
    infos = [env.step(np.full(1, 0.2 + 0.8 * (step % 2), np.float32))[4] for step in range(100)]
    rate = np.array([info["rate"].item() for info in infos])
    consumed_w = np.array([info["powers"].item() for info in infos]) / 0.35 + 0.02
    # How the episode's EE changes if the last step counts for a little more.
    weights = np.r_[np.ones(99), 1 + 1e-4]
    slope = 100 * (weights @ rate / (weights @ consumed_w) - rate.sum() / consumed_w.sum()) / 1e-4
    assert 0.5 * np.sinh(infos[-1]["rewards"].item() / 0.5) / consumed_w.mean() == pytest.approx(
        slope, rel=1e-3
    )


@pytest.mark.slow
def test_a_run_needs_the_link_layer_that_it_learned_on(tmp_path):
    run = d2d_gym.agents.train(tmp_path / "run", env=NEW_RADIO, **SMALL, **TINY)
    assert evaluate({"a": run}, NEW_RADIO, episodes=2, **SMALL).policies["a"]["bler"] > 0
    for changes in ({"link": "shannon"}, {"link_adaptation": "olla"}):
        with pytest.raises(InputError, match="--set link=nr --set link_adaptation=agent"):
            evaluate(run, NEW_RADIO, episodes=2, **SMALL, **changes)
