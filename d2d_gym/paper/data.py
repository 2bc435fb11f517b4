"""The data behind the six result figures of Zhou et al., each as a list of CSV rows."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.baselines import price_of_anarchy, solve_nash, symmetric_gaps, tradeoff_curve
from d2d_gym.baselines.blind import Random
from d2d_gym.game.drops import Drops
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.looped import recorded
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import measure
from d2d_gym.scoring.rollout import steps_of

Rows = list[dict[str, Any]]

# Table I of Zhou et al. says 10 mW, but the values quoted from their trade-off figure correspond to 20 mW.
CIRCUIT_POWERS_MW = (10, 20)
INTERFERENCE_LEVELS_DB = (-20, -15, -10)
GAMES = {"energy-efficient": "ee", "spectral-efficient": "se"}
ITERATIONS = 10


def column(rows: Rows, name: str, **where: Any) -> np.ndarray:
    return np.array([row[name] for row in rows if all(row[key] == value for key, value in where.items())])


def _pair_and_cellular(circuit_power_mw: float, **settings: Any) -> CellConfig:
    return CellConfig(num_d2d=1, num_cellular=1, circuit_power_w=circuit_power_mw / 1e3, **settings)


def ee_per_iteration(drops: Drops, extra: Mapping[str, Policy]) -> Rows:
    """Return each class's mean EE per iteration, for Algorithm 1, random powers and the `extra` policies.

    Zhou et al. normalise by "the maximum value". `d2d_normalised` takes this to be the highest mean D2D EE
    that the energy-efficient game reaches in any drop and iteration.
    """
    rows = []
    rules = GameSettings(episode_length=ITERATIONS)
    for circuit_power_mw in CIRCUIT_POWERS_MW:
        config = CellConfig(circuit_power_w=circuit_power_mw / 1e3)
        scenario = Scenario(config, rules)
        gains = drops.start(scenario, 0, drops.count).state.channel.gains
        pairs = config.num_d2d
        ee = {}
        for name, objective in GAMES.items():
            rounds = {"max_rounds": ITERATIONS, "history_rounds": ITERATIONS}
            history = solve_nash(config, gains, objective, method="algorithm1", **rounds).history  # type: ignore[arg-type]
            assert history is not None
            ee[name] = np.stack([measure(config, gains, history[:, n]).ee for n in range(ITERATIONS)], axis=1)
        policies = {"random": Random(scenario), **(extra if config == CellConfig() else {})}
        for name, given in policies.items():
            policy = recorded(given, drops)
            edges = [*range(0, drops.count, policy.max_batch), drops.count]
            games = (drops.start(scenario, *batch) for batch in itertools.pairwise(edges))
            ee[name] = np.vstack([np.stack([s[1]["ee"] for s in steps_of(policy, g)], 1) for g in games])
        highest = ee["energy-efficient"][..., :pairs].mean(axis=-1).max()
        for (name, values), n in itertools.product(ee.items(), range(ITERATIONS)):
            d2d = values[:, n, :pairs].mean()
            cellular = values[:, n, pairs:].mean()
            rows.append({"circuit_power_mw": circuit_power_mw, "policy": name, "iteration": n + 1})
            rows[-1] |= {"d2d_ee": d2d, "d2d_normalised": d2d / highest, "cellular_ee": cellular}
    return rows


def tradeoff() -> Rows:
    rows = []
    for circuit_power_mw, level_db in itertools.product(CIRCUIT_POWERS_MW, INTERFERENCE_LEVELS_DB):
        curve = tradeoff_curve(_pair_and_cellular(circuit_power_mw), level_db)
        shared = {"circuit_power_mw": circuit_power_mw, "interference_db": level_db, "max_se": curve.max_rate}
        points = zip(curve.rate, curve.ee, curve.power_w, strict=True)
        rows += [shared | {"se": se, "ee": ee, "power_w": power_w} for se, ee, power_w in points]
    return rows


def gaps() -> Rows:
    rows = []
    levels_db = np.arange(-30, 1)
    for circuit_power_mw in CIRCUIT_POWERS_MW:
        gap_curves = vars(symmetric_gaps(_pair_and_cellular(circuit_power_mw), levels_db))
        for i, level_db in enumerate(levels_db):
            values = {f"{name}_gap": gap[i] for name, gap in gap_curves.items()}
            rows.append({"circuit_power_mw": circuit_power_mw, "interference_db": level_db} | values)
    return rows


def anarchy(drops: Drops) -> Rows:
    rows = []
    for circuit_power_mw, min_rate in itertools.product(CIRCUIT_POWERS_MW, np.arange(11) / 10):
        config = _pair_and_cellular(circuit_power_mw, min_rate_d2d=min_rate, min_rate_cellular=min_rate / 5)
        gains = drops.start(Scenario.of(config), 0, drops.count).state.channel.gains
        price = price_of_anarchy(config, gains, certify=True)
        row = {"circuit_power_mw": circuit_power_mw, "min_rate_d2d": min_rate}
        row |= {"feasible_drops": price.feasible.sum(), "ratio_of_means": price.ratio_of_means}
        rows.append(row | {"mean_of_ratios": price.mean_of_ratios})
    return rows
