import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, python

import d2d_gym
from d2d_gym.support import jit

KERNEL = """
import numpy as np
from d2d_gym.game.actions import _all_finite as kernel
print(kernel(np.ones(3)), len(kernel.stats.cache_hits))
"""


def test_editing_a_called_function_retires_the_callers_cache(monkeypatch):
    caller = "d2d_gym.baselines.solvers.nash"
    assert d2d_gym.baselines.solve_nash.__module__ == caller
    before, read = jit._source_digest(caller), Path.read_text
    edited = Path(sys.modules["d2d_gym.radio.physics"].__file__)
    monkeypatch.setattr(Path, "read_text", lambda path, **how: read(path, **how) + "#" * (path == edited))
    jit._source_digest.cache_clear()
    after = jit._source_digest(caller)
    jit._source_digest.cache_clear()
    assert after != before


@pytest.mark.slow
def test_a_damaged_compile_cache_is_not_an_error(tmp_path):
    code = KERNEL
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}}
    assert [python(code, **options), python(code, **options)] == ["True 0\n", "True 1\n"]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:30])
    assert python(code, **options) == "True 0\n"


@pytest.mark.slow
def test_without_numbas_private_cache_kernels_compile_in_memory():
    code = "import numba.core.caching as caching; del caching.Cache._load_overload\n"
    code += KERNEL
    assert [python(code), python(code)] == ["True 0\n"] * 2


def test_no_integer_array_has_the_platforms_width():
    """On Windows, NumPy 1 gives an `int` 32 bits, which the kernels' counts and hashes overflow."""
    platform_int = re.compile(r"astype\(int\)|dtype=int\b|np\.(zeros|empty|ones|full)\(.*, int\)|np\.int_\b")
    for folder in ("d2d_gym", "agents", "baselines"):
        assert [path for path in (ROOT / folder).rglob("*.py") if platform_int.search(path.read_text())] == []


def test_a_record_never_asks_numpy_for_its_own_int(monkeypatch):
    asked, dtype = [], np.dtype
    monkeypatch.setattr(np, "dtype", lambda kind, align: asked.append(kind[1]) or dtype(kind, align=align))
    assert jit.record(count=int, share=float).itemsize == 16
    assert asked == [[("count", np.int64), ("share", float)]]
