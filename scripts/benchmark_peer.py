"""The timing loop of benchmark.py. Run as a script, it times a peer inside the peer's own environment."""

import importlib
import sys
import time
from collections.abc import Callable
from typing import Any


def steps_per_s(env: Any, sample: Callable[[], Any], seconds: float) -> float:
    """Steps with random actions, resets included. The actions are drawn before the clock starts."""
    env.reset()
    actions = [sample() for _ in range(100)]
    began = time.perf_counter()
    steps = 0
    while time.perf_counter() - began < seconds:
        for action in actions:
            result = env.step(action)
            # The old gym API has one flag, which gym-d2d keeps in a dict.
            if (result[2] or result[3]) if len(result) == 5 else result[2]["__all__"]:
                env.reset()
        steps += len(actions)
    return steps / (time.perf_counter() - began)


def gym_d2d(pairs: str, channels: str) -> tuple[Any, Callable[[], Any]]:
    config = {"num_due_pairs": int(pairs), "num_cues": int(channels), "num_rbs": int(channels)}
    env = importlib.import_module("gym_d2d.envs").D2DEnv(config)
    kinds = {agent: "due" if agent.startswith("due") else "cue" for agent in env.reset()}
    return env, lambda: {agent: env.action_space[kind].sample() for agent, kind in kinds.items()}


def mobile_env() -> tuple[Any, Callable[[], Any]]:
    env = importlib.import_module("gymnasium").make("mobile_env:mobile-small-central-v0")
    return env, env.action_space.sample


if __name__ == "__main__":
    peer = gym_d2d(*sys.argv[2:]) if sys.argv[1] == "gym-d2d" else mobile_env()
    for line in sys.stdin:
        print("rate", steps_per_s(*peer, float(line)), flush=True)
