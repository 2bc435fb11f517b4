"""Every snippet in the docs, and every example script, runs as printed."""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from helpers import ROOT, VIEWS, run_script

import d2d_gym
from d2d_gym import CellConfig
from d2d_gym.cli import app
from d2d_gym.leaderboard import core
from d2d_gym.leaderboard.tables import ENVS

PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]
# Long jobs are run with these flags added. The leaderboard, the suite and the paper have tests of their own.
SHORTER = {"train": "--steps 1", "demo": "--steps 1", "sweep": "--steps 1 --seeds 0 --episodes 2 --jobs 1"}
PARSED_ONLY = ("leaderboard", "suite", "paper")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def cut_short(code):
    return re.sub(r"\.learn\([\d_]+", ".learn(1", code)


@pytest.fixture
def few_episodes(monkeypatch):
    """A report and the suite play only their first drops. Their own tests play all."""
    monkeypatch.setattr("d2d_gym.reports.evaluation.DEFAULT_EPISODES", 100)
    anchors = core.anchors()[..., :20]
    monkeypatch.setattr(core, "EPISODES", 20)
    monkeypatch.setattr(core, "anchors", lambda: anchors)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), flags=re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_the_snippets_of_a_page_run_in_order(page, cli, few_episodes, briefly_tuned):
    namespace = {}
    for language, text in blocks(page):
        if language == "python":
            exec(cut_short(text), namespace)
        elif language == "toml":
            Path(re.match(r"# (\S+)", text)[1]).write_text(text)
        elif language == "csv":
            Path("site.csv").write_text(text)
        else:
            assert language in ("sh", "text", "bibtex")
        for line in text.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            if program != "d2d-gym":
                assert program in ("pip", "python", "tensorboard", "dask") or (ROOT / program).exists()
                assert all((ROOT / word).exists() for word in words if word.startswith("scripts/"))
            elif words[0] in PARSED_ONLY or "--cluster" in words:
                typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])
            else:
                code, _, err = cli(*words, *SHORTER.get(words[0], "").split())
                assert code == 0, err
    if page.name == "optimising.md":
        assert blocks(page)[0][1].count("\n") < 40
        for report in namespace["result"].reports:
            assert report.compare("graph", "wmmse", "score").ratio > 0.97


def test_the_readme_prints_the_script_that_it_names():
    assert ("python", (ROOT / "scripts/train_sb3.py").read_text()) in blocks(ROOT / "README.md")


def test_every_id_has_a_page_with_a_picture():
    texts = [page.read_text() for page in (ROOT / "docs/ids").glob("*.md")]
    assert {text.split()[1] for text in texts if "\n![" in text} == set(ENVS)


def test_the_citation_names_this_version():
    assert f"\nversion: {d2d_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"version {d2d_gym.__version__}}}" in (ROOT / "docs/citing.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("dqn_solo", "own EE"),
        ("pettingzoo_supersuit", "PPO"),
    ],
)
def test_the_examples_run(script, expected, tmp_path):
    (tmp_path / "short.py").write_text(cut_short((ROOT / "scripts" / f"{script}.py").read_text()))
    assert expected in run_script(tmp_path / "short.py", cwd=tmp_path)


EXAMPLES = {
    "arrivals": "(dynamics changed), 100 episodes",
    "battery": "(dynamics changed), 100 episodes",
    "qos_targets": "Targets-v0, 100 episodes",
    "recorded_drive": "mobility changed), 100 episodes",
    "cell": "Hotspot-v0, 100 episodes",
    "metric": "edge_rate [95%]",
    "motion": "Road-v0, 100 episodes",
    "observation": "d2d_0 observes",
    "path_loss": "Wall-v0, 100 episodes",
    "policy": "best_channel",
    "reward": "rewards: [",
    "weights": "WeightedIC-v0, 1,000 episodes",
}


STUDIES = {"underlay_paper": 7, "mode_selection": 3, "reflecting_surface": 3, "flying_station": 3}
STUDIES |= {"age_of_information": 3}
SHORT_EXAMPLES = [script for script in sorted((ROOT / "examples").glob("*.py")) if script.stem not in STUDIES]


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_writes_its_figures_and_tables(name, tmp_path, capsys, untuned, no_picture_of_a_run):
    script = ROOT / "examples" / f"{name}.py"
    runpy.run_path(script)["main"](tmp_path, steps=1, episodes=2, seeds=1)
    assert len([*tmp_path.glob("*.pdf"), *tmp_path.glob("*.tex")]) == STUDIES[name]
    assert "against search" in capsys.readouterr().out
    assert f"examples/{script.name}" in (ROOT / "docs/studies.md").read_text()
    model = re.search(r"^(class|MODEL).*?(?=^def )", script.read_text(), re.DOTALL | re.MULTILINE)[0]
    assert len([line for line in model.splitlines() if line.strip()]) <= 30


@pytest.mark.parametrize("script", SHORT_EXAMPLES, ids=lambda script: script.stem)
def test_an_example_of_adding_something_is_short_and_runs(script, capsys):
    runpy.run_path(script, run_name="__main__")
    assert EXAMPLES[script.stem] in capsys.readouterr().out
    assert len(script.read_text().splitlines()) < 25
    assert f"examples/{script.name}" in (ROOT / "docs/own-cells.md").read_text()


@pytest.mark.slow
def test_the_study_leaves_its_figures_and_its_table(tmp_path, monkeypatch, untuned):
    code = (ROOT / "scripts/study.py").read_text()
    assert len(code.splitlines()) < 80 and ", 300, 150, 16\n" in code
    monkeypatch.setattr("sys.argv", ["study.py", str(tmp_path)])
    exec(code.replace(", 300, 150, 16\n", ", 3, 1, 2\n"), {})
    assert len(list(tmp_path.glob("*.pdf"))) == 6 and "learner & $" in (tmp_path / "table.tex").read_text()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), flags=re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_config_field_is_documented():
    page = (ROOT / "docs/cells.md").read_text()
    assert [name for name in CellConfig().to_dict() if f"`{name}`" not in page] == []
    assert [name for name in CellConfig().to_dict() if name not in CellConfig.__doc__] == []
    assert list(inspect.signature(CellConfig).parameters) == list(CellConfig().to_dict())


def run_example(thing):
    names = {"d2d_gym": d2d_gym, "gym": gym, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, thing.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


MODULES = d2d_gym, d2d_gym.baselines, d2d_gym.agents
PUBLIC = {name: module for module in MODULES for name in module.__all__} | {"TorchRLEnv": d2d_gym.agents}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_a_public_name_runs(name, tmp_path, monkeypatch, few_episodes):
    monkeypatch.chdir(tmp_path)
    run_example(getattr(PUBLIC[name], name))


@pytest.mark.parametrize("view", VIEWS)
def test_help_on_an_env_is_its_manual(view):
    kind = type(VIEWS[view]("random").unwrapped)
    sections = re.findall(r"^## (.*)\n.", inspect.getdoc(kind), flags=re.MULTILINE)
    assert sections[1:6] == ["Action Space", "Observation Space", "Rewards", "Starting State", "Episode End"]
    arguments = inspect.signature(kind).parameters
    assert arguments["num_d2d"].default == 5 and "settings" not in arguments
    assert all(name in kind.__doc__ for name in arguments.keys() - CellConfig().to_dict().keys())
    run_example(kind)
