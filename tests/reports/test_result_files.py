"""A report as a file: loading, merging and comparing."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import LONG_RUN, SOLO, VEHICLES, python
from scipy import stats

import d2d_gym
from d2d_gym import InputError, evaluate, load_report
from d2d_gym.reports import report_file


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def stored(policies, path="a.json", **options):
    evaluate(policies, **{"episodes": 6} | options).to_json(path)
    return load_report(path)


def quiet(observation):
    return np.full(18, 0.2)


@pytest.mark.parametrize("env", [None, SOLO, LONG_RUN])
def test_a_loaded_report_prints_and_saves_as_the_first_did(env):
    report = evaluate({"seeds": ["se", "max-power"], "one": "dinkelbach"}, env, episodes=4)
    report.to_json("a.json")
    loaded = load_report("a.json")
    assert repr(loaded) == repr(report) and loaded.to_latex() == report.to_latex()
    loaded.to_json("b.json")
    assert Path("b.json").read_text() == Path("a.json").read_text()
    assert loaded.compare("seeds", "one", "score") == report.compare("seeds", "one", "score")
    assert np.shape(json.loads(Path("a.json").read_text())["policies"]["seeds"]["episode_scores"]) == (2, 4)


@pytest.mark.slow
def test_reports_of_two_processes_pair_as_one_run_does():
    rows = {"seeds": ["se", "open-loop", "dinkelbach"], "rival": "price-local"}
    for name, policy in rows.items():
        python(
            f"import d2d_gym; d2d_gym.evaluate({{{name!r}: {policy!r}}}, episodes=40).to_json('{name}.json')"
        )
    merged = load_report("seeds.json").merge(load_report("rival.json"))
    joint = evaluate(rows, episodes=40)
    assert list(merged.policies) == list(joint.policies)
    assert repr(merged.compare(*rows, "score")) == repr(joint.compare(*rows, "score"))
    assert [len(figure.axes) > 0 for figure in merged.plot()] == [True, True]


def test_a_difference_is_that_of_a_paired_t_test_whatever_the_signs():
    report = evaluate(["dinkelbach", "max-power"], episodes=30)
    scores = [report.episodes[name]["score"] for name in report.policies]
    assert scores[0].mean() > 0 > scores[1].mean()
    found = report.compare("dinkelbach", "max-power", "score")
    assert (found.ratio, found.ci) == (None, None) and found.metric == "score"
    assert found.difference_ci == pytest.approx(tuple(stats.ttest_rel(*scores).confidence_interval()))
    swapped = report.compare("max-power", "dinkelbach", "score")
    assert swapped.difference == -found.difference == pytest.approx(np.mean(scores[1] - scores[0]))
    assert swapped.difference_ci == pytest.approx([-bound for bound in found.difference_ci[::-1]])


@pytest.mark.parametrize(
    ("options", "metric"),
    [
        ({}, "score"),
        ({"env": VEHICLES}, "score"),
        ({"env": SOLO}, "own_score"),
        ({"rank_by": "sum_rate"}, "sum_rate"),
        ({"rank_by": "score_vs_nash"}, "score"),
        ({"rank_by": "peak", "metrics": {"peak": lambda episode: episode.rate.max()}}, "peak"),
    ],
)
def test_a_comparison_is_by_the_key_that_ranks_the_report(options, metric):
    report = evaluate(["se", "dinkelbach"], episodes=5, **options)
    found = report.compare(*report.policies)
    assert found == report.compare(*report.policies, metric) and found.difference > 0


def test_a_comparison_does_not_prefer_the_higher_sum_ee_to_the_higher_score():
    report = evaluate(["fixed", "dinkelbach"], episodes=300)
    assert report.compare("fixed", "dinkelbach").difference_ci[1] < 0
    assert report.compare("fixed", "dinkelbach", "sum_ee").difference_ci[0] > 0


def test_a_file_compares_only_its_scores():
    assert stored("se").compare("se", "nash").metric == "score"
    with pytest.raises(InputError, match="has only the score"):
        load_report("a.json").compare("se", "nash", "d2d_ee")


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"seed": 1}, "seed is 1, not 0"),
        ({"episodes": 7}, "episodes is 7, not 6"),
        ({"num_d2d": 4}, "num_d2d is 4, not 5"),
        ({"miss_price": 10}, "miss_price is 10"),
        ({"episode_length": 3}, "episode_length is 3"),
        ({"env": "D2DUnderlayFading-v0"}, "env is 'D2DUnderlayFading-v0'"),
        ({"gains": d2d_gym.sample_gains(d2d_gym.CellConfig(), 6)}, "hash of the gains"),
    ],
)
def test_reports_on_other_drops_or_rules_are_refused(other, cause):
    with pytest.raises(InputError, match=cause):
        stored("se").merge(stored("open-loop", "b.json", **other))


def test_two_cells_whose_functions_share_a_name_are_refused():
    def cell(exponent):
        return {"path_loss": lambda distance_m: 10 * exponent * np.log10(distance_m)}

    first = stored("se", **cell(2))
    assert len(first.merge(stored("max-power", "b.json", **cell(2))).policies) == 2
    with pytest.raises(InputError, match="a custom function in the scenario"):
        first.merge(stored("max-power", "b.json", **cell(2.1)))


def test_settings_that_only_shape_training_pair_and_are_noted():
    merged = stored("se").merge(stored("open-loop", "b.json", observation="global", qos_penalty=1))
    assert "observation=global" in merged.policies["open-loop"]["note"]


def test_a_merge_drops_a_repeat_and_numbers_a_namesake():
    merged = stored("se").merge(stored("se", "b.json"), stored({"se": "open-loop"}, "c.json"))
    assert set(merged.policies) == {"se", "se-2"}


def edited(change, checksum=False):
    def edit(text):
        data = json.loads(text)
        change(data)
        return json.dumps(report_file.with_checksum(data) if checksum else data)

    return edit


DAMAGE = {
    "cut": (lambda text: text[:900], "a.json"),
    "empty": (lambda text: "", "a.json"),
    "a list": (lambda text: "[]", "not a report"),
    "deep": (lambda text: "[" * 10**5, "a.json"),
    "nan": (lambda text: text.replace('"seed": 0', '"seed": NaN'), "NaN"),
    "a key twice": (lambda text: text.replace('"seed": 0', '"seed": 1, "seed": 0'), "twice"),
    "newer": (edited(lambda data: data.update(format=2)), "format"),
    "a figure": (edited(lambda data: data["policies"]["se"].update(missed=0.5)), "edited"),
    "no checksum": (edited(lambda data: data.pop("sha256")), "edited"),
    "a mean": (edited(lambda data: data["policies"]["se"].update(score=1e4), True), "not the mean"),
    "an episode": (edited(lambda data: data["policies"]["se"]["episode_scores"][0].pop(), True), "lacks"),
    "no policies": (edited(lambda data: data["policies"].clear(), True), "no policies"),
}


@pytest.mark.parametrize(("damage", "cause"), DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_edited_or_newer_file_is_refused(damage, cause, cli):
    stored("se")
    Path("a.json").write_text(damage(Path("a.json").read_text()))
    with pytest.raises(InputError, match=cause):
        load_report("a.json")
    code, _, error = cli("compare", "a.json")
    assert code == 2 and cause in error


def test_an_oversized_file_is_refused_unread():
    with open("a.json", "wb") as file:
        file.truncate(report_file.MAX_BYTES + 1)
    with pytest.raises(InputError, match="bytes"):
        load_report("a.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_is_the_same(encoding):
    report = stored("se")
    text = json.dumps(json.loads(Path("a.json").read_text()), indent=4, sort_keys=True)
    Path("a.json").write_text(text, encoding=encoding, newline="\r\n")
    assert load_report("a.json").to_dict() == report.to_dict()


def test_changing_the_dict_of_a_loaded_report_leaves_the_report_whole():
    report = stored("se")
    loaded = load_report("a.json")
    loaded.to_dict()["policies"]["se"].pop("episode_scores")
    loaded.to_json("b.json")
    assert load_report("b.json").to_dict() == report.to_dict()


def test_no_code_is_run_from_a_file(cli):
    Path("named_in_a_file.py").write_text("open('ran', 'w').close()")
    stored("se")

    def plant(data):
        data["config"]["path_loss"] = data["policies"]["se"]["source"]["policy"][0] = (
            "named_in_a_file:anything"
        )
        data["env"] = "named_in_a_file:Cell-v0"

    Path("a.json").write_text(edited(plant, checksum=True)(Path("a.json").read_text()))
    assert cli("compare", "a.json", "a.json")[0] == 0
    code, _, error = cli("verify", "a.json", "se")
    assert code == 2 and "--env" in error
    assert not Path("ran").exists() and "named_in_a_file" not in sys.modules


def test_a_name_from_a_file_stays_text(cli):
    name = "=<b>|x|\x1b[2J$_"
    report = stored({name: "se"})
    report.to_csv("a.csv")
    assert "<b>" not in report._repr_html_() and "\\$\\_" in report.to_latex()
    assert "\n'=" in Path("a.csv").read_text() and "\x1b" not in cli("compare", "a.json")[1]


def test_compare_prints_the_paired_difference_and_writes_the_merged_report(cli):
    for name in ("se", "open-loop"):
        assert cli("evaluate", name, "--episodes", 20, "--json", f"{name}.json")[0] == 0
    code, out, _ = cli("compare", "se.json", "open-loop.json", "--json", "both.json")
    found = load_report("both.json").compare("open-loop", "se", "score")
    assert code == 0 and f"{found.difference:.0f} [" in out
    assert "is an input" in cli("compare", "se.json", "open-loop.json", "--json", "se.json")[2]


def test_a_row_says_how_its_policy_was_made(tiny_run):
    policies = {"run": tiny_run, "rule": "fixed", "ours": "learned-local", "mine": quiet, "unsaid": quiet}
    rows = stored(policies, methods={"mine": "model-free"}, train_steps={"mine": 500}).to_dict()["policies"]
    assert {name: (row["method"], "train_steps" in row) for name, row in rows.items()} == {
        "run": ("model-free", True),
        "rule": ("designed", False),
        "ours": ("model-based", True),
        "mine": ("model-free", True),
        "unsaid": (None, False),
    }
    assert rows["run"]["train_steps"] == 5120 and rows["rule"]["tuned_settings"]
    assert len({rows[name]["source"]["weights_sha256"][0] for name in ("run", "ours", "rule")}) == 3


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"methods": {"se": "model-free"}}, "se is designed"),
        ({"methods": {"see": "designed"}}, "see"),
        ({"methods": {"se": "clever"}}, "clever"),
        ({"methods": "designed"}, "dict"),
        ({"train_steps": {"se": -1}}, "train_steps of se"),
    ],
)
def test_a_wrong_claim_of_a_method_is_refused(stated, cause):
    with pytest.raises(InputError, match=cause):
        evaluate("se", episodes=2, **stated)


def test_a_metric_of_which_less_is_better_ranks_so():
    metrics = {"watts": d2d_gym.less_is_better(lambda result: result.consumed_power_w.mean())}
    report = stored(["max-power", "dinkelbach"], metrics=metrics, rank_by="watts")
    assert list(report.policies) == list(report.merge(report).policies) == ["dinkelbach", "max-power"]


def test_no_metric_can_take_the_name_of_a_key_of_a_result_file():
    policies = {"seeds": ["fixed", "fixed"], "agent": "learned-local"}
    rows = evaluate(policies, SOLO, episodes=2).to_dict()["policies"].values()
    keys = {key for row in rows for key in row}
    assert {"starved", "method", "source", "train_steps", "tuned_settings", "episode_own_scores"} < keys
    for key in keys:
        with pytest.raises(InputError, match="not a valid metric name"):
            evaluate("se", metrics={key: lambda episode: 0})
