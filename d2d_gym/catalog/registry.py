"""The built-in policies, and the lookup of a policy by name or path."""

import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.baselines.best_user import BestUser
from d2d_gym.baselines.blind import MaxPower, Random
from d2d_gym.baselines.central import Greedy, Matching
from d2d_gym.baselines.local import Dinkelbach, SpectralEfficient
from d2d_gym.baselines.oracles import FairOptimum, Nash, Optimum, Wmmse
from d2d_gym.baselines.search import Search, score_optimum
from d2d_gym.baselines.sticky import Sticky
from d2d_gym.game.scenario import Scenario
from d2d_gym.learned.loading import load_learned, load_path
from d2d_gym.policies.origin import DESIGNED, Origin
from d2d_gym.policies.policy import Policy
from d2d_gym.support.errors import InputError, call_user_function, import_object, unknown
from d2d_gym.support.files import PathLike, reading
from d2d_gym.tuning.tuner import tuned


class Entry(NamedTuple):
    """A built-in policy. `factory` is its class, or a function that takes its name and the scenario."""

    factory: Callable[..., Policy]
    knows: str
    summary: str

    @property
    def is_trained(self) -> bool:
        return self.factory is load_learned


POLICIES = {
    "random": Entry(Random, "nothing", "a random total power split at random, or a random discrete action"),
    "max-power": Entry(
        MaxPower, "nothing", "full power spread evenly, or the top discrete level on one channel"
    ),
    "fixed": Entry(tuned, "nothing", "one tuned constant power per role"),
    "dinkelbach": Entry(Dinkelbach, "local", "the EE best response of Zhou et al."),
    "se": Entry(SpectralEfficient, "local", "the rate-maximising water-filling of Zhou et al."),
    "open-loop": Entry(tuned, "local", "LTE fractional power control, with a tuned P0"),
    "lookahead": Entry(tuned, "local", "with traffic: waits for a good channel if time allows"),
    "opportunistic": Entry(tuned, "local", "with traffic: pairs transmit at their fading peaks"),
    "price-local": Entry(tuned, "local", "best response to a price per watt, tuned for the score"),
    "lyapunov": Entry(tuned, "local", "with a battery: the power price rises as charge falls"),
    "dual-local": Entry(tuned, "local", "for mean rates: lagging links pay a lower price per watt"),
    "price-neighbours": Entry(tuned, "neighbours", "price-local, plus a price on the harm to other UEs"),
    "sticky": Entry(Sticky, "local", "full power on one channel; may switch to the best one"),
    "best-user": Entry(BestUser, "neighbours", "on a downlink: each site serves its highest-gain user"),
    "greedy": Entry(Greedy, "global", "coordinate search over power levels and channels"),
    "matching": Entry(Matching, "global", "Hungarian assignment, then power control"),
    "flashlinq": Entry(tuned, "global", "on/off scheduling of pairs only, by SIR thresholds"),
    "itlinq": Entry(tuned, "global", "on/off scheduling of pairs only, by INR against SNR"),
    "fplinq": Entry(tuned, "global", "on/off scheduling of pairs only, by fractional programming"),
    "dual-wmmse": Entry(tuned, "global", "for mean rates: wmmse with more weight on lagging links"),
    "nash": Entry(Nash, "oracle", "the Nash equilibrium of selfish UEs: the reference"),
    "wmmse": Entry(Wmmse, "oracle", "weighted sum-rate maximisation by WMMSE, ignoring QoS"),
    "optimum-score": Entry(score_optimum, "oracle", "the best score found: the ceiling"),
    "search": Entry(Search, "oracle", "coordinate search: the ceiling for custom models"),
    "optimum": Entry(Optimum, "oracle", "the best sum EE found under QoS"),
    "optimum-fair": Entry(FairOptimum, "oracle", "the best sum of log EE under QoS"),
    "learned-local": Entry(load_learned, "local", "trained: our best local agent for the environment"),
    "learned-neighbours": Entry(
        load_learned, "neighbours", "trained: our best neighbours agent for the environment"
    ),
    "learned-global": Entry(
        load_learned, "global", "trained, model-based: our best global agent for the environment"
    ),
}


def is_built_in(name: Any) -> bool:
    """Whether `name` is one of `POLICIES`. Such a name takes precedence over a path with that spelling."""
    is_known = isinstance(name, str) and name.lower() in POLICIES
    return is_known and (name in POLICIES or not os.path.exists(name))


def names_code(text: str) -> bool:
    """Whether `text` has the form `module:attribute` or `module:function:FILE`, and is not a path."""
    code = split_code(text)[0]
    return ":" in code and not any(slash in code for slash in "/\\") and not os.path.exists(text)


def split_code(text: str) -> tuple[str, Path | None]:
    """Return the `module:attribute` of a policy's name, and any file that follows it."""
    parts = text.split(":", 2)
    return ":".join(parts[:2]), Path(parts[2]) if parts[2:] else None


def import_policy(text: str) -> Any:
    """Import `module:attribute`. For `module:function:FILE`, return the result of `function(FILE)`."""
    code, path = split_code(text)
    imported = import_object(code)
    if path is None:
        return imported
    with reading(path):
        path.open("rb").close()
        return call_user_function("loader", imported, path)


def path_as_policy(path: PathLike) -> str:
    """Return `path` as text that cannot be mistaken for a built-in policy or a flag."""
    text = os.fspath(path)
    return os.path.join(".", text) if text.lower() in POLICIES or text.startswith("-") else text


def look_up(reference: str | os.PathLike[str], scenario: Scenario) -> Any:
    """Return the `Policy`, model or function that a name, a path or `module:attribute` refers to."""
    name = os.fspath(reference)
    if is_built_in(reference):
        entry = POLICIES[name.lower()]
        factory = entry.factory
        with nullcontext() if entry.is_trained else reading(name):  # an agent's errors name its file
            policy = factory(scenario) if isinstance(factory, type) else factory(name.lower(), scenario)
        if not entry.is_trained:
            policy.origin = Origin(DESIGNED)
        if os.path.exists(os.path.join(name, "agent.npz")):
            policy.add_note(
                f"this is the built-in policy; for the run with the same name, pass {path_as_policy(name)}"
            )
        return policy
    if name.lower().endswith(".json"):
        raise InputError(
            f"{name} is a result file or a run's settings, not a policy. Pass the run directory instead."
        )
    # SB3 appends ".zip" to the path when it saves a model.
    is_plain_folder = os.path.isdir(name) and not os.path.exists(os.path.join(name, "config.json"))
    for path in (f"{name}.zip", name) if is_plain_folder else (name, f"{name}.zip"):
        if name and os.path.exists(path):
            return load_path(Path(path), scenario)
    if names_code(name):
        return import_policy(name)
    if Path(name).name != name or Path(name).suffix:
        raise InputError(f"There is no run directory or agent file at {name}. Check the path.")
    raise InputError(unknown("policy", name, POLICIES))
