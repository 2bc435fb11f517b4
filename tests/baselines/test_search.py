"""The central baselines with controls, fixed cellular UEs and network EE, against brute force."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from helpers import GAUSSIAN, IDS, RandomControls

import d2d_gym
from d2d_gym import evaluate, sample_gains, with_controls

DROPS = 12
TIGHT = {"cell_radius_m": 60, "episode_length": 1, "min_rate_d2d": 2, "min_rate_cellular": 1}
LEVELS_W = np.r_[0, 0.2 * np.logspace(-5.9, 0, 45)]


class Mode(d2d_gym.Controls):
    owner, size, choices = "d2d", 1, 2

    def gains(self, state, controls, gains, config):
        by_station = np.c_[controls[..., 0] == 1, np.zeros(len(gains), bool)]
        return np.where(by_station[:, None, None, :], gains[..., -1:], gains)


class Tilt(d2d_gym.Controls):
    """One continuous control, which trades the gains of the links against each other."""

    owner = "cell"

    def gains(self, state, controls, gains, config):
        pattern = np.arange(gains[0].size).reshape(gains.shape[1:])
        return gains * (1.05 + np.cos(2 * controls[:, 0, :, None, None] + pattern))


def surplus(move):
    return move.rate - 40 * move.consumed_power_w


def score_of(cell, config, gains, powers):
    """The score of one step, from its definition."""
    result = d2d_gym.measure(config, gains, powers)
    utility = {
        "sum_ee": result.ee,
        "sum_rate": result.rate,
        "network_ee": result.rate / result.consumed_power_w.sum(axis=-1, keepdims=True),
        surplus: surplus(result),
    }[cell["objective"]]
    return np.where(result.qos_met, utility, -cell["miss_price"] * (2 - result.rate / config.min_rates)).sum(
        -1
    )


def all_powers(env):
    """Every allocation on a grid of 4 dB or less, or with discrete actions, every one that there is."""
    config = env.config
    if env.action == "discrete":
        choices = itertools.product(*map(range, env.action_space.nvec))
        return np.unique(env.decode_action(np.array(list(choices))), axis=0)
    free = config.num_channels * (config.powers_shape[1] - config.fixed_cellular)
    levels_w = LEVELS_W if free < 4 else LEVELS_W[::3]
    grid = np.array(list(itertools.product(levels_w, repeat=free))).reshape(
        -1, config.num_channels, free // config.num_channels
    )
    powers = np.concatenate([grid, np.full((*grid.shape[:2], int(config.fixed_cellular)), 0.2)], axis=2)
    return powers[(powers[..., : config.num_d2d].sum(axis=1) <= 0.2).all(axis=1)]


def brute_force(cell, gains):
    hook = cell.get("controls")
    env = gym.make(IDS[0], **cell | {"controls": None}).unwrapped
    powers = all_powers(env)
    if hook is None:
        return np.array([score_of(cell, env.config, drop, powers).max() for drop in gains])
    options = itertools.product(range(2), repeat=2) if hook.choices else np.linspace(-1, 1, 21)[:, None]
    changed = (
        hook.gains(None, np.tile(np.array(each)[:, None], (len(gains), 1, 1)), gains, None)
        for each in options
    )
    return np.max(
        [[score_of(cell, env.config, drop, powers).max() for drop in each] for each in changed], axis=0
    )


def assert_near_brute_force(name, cell):
    cell = TIGHT | cell
    gains = sample_gains(gym.make(IDS[0], **cell), DROPS, seed=1)
    best, found = brute_force(cell, gains), evaluate(name, gains=gains, **cell).episodes[name]["score"]
    assert found.mean() >= best.mean() - 0.01 * abs(best.mean())
    if cell.get("action") == "discrete":
        assert (found <= best + 1e-5 * abs(best)).all()


DISCRETE = {"action": "discrete", "num_levels": 3, "num_d2d": 2, "num_cellular": 2}
PRICED = [("sum_ee", 300), ("network_ee", 30), (surplus, 5)]


@pytest.mark.filterwarnings("ignore:.*(direct|link|gains)")
@pytest.mark.parametrize(("objective", "price"), PRICED)
@pytest.mark.parametrize(
    "cell",
    [
        {"controls": Mode(), "num_d2d": 2, "num_cellular": 1, "max_d2d_distance_m": 60},
        {"controls": Mode(), "max_d2d_distance_m": 60} | DISCRETE,
        {"controls": Tilt(), "num_d2d": 1, "num_cellular": 1},
    ],
    ids=["mode", "discrete-mode", "tilt"],
)
def test_search_is_within_one_percent_of_brute_force(cell, objective, price):
    assert_near_brute_force("search", cell | {"objective": objective, "miss_price": price})


@pytest.mark.filterwarnings("ignore:.*(direct|link|gains)")
@pytest.mark.parametrize(
    "cell", [{"num_d2d": 2, "num_cellular": 2}, DISCRETE | {"num_d2d": 3}], ids=["continuous", "discrete"]
)
@pytest.mark.parametrize(("objective", "price"), [*PRICED[:2], ("sum_rate", 10)])
def test_the_ceiling_with_fixed_cellular_ues(cell, objective, price):
    assert_near_brute_force(
        "optimum-score", cell | {"fixed_cellular": True, "objective": objective, "miss_price": price}
    )


@pytest.mark.filterwarnings("ignore:.*(direct|link|gains)")
@pytest.mark.parametrize(
    "cell", [{"num_d2d": 2, "num_cellular": 1}, DISCRETE], ids=["continuous", "discrete"]
)
def test_the_ceiling_of_network_ee(cell):
    assert_near_brute_force("optimum-score", cell | {"objective": "network_ee", "miss_price": 30})


@pytest.mark.parametrize("action", ["continuous", "discrete"])
def test_central_rules_plan_for_the_fixed_power_of_cellular_ues(action):
    names = [
        "greedy",
        "optimum",
        "optimum-fair",
        "optimum-score",
        "wmmse",
        *["matching"] * (action == "discrete"),
    ]
    cell = {"fixed_cellular": True, "action": action, "episode_length": 1, "episodes": 10}
    rows = evaluate([*names, "nash"], **cell).policies
    assert all(rows[name]["cellular_power_w"] == pytest.approx(0.2) for name in names)
    assert all(rows["optimum-score"]["score"] >= row["score"] - 1e-6 for row in rows.values())
    assert rows["greedy"]["score"] > rows["nash"]["score"]
    assert rows["wmmse"]["sum_rate"] > max(rows[name]["sum_rate"] for name in ("nash", "greedy"))


def test_the_solver_keeps_fixed_powers_and_their_thresholds():
    cell = {"num_sites": 2, "num_cellular": 4, "placement": "hex-cells", "max_interference_w": 1e-6}
    config = d2d_gym.CellConfig(num_d2d=3, fixed_cellular=True, **cell)
    gains = sample_gains(config, 10)
    powers = d2d_gym.baselines.solve_optimum(config, gains, "network_ee").powers
    alone, heard = (
        d2d_gym.measure(config, gains, each).interference_w[..., 3:]
        for each in (powers * [0, 0, 0, 1, 1], powers)
    )
    assert (powers[..., 3:] == 0.2).all() and (heard[alone < 1e-6] <= 1.001e-6).all()


def test_greedy_follows_network_ee():
    cell = {"episodes": 10, "episode_length": 1, "min_rate_d2d": 0, "min_rate_cellular": 0}
    found = {
        aim: evaluate("greedy", objective=aim, **cell).policies["greedy"]
        for aim in ("network_ee", "sum_ee", "sum_rate")
    }
    own = found.pop("network_ee")
    assert own["score"] == pytest.approx(own["network_ee"]) and all(
        own["score"] > row["network_ee"] for row in found.values()
    )


def test_no_ue_gains_by_leaving_the_equilibrium_of_network_ee():
    cell = {"objective": "network_ee", "num_d2d": 2, "num_cellular": 0, "num_channels": 1, "min_rate_d2d": 0}
    env = gym.make(IDS[0], **cell)
    gains = sample_gains(env, 5)
    powers = d2d_gym.solve("nash", env, gains)
    for ue in range(2):
        trials = np.tile(powers, (41, 1, 1, 1))
        trials[..., ue] *= np.logspace(-1, 1, 41)[:, None, None]
        result = d2d_gym.measure(env.unwrapped.config, gains, trials)
        assert ((result.rate[..., ue] / result.consumed_power_w.sum(-1)).argmax(axis=0) == 20).all()


class Surface(d2d_gym.Controls):
    owner = "cell"

    def __init__(self, size):
        self.size = size

    def start(self, positions, config, draws):
        return np.exp(2j * np.pi * draws.uniform(shape=self.size))

    def gains(self, state, controls, gains, config):
        return (
            0 * gains + abs((state * np.exp(1j * np.pi * controls[:, 0])).sum(-1))[:, None, None, None] ** 2
        )


@pytest.mark.parametrize("size", [2, 8, 32])
def test_a_surfaces_received_power_grows_with_the_square_of_its_elements(size):
    policies = {"both": "search", "phases": with_controls("max-power", "search")}
    snr = {"snr": lambda episode: episode.sinr.mean()}
    report = evaluate(policies, GAUSSIAN, num_d2d=1, controls=Surface(size), episodes=4, metrics=snr)
    for name in policies:
        assert report.episodes[name]["snr"] == pytest.approx(size**2, rel=0.01)


def test_searched_controls_are_the_best_for_that_policy():
    cell = {"controls": Mode(), "num_d2d": 2, "max_d2d_distance_m": 400, "episodes": 20, "episode_length": 1}
    policies = {
        str(each): with_controls("nash", np.array(each)[:, None])
        for each in itertools.product(range(2), repeat=2)
    }
    scores = evaluate(policies | {"found": with_controls("nash", "search")}, **cell).episodes
    best = np.max([scores[name]["score"] for name in policies], axis=0)
    assert scores["found"]["score"].mean() == pytest.approx(best.mean(), rel=0.01)


def test_a_drops_result_does_not_depend_on_its_batch_and_follows_the_step():
    def alternating(move):
        return (move.rate - 40 * move.consumed_power_w) * (move.step[:, None] % 2) - move.sent_w

    cell = {"controls": RandomControls(size=1), "objective": alternating, "num_d2d": 2, "num_cellular": 1}
    cell |= {"min_rate_d2d": 0, "min_rate_cellular": 0, "episode_length": 2}
    sends = {"sends": lambda episode: (episode.rate.sum(axis=1) > 0) @ [1, 2]}
    one, three = (
        evaluate("search", episodes=count, metrics=sends, **cell).episodes["search"] for count in (1, 3)
    )
    assert one["score"][0] == three["score"][0] and (three["sends"] == 2).all()


def test_reports_name_search_as_the_ceiling(cli):
    d2d_gym.register("Modes-v0", controls=Mode())
    assert "search" in (listed := cli("list", "--env", "Modes-v0")[1]) and "optimum-score" not in listed
    row = evaluate("optimum-score", "Modes-v0", episodes=1, episode_length=1).policies["optimum-score"]
    assert "use search as the ceiling" in row["note"]
