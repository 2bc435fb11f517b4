"""The leaderboard, and the result files that it is built from."""

import re
import runpy
import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import DOWNLINK, IDS, ROOT, SOLO, TRAFFIC, VEHICLES, arrays_of, rows_of

from d2d_gym import evaluate, load_report
from d2d_gym.catalog.registry import POLICIES
from d2d_gym.catalog.setup import scoring_setup
from d2d_gym.leaderboard import gathering, tables
from d2d_gym.leaderboard.ranking import Ranking
from d2d_gym.reports.pairing import same_scores
from d2d_gym.support.archives import read_checksummed

RESULTS = ROOT / "docs/results"
FILES = sorted(RESULTS.glob("*/*.json"))
FADING = IDS[2]
model_free = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/model_free.py")))


def rows(text):
    lines = [line for line in text.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def section(title, page=None):
    page = page or (ROOT / "docs/leaderboard.md").read_text()
    return page.split(f"\n## {title}\n")[1].split("\n## ")[0]


def leading(title, page=None):
    header, *body = rows(section(title, page).split("<details>")[0])
    return {row[0]: dict(zip(header, row, strict=True)) for row in body}


@pytest.fixture
def results(cli):
    """A folder with a few of our files, in the directory of `cli`."""
    Path("results", IDS[0]).mkdir(parents=True)
    for name in ("price-local", "dinkelbach", "learned-local", "optimum-score"):
        shutil.copy(RESULTS / IDS[0] / f"{name}.json", Path("results", IDS[0]))
    return Path("results", IDS[0])


def board(cli, *words):
    code, _, error = cli("leaderboard", *words, "--env", IDS[0], "--results", "results", "--out", "b.md")
    return Path("b.md").read_text() if code == 0 else error


@pytest.mark.slow
def test_the_page_is_what_the_files_give(cli, monkeypatch):
    monkeypatch.setattr(gathering, "score", None)
    assert cli("leaderboard", "--out", "docs/leaderboard.md")[0] == 0
    page = Path("docs/leaderboard.md").read_text()
    assert page == (ROOT / "docs/leaderboard.md").read_text(), (
        "run d2d-gym leaderboard --out docs/leaderboard.md"
    )
    pictures = re.findall(r"]\((images/.*)\)", page)
    assert len(pictures) == len(tables.TABLES) + 1 and all(Path("docs", each).is_file() for each in pictures)


def test_the_readme_repeats_the_leaderboard():
    header, *body = rows((ROOT / "README.md").read_text().split("## Scores")[1].split("\n## ")[0])
    assert {"missed", "starved", "qualified", "train steps"} < set(header) and len(body) == 6
    for env, *cells in body:
        assert dict(zip(header[1:], cells, strict=True)).items() <= leading(env)[cells[0]].items()


@pytest.mark.parametrize("folder", sorted({path.parent for path in FILES}), ids=lambda folder: folder.name)
def test_a_published_row_states_its_method_and_comes_with_its_weights(folder):
    for path in gathering.result_files(folder):
        ((name, row),) = load_report(path).to_dict()["policies"].items()
        source = row["source"]
        assert name == path.stem and source["load"] and row["method"], path
        is_trained = row["method"] != "designed"
        assert is_trained == bool(row.get("train_steps")) == all(source["weights_sha256"]), path
        for policy in set(source["policy"]) - POLICIES.keys():
            first, *loader = policy.split(":")
            files = [first.replace(".", "/") + ".py", *loader[1:]] if loader else [first]
            assert all((ROOT / file).is_file() for file in files), path


def test_all_weights_are_small_and_hold_no_pickle():
    for path in (ROOT / "agents/trained").rglob("*.*"):
        assert path.stat().st_size < 10**6 and read_checksummed(path, "agent", 1)[1], path
    for path in set(RESULTS.rglob("*.*")) - {*FILES, *RESULTS.rglob("*.csv")}:
        assert path.stat().st_size < 10**6 and arrays_of(path), path


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        f"{IDS[0]}/price-local",
        f"{IDS[0]}/learned-neighbours",
        f"{IDS[0]}-fair/learned-global",
        f"{SOLO}/dinkelbach",
        f"{FADING}/learned-local",
        "D2DUnderlayDiscrete-v0/random",
        "D2DAdHoc-v1/wmmse",
        f"{DOWNLINK}/best-user",
        f"{VEHICLES}/load-threshold",
        f"{IDS[0]}/ppo",
        "GaussianIC-v0/sun",
    ],
)
def test_a_published_row_is_given_by_its_policy(row, cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    path = RESULTS / f"{row}.json"
    source = load_report(path).to_dict()["policies"][path.stem]["source"]
    code, out, error = cli("verify", path, *source["policy"])
    assert code == 0 and "each episode's score agrees" in out, out + error


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        "D2DUnderlayTraffic-v1/lookahead",
        "D2DUnderlayHarvest-v0/lyapunov",
        "D2DLongRun-v0/dual-local",
        "D2DNewRadio-v0/retry-power",
        "D2DUnderlayDiscrete-v0/qmix",
        "GaussianIC-v0/igcnet",
        "GaussianIC-v0/uwmmse",
    ],
)
def test_a_costly_row_is_given_by_its_policy_in_its_first_episodes(row, monkeypatch):
    monkeypatch.chdir(ROOT)
    env, name = row.split("/")
    stored = load_report(RESULTS / f"{row}.json").to_dict()["policies"][name]
    played = evaluate({name: stored["source"]["policy"]}, env, episodes=100).to_dict()["policies"][name]
    assert played["source"]["weights_sha256"] == stored["source"]["weights_sha256"]
    for whole, first in zip(stored["episode_scores"], played["episode_scores"], strict=True):
        assert same_scores(np.array(whole[:100]), np.array(first), same_machine=False)


@pytest.mark.slow
@pytest.mark.parametrize(("env", "attribute"), [(DOWNLINK, "downlink"), (FADING, "fading")])
def test_the_predictive_search_gives_the_first_episodes_of_its_file(env, attribute, monkeypatch):
    monkeypatch.chdir(ROOT)
    played = evaluate({"rule": f"scripts.rivals.predictive_search:{attribute}"}, env, episodes=2)
    stored = load_report(RESULTS / env / "predictive-search.json").episodes["predictive-search"]["score"]
    assert played.episodes["rule"]["score"] == pytest.approx(stored[:2], rel=1e-2)


def test_a_table_leads_with_the_best_of_each_method_and_level():
    table = tables.Table(DOWNLINK)
    report = gathering.read_results(table, gathering.result_files(RESULTS / DOWNLINK))
    best = {}
    for name, row in reversed(report.policies.items()):
        best[row["knows"], row["method"]] = name
    shown = leading(DOWNLINK)
    assert set(shown) == set(best.values()) == set(Ranking(gathering.Standing(table, report)).leading)
    assert float(shown["learned-neighbours"]["starved"].strip("%")) > 50
    assert {row["qualified"] for row in shown.values()} == {"-"}


def test_where_gains_are_late_the_table_has_both_yardsticks():
    agent = leading(FADING)["learned-neighbours"]
    assert float(agent["of ceiling"]) < 0.9 < 0.97 < float(agent["of best global"])


@pytest.mark.slow
def test_an_outsider_adds_a_row_by_adding_a_file(cli, results):
    Path("their_rule.py").write_text("play = lambda seen: [0.2] * 18")
    words = ["their_rule:play", "--name", "<b>a|b", "--method", "model-free", "--train-steps", "2500000"]
    assert cli("evaluate", *words, "--json", results / "theirs.json")[0] == 0
    page = board(cli)
    (row,) = [row for row in leading(IDS[0], page).values() if row["method"] == "model-free"]
    assert row["train steps"] == "2.5M" and "<b>a|b" not in page and "dinkelbach" not in leading(IDS[0], page)
    command = re.search(r"d2d-gym evaluate their_rule.*-v0", page)[0].replace("\\", "")
    assert shlex.split(command)[2:] == [*words, "--env", IDS[0]]


def test_a_file_of_another_game_or_a_second_of_one_name_is_refused(cli, results):
    shutil.copy(results / "dinkelbach.json", results / "again.json")
    assert "both contain a policy named dinkelbach" in board(cli)
    evaluate("se", episodes=5).to_json(results / "again.json")
    assert "episodes is 5, not 1000" in board(cli)
    results.rename("results/D2DUnderlay")
    assert "does not match a leaderboard table" in cli("leaderboard", "--results", "results")[2]


@pytest.mark.slow
def test_a_users_agent_joins_the_published_rows(cli, results, tiny_run):
    shutil.copytree(tiny_run, "my_run&1")
    page = board(cli, "my_run&1", "--out", "b.tex")
    assert page.count("\n## ") == 1 and leading(IDS[0], page)["my_run\\&1"]["method"] == "model-free"
    latex = Path("b.tex").read_text()
    assert "\nmy\\_run\\&1 & local &" in latex and latex.count("\\begin{tabular}") == 2
    rivals = ["price-local", "learned-local"]
    gap = evaluate(rivals).compare(*rivals, "score").difference
    shown = leading(IDS[0], page)["price-local"]["gap to level's best [95%]"]
    assert float(shown.split()[0]) == pytest.approx(gap, abs=0.01)
    code, _, error = cli("leaderboard", "my_run&1", "--env", "D2DUnderlayDense-v0")
    assert code == 2 and "this scenario has 25 pairs" in error
    assert cli("leaderboard", "my_run&1", "--out", "my_run&1/agent.npz")[0] == 2


@pytest.mark.slow
def test_with_other_episodes_all_named_policies_play_anew(cli, untuned, monkeypatch):
    def shorter(env, sources, settings):  # where the gains move, the optima solve each step anew
        return scoring_setup(
            env, sources, settings | ({} if env in (TRAFFIC, VEHICLES) else {"episode_length": 2})
        )

    monkeypatch.setattr(tables, "scoring_setup", shorter)
    # The test of the published page draws every picture.
    for name in ("plot_ranking", "save_figure"):
        monkeypatch.setattr(f"d2d_gym.leaderboard.page.{name}", lambda *picture: None)
    monkeypatch.setattr(
        gathering, "TABLES", [tables.Table(each.env, each.objective) for each in tables.TABLES]
    )
    assert cli("leaderboard", "--out", "board.md", "--episodes", 2)[0] == 0
    page = Path("board.md").read_text()
    assert all(f"## {table.title}\n" in page for table in tables.TABLES)
    counts = [page.count(f"| {name} | `d2d-gym") for name in ("learned-global", "lookahead", "optimum-score")]
    assert counts == [6, 2, 15] and "| search |" not in page
    assert re.search("same scores as a listed policy: .*lookahead", section(IDS[0], page))


@pytest.mark.parametrize(("env", "learner"), model_free.ROWS)
def test_a_model_free_row_keeps_its_budget_rises_and_is_on_its_page(env, learner):
    row = load_report(RESULTS / env / f"{learner}.json").policies[learner]
    assert (row["method"], row["knows"], len(row["seed_scores"])) == ("model-free", "local", 3)
    budget = model_free.budget(env)
    if (env, learner) == (VEHICLES, "dqn"):  # steps are rounded up to whole episodes of its 1,024 UEs
        budget += -budget % (1024 * 100)
    assert row["train_steps"] == pytest.approx(budget, rel=0.02)
    random = load_report(RESULTS / env / "random.json").policies["random"]
    assert min(row["seed_scores"]) > random["score_ci"][1]
    (line,) = [own for own in rows((ROOT / "docs/model-free.md").read_text()) if own[:2] == [env, learner]]
    rule = load_report(RESULTS / env / f"{line[3]}.json").policies[line[3]]
    for seed in range(3):
        curve = [float(point["score"]) for point in rows_of(RESULTS / env / learner / f"{seed}.csv")]
        assert curve[-1] - curve[0] > 0.5 * (rule["score"] - curve[0]) > 0  # over half of the way to the rule
        if learner == "ppo":
            stored = read_checksummed(RESULTS / env / learner / f"{seed}.npz", "agent", 1)[0]["settings"]
            assert (stored["seed"], stored["recipe"]["steps"]) == (seed, model_free.budget(env))
    key = "own_score" if env == SOLO else "score"
    assert float(line[2]) == pytest.approx(row[key] / rule[key], abs=0.005)
    assert line[4] == f"`{shlex.join(model_free.command(env, learner))}`"
