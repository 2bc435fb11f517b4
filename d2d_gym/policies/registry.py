"""Policies by name. Entries are imported on use, so this layer does not depend on those above it."""

import importlib
import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.game.task import Task
from d2d_gym.policies.origin import DESIGNED, Origin
from d2d_gym.support.errors import InputError, call_users, import_object, unknown
from d2d_gym.support.files import PathLike, reading


class Entry(NamedTuple):
    """A named policy. `factory` is a class of the config and rules, or a function of a name and a task."""

    factory: str
    knows: str
    summary: str

    @property
    def is_trained(self) -> bool:
        return self.factory == _LEARNED


_TUNED = "tuning.tuner:tuned"
_LEARNED = "agents.loading:load_learned"
POLICIES = {
    "random": Entry(
        "baselines.blind:Random",
        "nothing",
        "a uniform total power split at random, or a uniform discrete action",
    ),
    "max-power": Entry(
        "baselines.blind:MaxPower",
        "nothing",
        "the whole limit spread evenly, or the top discrete level on one channel",
    ),
    "fixed": Entry(_TUNED, "nothing", "one tuned constant power per role"),
    "dinkelbach": Entry("baselines.local:Dinkelbach", "local", "the paper's EE best response"),
    "se": Entry("baselines.local:SpectralEfficient", "local", "the paper's rate-maximising water-filling"),
    "open-loop": Entry(_TUNED, "local", "LTE fractional power control, with a tuned P0"),
    "lookahead": Entry(_TUNED, "local", "under traffic: waits for a good channel while it can"),
    "opportunistic": Entry(_TUNED, "local", "under traffic: pairs send at the peaks of their fading"),
    "price-local": Entry(_TUNED, "local", "best response to a price per watt, tuned for the score"),
    "lyapunov": Entry(_TUNED, "local", "with a battery: the price rises as the charge falls"),
    "dual-local": Entry(_TUNED, "local", "for mean rates: a link that falls behind pays less per watt"),
    "price-neighbours": Entry(_TUNED, "neighbours", "as price-local, also paying for the harm that it does"),
    "sticky": Entry("baselines.sticky:Sticky", "local", "one band at full power, now and then the best one"),
    "best-user": Entry(
        "baselines.best_user:BestUser", "neighbours", "on a downlink: a site serves its best user"
    ),
    "greedy": Entry("baselines.central:Greedy", "global", "coordinate search over levels and channels"),
    "matching": Entry("baselines.central:Matching", "global", "Hungarian assignment, then power control"),
    "flashlinq": Entry(_TUNED, "global", "on/off scheduling of pairs alone, by SIR thresholds"),
    "itlinq": Entry(_TUNED, "global", "on/off scheduling of pairs alone, by INR against SNR"),
    "fplinq": Entry(_TUNED, "global", "on/off scheduling of pairs alone, by fractional programming"),
    "dual-wmmse": Entry(_TUNED, "global", "for mean rates: wmmse, with more weight for links behind"),
    "nash": Entry("baselines.oracles:Nash", "oracle", "the equilibrium of selfish UEs: the reference"),
    "wmmse": Entry("baselines.oracles:Wmmse", "oracle", "the weighted sum rate by WMMSE, without QoS"),
    "optimum-score": Entry("baselines.oracles:ScoreOptimum", "oracle", "the best score found: the ceiling"),
    "optimum": Entry("baselines.oracles:Optimum", "oracle", "the best sum EE found under QoS"),
    "optimum-fair": Entry("baselines.oracles:FairOptimum", "oracle", "the best sum of log EE under QoS"),
    "learned-local": Entry(_LEARNED, "local", "trained: our best at this level, for the id"),
    "learned-neighbours": Entry(_LEARNED, "neighbours", "trained: our best at this level, for the id"),
    "learned-global": Entry(_LEARNED, "global", "trained, model-based: our best at this level, for the id"),
}


def _own(reference: str) -> Any:
    module, _, attribute = reference.partition(":")
    return getattr(importlib.import_module(f"d2d_gym.{module}"), attribute)


def is_built_in(name: Any) -> bool:
    """Whether it is text that names one of `POLICIES`. Such a name wins over a path that is spelled alike."""
    is_known = isinstance(name, str) and name.lower() in POLICIES
    return is_known and (name in POLICIES or not os.path.exists(name))


def names_code(text: str) -> bool:
    """Whether it is `module:attribute` or `module:function:FILE`, and no path."""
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
    """Return a text that names the run or file at `path`, and is no built-in policy or flag."""
    text = os.fspath(path)
    return os.path.join(".", text) if text.lower() in POLICIES or text.startswith("-") else text


def look_up(reference: str | os.PathLike[str], task: Task) -> Any:
    """Return what a name, a path or `module:attribute` stands for: a `Policy`, a model or a function."""
    name = os.fspath(reference)
    if is_built_in(reference):
        entry = POLICIES[name.lower()]
        factory = _own(entry.factory)
        with nullcontext() if entry.is_trained else reading(name):  # an agent's reader names its file
            policy = (
                factory(task.config, task.rules) if isinstance(factory, type) else factory(name.lower(), task)
            )
        if not entry.is_trained:
            policy.origin = Origin(DESIGNED)
        if os.path.exists(os.path.join(name, "agent.npz")):
            policy.add_note(f"this is the built-in policy; the run of that name is {path_as_policy(name)}")
        return policy
    # SB3 adds ".zip" to the name that it is given to save under.
    is_plain_folder = os.path.isdir(name) and not os.path.exists(os.path.join(name, "config.json"))
    for path in (f"{name}.zip", name) if is_plain_folder else (name, f"{name}.zip"):
        if name and os.path.exists(path):
            return _own("agents.loading:load_path")(Path(path), task.config, task.rules)
    if names_code(name):
        return import_policy(name)
    if Path(name).name != name or Path(name).suffix:
        raise InputError(f"There is no run directory or agent file at {name}. Check the path.")
    raise InputError(unknown("policy", name, POLICIES))
