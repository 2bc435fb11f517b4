"""Show that the hot loops vectorise: the widest floating-point operation in each kernel's compiled code."""

import inspect
import os
import re
import tempfile
from typing import Any

with tempfile.TemporaryDirectory() as empty:
    # Numba cannot show code that it loaded from its cache.
    os.environ["NUMBA_CACHE_DIR"] = empty
    import gymnasium as gym

    from d2d_gym.game import actions, features
    from d2d_gym.radio import draws, fading, measurement, path_loss

    env = gym.make("D2DUrban-v1")
    env.reset()
    env.step(env.action_space.sample())
    kernels: list[Any] = [actions.decode_batch, measurement._achieve, draws.fill_complex_normal]
    kernels += [
        inspect.unwrap(run, stop=lambda f: hasattr(f, "inspect_llvm"))
        for run in (features.write_local, fading._follow, path_loss._3gpp_gains)
    ]
    for kernel in kernels:
        widths = re.findall(r"= f(?:mul|add|div) <(\d+) x double>", "".join(kernel.inspect_llvm().values()))
        print(f"{kernel.__name__}: up to {max(map(int, widths), default=1)} doubles wide")
