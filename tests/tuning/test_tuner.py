"""The tuner is given the whole task: the cell, the objective, the caller's gains and any dynamics."""

import json
import os
import platform

import gymnasium as gym
import numpy as np
import pytest
from helpers import DOWNLINK, IDS, python, rows_of

import d2d_gym
from d2d_gym import Dynamics, evaluate, per_ue, sample_gains
from d2d_gym.catalog.loading import load_policy
from d2d_gym.game.drops import Drops
from d2d_gym.game.settings import resolve

CROWDED = "D2DUnderlayCrowded-v0"
SMALL = {"num_d2d": 3, "episode_length": 3}


@pytest.mark.parametrize("name", ["fixed", "open-loop"])
@pytest.mark.parametrize(
    "cell", [{"scenario": DOWNLINK}, {"objective": "sum_rate"}], ids=["downlink", "default"]
)
def test_a_level_is_tuned_for_the_objective(name, cell):
    rows = evaluate([name, "max-power"], episodes=500, episode_length=1, **cell).policies
    assert rows[name]["score"] >= 0.99 * rows["max-power"]["score"]


@pytest.mark.parametrize("cell", [{"objective": "fair"}, {"miss_price": 3000}])
def test_fixed_is_as_good_as_any_constant_on_a_grid(cell):
    def constant(pair, cellular):
        return per_ue(lambda rows: np.where(rows[:, 15:16] > 0.5, cellular, pair).repeat(3, axis=1))

    grid = {f"{a}, {b}": constant(a, b) for a in np.linspace(0, 0.6, 5) for b in np.linspace(0.2, 1, 5)}
    rows = evaluate({"fixed": "fixed", **grid}, episodes=300, episode_length=1, **cell).policies
    assert rows["fixed"]["score"] > 0.99 * max(row["score"] for row in rows.values())


@pytest.mark.slow
def test_on_own_gains_the_id_that_is_named_does_not_matter():
    gains = sample_gains(resolve(CROWDED).config, 60, seed=1)
    names = ["price-local", "fixed"]
    first, second = (
        evaluate(names, env, gains=gains, episode_length=4).policies for env in (IDS[0], CROWDED)
    )
    for name in names:
        assert first[name]["score"] == pytest.approx(second[name]["score"], rel=1e-6)
    assert first["price-local"]["score_vs_nash"] > 1.9


@pytest.mark.parametrize("name", ["price-local", "fixed"])
def test_each_half_of_the_scored_gains_is_played_with_settings_from_the_other(name):
    gains, cell = sample_gains(resolve(CROWDED).config, 6, seed=1), {"env": CROWDED, "episode_length": 3}
    whole = evaluate(name, gains=gains, **cell).episodes[name]["score"]
    for scored, order in ((slice(3, None), gains), (slice(3), np.roll(gains, 3, axis=0))):
        env = gym.make(
            IDS[0],
            gains=order,
            held_out=0.5,
            episode_length=3,
            config=resolve(CROWDED).config.replace(cell_radius_m=500),
        )
        assert whole[scored] == pytest.approx(evaluate(name, env).episodes[name]["score"], rel=1e-6)


def test_a_single_scored_drop_is_not_tuned_on():
    rows = [
        evaluate("fixed", gains=sample_gains(IDS[0], 1, seed=seed) * 10**-seed).policies["fixed"]
        for seed in (0, 3)
    ]
    assert rows[0]["tuned_settings"] == rows[1]["tuned_settings"] and "simulated drops" in rows[0]["note"]


@pytest.mark.slow
def test_one_more_pair_does_not_switch_the_tuning_off():
    small, large = (
        evaluate("price-local", episodes=30, num_d2d=pairs, cell_radius_m=150, episode_length=8).policies[
            "price-local"
        ]
        for pairs in (51, 52)
    )
    assert large["score"] > 0.9 * small["score"] and not large["note"]


@pytest.mark.parametrize("name", ["fixed", "price-local"])
def test_gains_with_a_training_part_are_tuned_on_that_alone(name, monkeypatch):
    gains = sample_gains(resolve(num_d2d=2).config, 20, seed=2)
    env, tuned_on, start = gym.make(IDS[0], gains=gains, episode_length=1), [], Drops.start

    def watched(self, *args):
        tuned_on.extend(self.recording[:, 0, 0, 0, 0] if self.stream != Drops(1, 0).stream else ())
        return start(self, *args)

    monkeypatch.setattr(Drops, "start", watched)
    assert "tuned" not in evaluate(name, env).policies[name]["note"]
    assert set(tuned_on) == set(gains[:16, 0, 0, 0])


@pytest.mark.slow
def test_settings_do_not_outlive_a_change_of_what_a_function_reads():
    exponent = 2

    def loss(distance_m):
        return 10 * exponent * np.log10(distance_m)

    def settings(function):
        return dict(load_policy("price-local", resolve(path_loss=function, **SMALL)).settings)

    first, exponent = settings(loss), 3
    assert first != settings(loss) == settings(lambda distance_m: 30 * np.log10(distance_m))


def test_a_rule_is_tuned_under_the_dynamics():
    class Target(Dynamics):
        rate = 0.0

        def start(self, config, draws):
            return np.zeros((*draws.shape, 0))

        def terms(self, state, config):
            return {"min_rate": np.full(state.shape[:2], Target.rate)}

    def level_db():
        return load_policy("fixed", resolve(dynamics=Target(), **SMALL)).settings["cellular_db"]

    without, Target.rate = level_db(), 1.0
    assert level_db() > without + 10


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are OpenBLAS's kernels for x86")
def test_settings_do_not_depend_on_the_processor():
    code = f"import d2d_gym; report = d2d_gym.evaluate('price-local', episodes=2, **{SMALL})\n"
    code += "print(report.policies['price-local']['tuned_settings'])"
    assert (
        len({python(code, env=os.environ | {"OPENBLAS_CORETYPE": name}) for name in ("Nehalem", "Haswell")})
        == 1
    )


def test_a_report_stores_the_settings_found(tmp_path):
    team = d2d_gym.per_agent({"d2d": "fixed", "cellular": "se"})
    report = evaluate({"fixed": "fixed", "price-local": "price-local", "team": team, "se": "se"}, episodes=2)
    report.to_json(tmp_path / "scores.json"), report.to_csv(tmp_path / "scores.csv")
    rows = json.loads((tmp_path / "scores.json").read_text())["policies"]
    assert rows["price-local"]["tuned_settings"] == load_policy("price-local", resolve()).settings
    assert rows["team"]["tuned_settings"]["d2d: d2d_db"] == rows["fixed"]["tuned_settings"]["d2d_db"]
    by_name = {row["policy"]: row["tuned_settings"] for row in rows_of(tmp_path / "scores.csv")}
    assert json.loads(by_name["fixed"]) == rows["fixed"]["tuned_settings"] and by_name["se"] == ""


def test_nash_keeps_its_other_notes_when_solves_do_not_settle():
    cell = {"scenario": "D2DUnderlayDiscrete-v0", "episode_length": 5}
    gains = sample_gains(resolve(**cell).config, 200, 0)
    note = evaluate("nash", gains=gains, replay=True, **cell).policies["nash"]["note"]
    assert "cut from one sequence" in note and note.count("did not converge") == 1
