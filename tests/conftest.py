import os

# Set before NumPy, torch or matplotlib load. Tests run in parallel, and open no window.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")

import pytest
from hypothesis import settings

settings.register_profile("project", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("project")


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """A finished PPO run of four small rounds. Copy it before changing it."""
    from helpers import TINY

    from d2d_gym.agents import train

    return train(tmp_path_factory.mktemp("runs") / "tiny", **TINY)


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command in this process, from an empty directory. Returns (exit code, stdout, stderr)."""
    from d2d_gym.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*args):
        monkeypatch.setattr("sys.argv", ["d2d-gym", *map(str, args)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        code = stop.value.code
        return (1, out, err + code) if isinstance(code, str) else (code or 0, out, err)

    return run
