import ast
import graphlib
import inspect
import re
import sys

import gymnasium as gym
import pytest
from helpers import ROOT, python
from stable_baselines3 import PPO

import d2d_gym

LAYERS = [
    "support",
    "files",
    "radio",
    "game",
    "policies",
    "baselines",
    "scoring",
    "differentiable",
    "tuning",
    "learned",
    "catalog",
    "envs",
    "reports",
    "leaderboard",
    "paper",
    "agents",
    "cli",
]


def imports_in(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    found = [parts for path in (ROOT / "d2d_gym" / layer).rglob("*.py") for parts in imports_in(path)]
    assert found
    assert {parts[1] for parts in found if parts[0] == "d2d_gym"} <= allowed
    outside = {parts[0] for parts in found}
    assert layer not in ("support", "files", "radio") or not outside & {"gymnasium", "pettingzoo"}


def source_files():
    return [path for layer in LAYERS for path in (ROOT / "d2d_gym" / layer).rglob("*.py")]


def files_that(condition):
    return {path.relative_to(ROOT / "d2d_gym").as_posix() for path in source_files() if condition(path)}


def test_the_architecture_page_lists_the_layers_in_this_order():
    table = (ROOT / "docs/architecture.md").read_text().split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == LAYERS[::-1]


def test_outside_agents_only_the_listed_modules_import_torch():
    heavy = {"torch", "torchrl", "stable_baselines3", "tensorboard"}
    found = files_that(lambda path: any(parts[0] in heavy for parts in imports_in(path)))
    networks = ("channel_weights", "graph_net", "torch_drops", "torch_episode")
    expected = {"policies/tensordict_loop.py", *(f"learned/networks/{name}.py" for name in networks)}
    assert {name for name in found if not name.startswith(("agents/", "cli/"))} == expected


def test_the_source_scans_no_heap_reads_no_bytecode_and_imports_itself_only_by_statements():
    assert not files_that(lambda path: any(parts[0] in ("gc", "dis") for parts in imports_in(path)))
    by_string = re.compile(r"import_(object|module)\(f?.d2d_gym")
    # The two packages load their own public names on first use.
    assert files_that(lambda path: by_string.search(path.read_text())) == {"agents/__init__.py"}


def test_scoring_a_model_enters_at_most_60_files():
    model = PPO("MlpPolicy", gym.make("D2DUnderlay-v0"))
    d2d_gym.evaluate(model, episodes=2)
    entered = set()
    sys.setprofile(lambda frame, event, _: entered.add(frame.f_globals.get("__name__", "")))
    try:
        d2d_gym.evaluate(model, episodes=2)
    finally:
        sys.setprofile(None)
    assert 30 < sum(name.startswith("d2d_gym") for name in entered) <= 60


def test_no_modules_import_each_other_in_a_circle():
    paths = [path for layer in LAYERS for path in (ROOT / "d2d_gym" / layer).rglob("[!_]*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {
        module: {".".join(parts[:end]) for parts in imports_in(path) for end in (None, -1)} & modules.keys()
        for module, path in modules.items()
    }
    assert "d2d_gym.radio.physics" in graph["d2d_gym.radio.measurement"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_the_env_and_the_baselines_load_no_torch_and_no_matplotlib():
    code = "import d2d_gym, sys; d2d_gym.evaluate(['se', 'learned-local'], episodes=2); print(*sys.modules)"
    assert not {"torch", "stable_baselines3", "matplotlib"} & set(python(code).split())


def test_the_public_surface_is_the_documented_one():
    page = (ROOT / "docs/api.md").read_text()
    for module in (d2d_gym, d2d_gym.baselines, d2d_gym.differentiable, d2d_gym.agents):
        section = page.split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
        listed = [line.split("`")[1].split("(")[0] for line in section.splitlines() if line.startswith("| `")]
        by_name_only = ["TorchRLEnv"] if module is d2d_gym.agents else []
        assert sorted(listed) == sorted(module.__all__ + by_name_only)
        assert all(inspect.getdoc(getattr(module, name)) for name in listed)


@pytest.mark.slow
def test_importing_all_names_leaves_the_start_method_of_processes_open():
    code = "from d2d_gym.agents import *; import multiprocessing as mp; print(mp.get_start_method(True))"
    assert python(code).split() == ["None"]
