"""Files as each release wrote them. Every release must open them: never regenerate them."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from helpers import rows_of
from pinned import HALF_KEYS

from d2d_gym import CellConfig, InputError, Layout, evaluate, load_report
from d2d_gym.agents import train
from d2d_gym.agents.planning import plan
from d2d_gym.game.migration import migrate_report, migrate_run

STORED = Path(__file__).parent / "format1"
THIRD = STORED.with_name("release-0.3.0")
FOURTH = STORED.with_name("release-0.4.0")
FOURTH_SCORES = json.loads((FOURTH / "scores.json").read_text())
REPLACED = {"traffic", "vehicles", "ad-hoc"}
REPORTS = [*sorted(STORED.parent.glob("*/report.json")), *sorted(FOURTH.glob("results/*.json"))]


def second_half_ee(run, *env):
    """Return what the first releases reported as `sum_ee` without traffic."""
    metrics = {"half": lambda episode: episode.ee[10:].sum(axis=1).mean()}
    return evaluate({"run": run}, *env, episodes=5, metrics=metrics).policies["run"]["half"]


def config_of(run):
    return json.loads((run / "config.json").read_text())


def test_a_scenario_and_its_layout():
    layout = Layout([(120, 40)], [(131.5, 44)], [(-200, 310)])
    expected = CellConfig(num_d2d=1, num_cellular=1, layout=layout, max_power_d2d_w=0.1)
    assert CellConfig.from_file(STORED / "scenario.toml") == expected


def test_a_run_scores_and_resumes(tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    stored = second_half_ee(run)
    assert stored == pytest.approx(1933.0838211220137, rel=1e-6)
    train(run, resume=True, steps=320)
    assert second_half_ee(run) != stored


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env", "steps", "stored", "resumed"),
    [
        ("rloo", "D2DUnderlay-v0", 2880, 2136.998818667571, 2144.0356937266347),
        ("discrete", "D2DUnderlayDiscrete-v0", 320, 133.69817969199661, 201.89901286451294),
    ],
)
def test_a_run_of_the_second_release_scores_and_resumes(tmp_path, name, env, steps, stored, resumed):
    def sum_ee():
        return second_half_ee(run, env)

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
        ("gnn", "D2DUnderlay-v0", 1280, 1444.0461704314996, None),
    ],
)
def test_a_run_of_the_third_release_scores_and_resumes(tmp_path, name, env, steps, stored, resumed):
    def score():
        return evaluate({"run": run}, env, episodes=5).policies["run"]["score"]

    run = shutil.copytree(THIRD / name, tmp_path / "run")
    assert score() == pytest.approx(stored, rel=1e-6)
    train(run, resume=True, steps=2 * steps)
    if resumed is None:  # it goes on under another loss than its release's
        assert score() > stored
    else:
        assert abs(score() - resumed) < 0.5 * abs(resumed - stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env"),
    [
        ("release-0.2.0/traffic", "D2DUnderlayTraffic-v1"),
        ("release-0.3.0/es", "D2DVehicles-v1"),
        ("release-0.4.0/traffic", "D2DUnderlayTraffic-v1"),
        ("release-0.4.0/vehicles", "D2DVehicles-v1"),
        ("release-0.4.0/ad-hoc", "D2DAdHoc-v1"),
    ],
)
def test_a_run_on_a_deleted_id_scores_and_resumes_on_its_successor(tmp_path, name, env):
    def row():
        return evaluate({"run": run}, env, episodes=2).policies["run"]

    run = shutil.copytree(STORED.parent / name, tmp_path / "run")
    before, stored = config_of(run), row()
    assert f"trained on {before['env']}, which {env} replaces" in stored["note"]
    train(run, resume=True, steps=stored["train_steps"] + 1)
    after, resumed = config_of(run), row()
    assert resumed["train_steps"] > stored["train_steps"] and "replaces" not in resumed["note"]
    assert after["env"] == env and after["recipe"] | {"steps": 0} == before["recipe"] | {"steps": 0}
    for part, key in (("config", "path_loss"), ("game", "reward"), ("game", "reward_scale")):
        assert after[part][key] == before[part][key]


def test_a_run_on_the_earlier_ad_hoc_id_has_its_score_under_the_earlier_objective():
    row = evaluate({"run": FOURTH / "ad-hoc"}, "D2DAdHoc-v1", episodes=5, objective="sum_ee").policies["run"]
    assert row["score"] == pytest.approx(FOURTH_SCORES["ad-hoc"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({path.parent.name for path in FOURTH.glob("*/config.json")} - REPLACED)
)
def test_a_run_of_the_fourth_release_scores_and_resumes(tmp_path, monkeypatch, name):
    def row():
        return evaluate({"run": run}, env, episodes=5, **own).policies["run"]

    monkeypatch.syspath_prepend(FOURTH)
    run = shutil.copytree(FOURTH / name, tmp_path / "run")
    env = "D2DUrban-v1" if name == "urban" else config_of(run)["env"]
    own = {"dynamics": "stored_dynamics:Charge"} if name == "dynamics" else {}
    stored = row()
    if name == "urban":
        assert stored["note"] == "trained on D2DUrban-v0, which D2DUrban-v1 replaces"
    else:
        assert stored["score"] == pytest.approx(FOURTH_SCORES[name], rel=1e-6)
    train(run, resume=True, steps=stored["train_steps"] + 1)
    resumed = row()
    assert resumed["train_steps"] > stored["train_steps"] and resumed["score"] != stored["score"]
    # It is now stored as a new run on that id would be.
    objective = {"objective": "fair"} if name == "log-ee" else {}
    fresh = plan({"env": env}, None, None, {}, {"reward": "ee"} | objective).to_dict()
    assert config_of(run)["env"] == env and config_of(run)["config"] == fresh["config"]
    for key in ("objective", "miss_price", "reward_scale", "qos_penalty"):
        assert config_of(run)["game"][key] == fresh["game"][key]


@pytest.mark.parametrize("path", sorted(FOURTH.glob("agents/*.npz")), ids=lambda path: path.stem)
def test_an_agent_that_was_shipped_has_the_score_that_it_had(path):
    row = evaluate({"agent": path}, episodes=5).policies["agent"]
    assert row["score"] == pytest.approx(FOURTH_SCORES[path.stem], rel=1e-6)
    assert ("trained for the sum of log EE" in row["note"]) == (path.stem == "gnn-fair")


def test_a_run_that_fixed_its_fading_keeps_that_on_the_successor():
    stored = config_of(FOURTH / "urban")
    for change in ({"fading_correlation": 0.5}, {"fading": "none"}):
        migrated = migrate_run(stored | {"config": stored["config"] | change})
        assert (
            migrated["config"]
            == CellConfig().to_dict() | stored["config"] | change | {"frozen_shadowing": True}
            and migrate_run(migrated) == migrated
        )
        gym.make(migrated["env"], config=migrated["config"])


def test_a_whole_config_of_the_first_release_replaces_an_ids_cell():
    assert (
        gym.make("D2DUnderlayMultiCell-v0", config=config_of(STORED / "run")["config"]).unwrapped.config
        == CellConfig()
    )


@pytest.mark.parametrize("path", REPORTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_result_file_opens_whole(path, tmp_path):
    written = json.loads(path.read_text())
    report = load_report(path)
    assert report.to_dict() == written
    for name, row in written["policies"].items():
        assert name in repr(report) and name in report.details()
        assert report.policies[name]["sum_ee"] == row["sum_ee"]
    report.to_csv(tmp_path / "a.csv")
    assert "tabular" in report.to_latex() and len(rows_of(tmp_path / "a.csv")) == len(written["policies"])


@pytest.mark.parametrize(
    "path",
    [*REPORTS[:3], *(FOURTH / f"results/{name}.json" for name in sorted({"urban", *REPLACED}))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_file_without_episodes_or_of_a_deleted_id_says_why_it_cannot_be_paired(path, cli):
    cause = "stored no episodes" if path.stem == "report" else "-v0 has been replaced by D2D"
    report = load_report(path)
    assert cause in " ".join(repr(report).split())
    report.plot("plots")
    assert Path("plots/comparison.png").exists()
    with pytest.raises(InputError, match=f"cannot be paired or verified: .*{cause}"):
        evaluate("se", "D2DUrban-v1", episodes=5).merge(report)
    code, _, error = cli("verify", path, "dinkelbach")
    assert code == 2 and cause in error
    if path.stem == "report":
        with pytest.raises(InputError, match=cause):
            report.compare("nash", "nash")
    else:
        assert report.compare("dinkelbach", "run").difference != 0 and cli("compare", path)[0] == 0


@pytest.mark.parametrize("name", ["older-rules", "harvest", "gaussian", "clashing-metrics"])
def test_a_file_of_the_fourth_release_merges_and_verifies(name, cli):
    path = FOURTH / f"results/{name}.json"
    stored = load_report(path)
    merged = stored.merge(evaluate(["dinkelbach", "max-power"], stored.setup["env"], episodes=5))
    assert merged.policies.keys() == {*stored.policies, "max-power"}
    assert "scored by d2d-gym 0.4.0, which" in " ".join(repr(stored).split())
    assert "second half" in merged.policies["dinkelbach"]["note"] and not merged.policies["max-power"]["note"]
    merged.to_json("merged.json")
    assert load_report("merged.json").policies == merged.policies
    assert cli("verify", path, "dinkelbach")[0] == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fading_correlation": 0.5}, "could not yet have measured"),
        ({"csi_error_db": 1.0}, "could not yet have measured"),
        ({"speed_m_s": 1.0, "csi_delay_steps": 1}, "did not follow Jakes"),
        ({"max_interference_w": 1e-9}, "had no penalty"),
        ({"fading_correlation": 0.5, "csi_delay_steps": 1}, ""),
    ],
)
def test_a_file_whose_model_has_changed_is_not_paired(changes, cause):
    stored = json.loads((FOURTH / "results/older-rules.json").read_text())
    found = migrate_report(stored | {"config": stored["config"] | changes}).get("unpaired", "")
    assert cause in found and bool(found) == bool(cause)


def test_a_stored_metric_with_the_name_of_a_key_gets_another():
    path = FOURTH / "results/clashing-metrics.json"
    written, report = json.loads(path.read_text())["policies"]["se"], load_report(path)
    row = report.policies["se"]
    for name in ("method", "source", "starved", "episode_scores"):
        assert [row[f"user_{name}"], row[f"user_{name}_ci"]] == [written[name], written[f"{name}_ci"]]
    assert row["starved"] is row["method"] is None and report.setup["rank_by"] == "user_method"
    assert list(report.policies) == ["dinkelbach", "se"]
    assert report.episodes["se"]["score"].tolist() == written["episode_scores_"][0]


def test_a_layout_with_stations_and_devices():
    pairs = [(120, 40), (120, 40)], [(131.5, 44), (110, 30)]
    expected = Layout(*pairs, [(-200, 310), (400, 10)], [(0, 0), (500, 0)], [0, 0, 1, 2, 3, 4])
    assert Layout.from_csv(THIRD / "layout.csv") == expected


def test_a_report_keeps_the_keys_and_values_of_a_stored_one(tmp_path):
    def holds(stored, new):
        if isinstance(stored, dict):
            kept = stored.keys() - {"interference_feature"}
            # The pins hold those of the keys that covered the second half of an episode.
            varies = {"versions", "decision_time_s", "doubtful_intervals", "too_close_to_call"}
            varies |= {key for key in kept if key.removesuffix("_ci").endswith(tuple(HALF_KEYS))}
            varies -= {f"{key}{end}" for key in ("score_vs_nash", "cellular_sum_rate") for end in ("", "_ci")}
            return all(key in new and (key in varies or holds(stored[key], new[key])) for key in kept)
        return new == (stored if stored == new else pytest.approx(stored, rel=1e-6, abs=1e-9))

    policies = {"price-local": "price-local", "seeds": ["dinkelbach", "se"]}
    report = evaluate(policies, "D2DUnderlayFading-v0", episodes=5)
    assert holds(json.loads((THIRD / "report.json").read_text()), report.to_dict())
    report.to_csv(tmp_path / "report.csv")
    assert rows_of(THIRD / "report.csv")[0].keys() <= rows_of(tmp_path / "report.csv")[0].keys()
