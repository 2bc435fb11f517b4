"""Files as each release wrote them. Every release must open them: never regenerate them."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import rows_of

from d2d_gym import CellConfig, Layout, evaluate
from d2d_gym.agents import train

STORED = Path(__file__).parent / "format1"
THIRD = STORED.with_name("release-0.3.0")


def test_a_scenario_and_its_layout():
    layout = Layout([(120, 40)], [(131.5, 44)], [(-200, 310)])
    expected = CellConfig(num_d2d=1, num_cellular=1, layout=layout, max_power_d2d_w=0.1)
    assert CellConfig.from_file(STORED / "scenario.toml") == expected


def test_a_run_scores_and_resumes(tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    stored = evaluate({"run": run}, episodes=5).policies["run"]["sum_ee"]
    assert stored == pytest.approx(1933.0838211220137, rel=1e-6)
    train(run, resume=True, steps=320)
    assert evaluate({"run": run}, episodes=5).policies["run"]["sum_ee"] != stored


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env", "steps", "stored", "resumed"),
    [
        ("rloo", "D2DUnderlay-v0", 2880, 2136.998818667571, 2144.0356937266347),
        ("discrete", "D2DUnderlayDiscrete-v0", 320, 133.69817969199661, 201.89901286451294),
        ("traffic", "D2DUnderlayTraffic-v0", 1600, 1557.3362188675335, 1559.5292294189933),
    ],
)
def test_a_run_of_the_second_release_scores_and_resumes(tmp_path, name, env, steps, stored, resumed):
    def sum_ee():
        return evaluate({"run": run}, env, episodes=5).policies["run"]["sum_ee"]

    run = shutil.copytree(STORED.with_name("release-0.2.0") / name, tmp_path / "run")
    assert sum_ee() == pytest.approx(stored, rel=1e-6)
    train(run, resume=True, steps=2 * steps)
    # A round of training magnifies the last bits, which depend on the processor.
    assert abs(sum_ee() - resumed) < 0.5 * abs(resumed - stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env", "steps", "stored", "resumed"),
    [
        ("bptt", "D2DUnderlay-v0", 2560, 2094.8101475271606, 2112.075731197303),
        ("es", "D2DVehicles-v0", 25600, 3.764851933567543, 3.767089363317966),
        ("gnn", "D2DUnderlay-v0", 1280, 1444.0461704314996, 1731.3480096275168),
    ],
)
def test_a_run_of_the_third_release_scores_and_resumes(tmp_path, name, env, steps, stored, resumed):
    def score():
        return evaluate({"run": run}, env, episodes=5).policies["run"]["score"]

    run = shutil.copytree(THIRD / name, tmp_path / "run")
    assert score() == pytest.approx(stored, rel=1e-6)
    train(run, resume=True, steps=2 * steps)
    assert abs(score() - resumed) < 0.5 * abs(resumed - stored)


def test_a_layout_with_stations_and_devices():
    pairs = [(120, 40), (120, 40)], [(131.5, 44), (110, 30)]
    expected = Layout(*pairs, [(-200, 310), (400, 10)], [(0, 0), (500, 0)], [0, 0, 1, 2, 3, 4])
    assert Layout.from_csv(THIRD / "layout.csv") == expected


def test_a_report_keeps_the_keys_and_values_of_a_stored_one(tmp_path):
    def holds(stored, new):
        if isinstance(stored, dict):
            varies = {"versions", "decision_time_s"}
            return all(key in new and (key in varies or holds(stored[key], new[key])) for key in stored)
        return new == (stored if stored == new else pytest.approx(stored, rel=1e-6, abs=1e-9))

    policies = {"price-local": "price-local", "seeds": ["dinkelbach", "se"]}
    report = evaluate(policies, "D2DUnderlayFading-v0", episodes=5)
    assert holds(json.loads((THIRD / "report.json").read_text()), report.to_dict())
    report.to_csv(tmp_path / "report.csv")
    assert rows_of(THIRD / "report.csv")[0].keys() <= rows_of(tmp_path / "report.csv")[0].keys()
