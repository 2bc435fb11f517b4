"""The printed report, and what the command says to compare with."""

import shlex

import pytest
from helpers import HARVEST, IDS, ROOT, SOLO, TRAFFIC, VEHICLES

from d2d_gym import evaluate, load_report
from d2d_gym.catalog.registry import POLICIES
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.leaderboard.rivals import LEVELS, fits, rival_of
from d2d_gym.leaderboard.tables import ENVS, Table

RESULTS = ROOT / "docs/results"


def rows_in(env):
    first, *others = (load_report(path) for path in sorted((RESULTS / env).glob("*.json")))
    return first.merge(*others)


@pytest.mark.parametrize("env", ENVS)
def test_all_rows_of_an_id_print_as_one_table_within_100_columns_and_its_rivals_are_the_best(env):
    report = rows_in(env)
    lines = str(report).splitlines()
    assert max(map(len, lines)) <= 100 and sum(line.startswith("---") for line in lines) == 1
    head = next(line for line in lines if line.startswith("policy"))
    assert all(word in head for word in ("score [95%]", "missed", "starved", "knows"))
    assert ("of Nash" in head) == any(row["score_vs_nash"] for row in report.policies.values())
    assert report._repr_html_().count("<table>") == 1 and report.details()._repr_html_().count("<table>") == 3

    setup = Table(env).setup
    rules = {
        name: row for name, row in report.policies.items() if name in POLICIES and row["method"] == "designed"
    }
    for level in LEVELS:
        allowed = [name for name in rules if KNOWLEDGE.index(rules[name]["knows"]) <= KNOWLEDGE.index(level)]
        assert rival_of(level, setup) == max(
            allowed, key=lambda name: rules[name].get("own_score", rules[name]["score"])
        )
    assert all(fits(name, setup) for name in rules)


@pytest.mark.parametrize(
    ("env", "headlines"),
    [
        (IDS[0], "D2D EE  cell. EE"),
        (TRAFFIC, "on time  D2D EE"),
        (VEHICLES, "on time  cell. rate"),
        (HARVEST, "sum rate"),
    ],
)
def test_an_id_has_its_own_headlines(env, headlines):
    assert headlines in str(load_report(RESULTS / env / "se.json"))


def test_an_ordinary_report_has_no_notes():
    assert len(str(load_report(RESULTS / IDS[0] / "price-local.json")).split("\n\n")) == 2


def test_long_names_and_many_metrics_keep_the_width_and_lose_nothing():
    name = "runs/" + "long-" * 12
    metrics = {f"metric_{n}": lambda result, n=n: n + result.rate.mean() for n in range(4)}
    report = evaluate({name: "se", "b": "random"}, episodes=3, metrics=metrics, rank_by="metric_3")
    text = str(report)
    assert max(map(len, text.splitlines())) <= 100 and f"\n{name}\n" in text
    assert "metric_3 [95%]" in text and "also shows metric_0, metric_1, metric_2." in text
    assert all(f"{key} [95%]" in report.details() for key in metrics)


def test_details_has_what_the_table_leaves_out(cli):
    short, whole = (cli("evaluate", "se", "--episodes", 2, *flag)[1] for flag in ((), ["--details"]))
    assert all(word in whole and word not in short for word in ("qualified", "exploit.", "sum EE / Nash"))


@pytest.mark.parametrize(
    ("env", "first", "absent"),
    [(IDS[0], "price-local", "lookahead"), (TRAFFIC, "lookahead", "greedy"), (SOLO, "dinkelbach", "nash")],
)
def test_the_list_of_an_id_leads_with_the_rival(env, first, absent, cli):
    code, out, _ = cli("list", "--env", env)
    names = [word for line in out.splitlines() for word in line.split()[:1] if word in POLICIES]
    assert code == 0 and names[0] == first and absent not in names


@pytest.mark.slow
@pytest.mark.parametrize("env", SCENARIOS)
def test_whatever_is_listed_loads(env, untuned):
    setup = Table(env).setup
    assert all(setup.load(name).knows == POLICIES[name].knows for name in POLICIES if fits(name, setup))


def test_evaluate_prints_the_command_that_adds_the_rival(cli):
    agent = RESULTS / HARVEST / "ppo/0.npz"
    code, out, _ = cli(
        "evaluate", agent, "--env", HARVEST, "--episodes", 2, "--seed", 3, "--set", "reward=harm"
    )
    words = shlex.split(out.split("Add the baseline to beat: d2d-gym ")[1])
    code, again, _ = cli(*words)
    assert (
        code == 0 and "\nlyapunov " in again and "2 episodes with seed 3" in again and "Add the" not in again
    )
    assert "Add the" not in cli("evaluate", "se", "--episodes", 2)[1]
