"""The timing loop of benchmark.py. Run as a script, it times a peer inside the peer's own environment."""

import importlib
import itertools
import sys
import time
from collections.abc import Callable
from functools import partial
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


def sionna_links_per_s(links: int) -> Callable[[float], float]:
    """Return a timer of Sionna's outer loop and its abstraction of the physical layer, on given SINRs."""
    torch = importlib.import_module("torch")
    system = importlib.import_module("sionna.sys")
    physical_layer = system.PHYAbstraction()
    outer_loop = system.OuterLoopLinkAdaptation(physical_layer, num_ut=links, bler_target=0.1)
    symbols = torch.full((links,), 576)
    sinrs = itertools.cycle(10 ** (2 * torch.rand(8, links)))
    last = {"harq_feedback": torch.full((links,), -1), "sinr_eff": next(sinrs)}
    table = {"mcs_table_index": 1, "mcs_category": 1}

    def rate(seconds: float) -> float:
        began = time.perf_counter()
        slots = 0
        while time.perf_counter() - began < seconds:
            mcs = outer_loop(symbols, **last, **table)
            sinr = next(sinrs)
            feedback = physical_layer(mcs, sinr_eff=sinr, num_allocated_re=symbols, **table)[1]
            last.update(harq_feedback=feedback, sinr_eff=sinr)
            slots += 1
        return slots * links / (time.perf_counter() - began)

    return rate


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    if name == "sionna-no-rt":
        timer = sionna_links_per_s(int(arguments[0]))
    else:
        timer = partial(steps_per_s, *(gym_d2d(*arguments) if name == "gym-d2d" else mobile_env()))
    for line in sys.stdin:
        print("rate", timer(float(line)), flush=True)
