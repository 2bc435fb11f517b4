"""Policies by name."""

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
from d2d_gym.support.errors import InputError, call_users, import_object, unknown
from d2d_gym.support.files import PathLike, reading
from d2d_gym.tuning.tuner import tuned


class Entry(NamedTuple):
    """A named policy. `factory` is its class, or a function of its name and the scenario."""

    factory: Callable[..., Policy]
    knows: str
    summary: str

    @property
    def is_trained(self) -> bool:
        return self.factory is load_learned


POLICIES = {
    "random": Entry(Random, "nothing", "a uniform total power split at random, or a uniform discrete action"),
    "max-power": Entry(
        MaxPower, "nothing", "the whole limit spread evenly, or the top discrete level on one channel"
    ),
    "fixed": Entry(tuned, "nothing", "one tuned constant power per role"),
    "dinkelbach": Entry(Dinkelbach, "local", "the paper's EE best response"),
    "se": Entry(SpectralEfficient, "local", "the paper's rate-maximising water-filling"),
    "open-loop": Entry(tuned, "local", "LTE fractional power control, with a tuned P0"),
    "lookahead": Entry(tuned, "local", "under traffic: waits for a good channel while it can"),
    "opportunistic": Entry(tuned, "local", "under traffic: pairs send at the peaks of their fading"),
    "price-local": Entry(tuned, "local", "best response to a price per watt, tuned for the score"),
    "lyapunov": Entry(tuned, "local", "with a battery: the price rises as the charge falls"),
    "dual-local": Entry(tuned, "local", "for mean rates: a link that falls behind pays less per watt"),
    "price-neighbours": Entry(tuned, "neighbours", "as price-local, also paying for the harm that it does"),
    "sticky": Entry(Sticky, "local", "one band at full power, now and then the best one"),
    "best-user": Entry(BestUser, "neighbours", "on a downlink: a site serves its best user"),
    "greedy": Entry(Greedy, "global", "coordinate search over levels and channels"),
    "matching": Entry(Matching, "global", "Hungarian assignment, then power control"),
    "flashlinq": Entry(tuned, "global", "on/off scheduling of pairs alone, by SIR thresholds"),
    "itlinq": Entry(tuned, "global", "on/off scheduling of pairs alone, by INR against SNR"),
    "fplinq": Entry(tuned, "global", "on/off scheduling of pairs alone, by fractional programming"),
    "dual-wmmse": Entry(tuned, "global", "for mean rates: wmmse, with more weight for links behind"),
    "nash": Entry(Nash, "oracle", "the equilibrium of selfish UEs: the reference"),
    "wmmse": Entry(Wmmse, "oracle", "the weighted sum rate by WMMSE, without QoS"),
    "optimum-score": Entry(score_optimum, "oracle", "the best score found: the ceiling"),
    "search": Entry(Search, "oracle", "coordinate search: the ceiling for a model of your own"),
    "optimum": Entry(Optimum, "oracle", "the best sum EE found under QoS"),
    "optimum-fair": Entry(FairOptimum, "oracle", "the best sum of log EE under QoS"),
    "learned-local": Entry(load_learned, "local", "trained: our best at this level, for the id"),
    "learned-neighbours": Entry(load_learned, "neighbours", "trained: our best at this level, for the id"),
    "learned-global": Entry(
        load_learned, "global", "trained, model-based: our best at this level, for the id"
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
    """Return what `module:attribute` names, or what `module:function:FILE` makes of that file."""
    code, path = split_code(text)
    found = import_object(code)
    if path is None:
        return found
    with reading(path):
        path.open("rb").close()
        return call_users("loader", found, path)


def path_as_policy(path: PathLike) -> str:
    """Return `path` as text that cannot be mistaken for a built-in policy or a flag."""
    text = os.fspath(path)
    return os.path.join(".", text) if text.lower() in POLICIES or text.startswith("-") else text


def look_up(reference: str | os.PathLike[str], scenario: Scenario) -> Any:
    """Return what a name, a path or `module:attribute` stands for: a `Policy`, a model or a function."""
    name = os.fspath(reference)
    if is_built_in(reference):
        entry = POLICIES[name.lower()]
        factory = entry.factory
        with nullcontext() if entry.is_trained else reading(name):  # an agent's reader names its file
            policy = factory(scenario) if isinstance(factory, type) else factory(name.lower(), scenario)
        if not entry.is_trained:
            policy.origin = Origin(DESIGNED)
        if os.path.exists(os.path.join(name, "agent.npz")):
            policy.add_note(f"this is the built-in policy; the run of that name is {path_as_policy(name)}")
        return policy
    if name.lower().endswith(".json"):
        raise InputError(
            f"{name} is a result file or the settings of a run, and no policy; give the run directory."
        )
    # SB3 adds ".zip" to the name that it is given to save under.
    is_plain_folder = os.path.isdir(name) and not os.path.exists(os.path.join(name, "config.json"))
    for path in (f"{name}.zip", name) if is_plain_folder else (name, f"{name}.zip"):
        if name and os.path.exists(path):
            return load_path(Path(path), scenario)
    if names_code(name):
        return import_policy(name)
    if Path(name).name != name or Path(name).suffix:
        raise InputError(f"There is no run directory or agent file at {name}. Check the path.")
    raise InputError(unknown("policy", name, POLICIES))
