"""Show that the hot loops vectorise: the widest floating-point operation in each kernel's compiled code."""

import os
import re
import tempfile

with tempfile.TemporaryDirectory() as empty:
    # Numba cannot show code that it loaded from its cache.
    os.environ["NUMBA_CACHE_DIR"] = empty
    import gymnasium as gym

    from d2d_gym.envs import actions, observations
    from d2d_gym.radio import channel, draws, physics

    env = gym.make("D2DUnderlay-v0")
    env.reset()
    env.step(env.action_space.sample())
    for kernel in (
        actions.decode_cells,
        physics.interference,
        observations.local_rows,
        draws._fill,
        channel._apply_mean_gain,
    ):
        code = "".join(kernel.inspect_llvm().values())  # type: ignore[union-attr]
        widths = re.findall(r"= f(?:mul|add|div) <(\d+) x double>", code)
        print(f"{kernel.__name__}: up to {max(map(int, widths), default=1)} doubles wide")
