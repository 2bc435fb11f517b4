"""The built wheel, used as a user would: from a directory with an `agents` folder of its own."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from helpers import COMMAND, ROOT, python

WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "tensorboard"]))
import d2d_gym, d2d_gym.cli, gymnasium
env = gymnasium.make("D2DUnderlay-v0")
env.step(d2d_gym.make_policy("ppo-selfish", env).predict(env.reset()[0])[0])
print(d2d_gym.__file__)
sys.argv, sys.stderr = ["d2d-gym", "train"], sys.stdout
try:
    d2d_gym.cli.main()
except SystemExit as stop:
    print(stop.code)
"""


@pytest.mark.slow
def test_the_wheel(tmp_path):
    # A checkout without its two links, as on Windows, built through an sdist.
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for folder in ("d2d_gym", "agents", "baselines"):
        shutil.copytree(
            ROOT / folder,
            source / folder,
            ignore=shutil.ignore_patterns("__pycache__", "agents", "baselines"),
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source],
        check=True,
        capture_output=True,
        cwd=tmp_path,
    )
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["d2d_gym"]
    assert len(list(site.glob("d2d_gym/agents/trained/*.npz"))) == 5
    assert len(list(site.glob("d2d_gym/agents/trained/*/local.npz"))) == 15

    # Files in the place of the cache directories make them unwritable, even for root.
    for package in [path.parent for path in site.rglob("__init__.py")]:
        (package / "__pycache__").touch()
    (tmp_path / "home").touch()
    for own in ("agents", "baselines"):
        (work / own).mkdir(parents=True)
        (work / own / "__init__.py").write_text("raise RuntimeError('the user owns this name')")
    variables = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    path = os.pathsep.join(map(str, (site, ROOT / "tests/startup")))
    options = {"cwd": work, "env": variables | {"PYTHONPATH": path, "HOME": str(tmp_path / "home")}}
    where, error, code = python(WITHOUT_EXTRAS, **options).splitlines()
    assert where.startswith(str(site)) and 'pip install ".[train]"' in error and code == "2"

    options["env"]["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")
    for command in ("train --steps 1 --hp parallel_ues=16 --out run", "evaluate run gnn-sum --episodes 2"):
        flags = [*command.split(), "--env", "GaussianIC-v0"]
        done = subprocess.run([*COMMAND, *flags], capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
    assert "gnn-sum" in done.stdout
