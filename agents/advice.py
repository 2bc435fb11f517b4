"""What to tell a user whose run did badly for a reason that other flags mend."""

import shlex
from dataclasses import replace

from d2d_gym.agents.model_free import ROWS, tuned_flags
from d2d_gym.agents.planning import check_fit
from d2d_gym.agents.recipe import load_recipe
from d2d_gym.agents.run import RunSettings
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import without_training_settings
from d2d_gym.game.settings import changed_settings
from d2d_gym.policies.loading import load_policy
from d2d_gym.reports.tables import number
from d2d_gym.scoring.rollout import affordable, play, validation_drops
from d2d_gym.support.errors import InputError

# Selfish play is worth a word if it loses this share of the score.
_LOSS = 0.2


def _tuned_for(settings: RunSettings) -> list[str]:
    """Return the flags of the id's PPO row, if the run is PPO in the id's own game."""
    is_changed = changed_settings(settings.env.base, settings.config, settings.rules)
    is_on_track = (settings.env.base, settings.algo) in ROWS and settings.view == "shared"
    return tuned_flags(settings.env.base, "ppo") if is_on_track and not is_changed else []


def _better_flags(settings: RunSettings) -> str:
    model_free = shlex.join(_tuned_for(settings) or ["--set", "reward=harm"])
    try:
        recipe = load_recipe("bptt", settings.env.base, settings.config, settings.rules)
        check_fit(replace(settings, algo="bptt", recipe=recipe))
    except InputError:
        return model_free
    return f"{model_free} or, to use the model, with --algo bptt"


def _short_sighted_play(settings: RunSettings) -> str:
    """Return advice if PPO ran as it comes, on an id whose row needed other flags."""
    flags = _tuned_for(settings)
    # Only a row with a discount of its own plans differently. Others only fit the run to their budget.
    if not any(flag.startswith("gamma=") for flag in flags):
        return ""
    usual = load_recipe(settings.algo, settings.env.base, settings.config, settings.rules)
    if settings.recipe != replace(usual, steps=settings.recipe.steps):
        return ""
    return f"On this id a move changes the future. To plan better, train with {shlex.join(flags)}"


def _selfish_play(settings: RunSettings) -> str:
    """Return advice if the run's UEs are selfish, and their equilibrium is far below cooperation. Else ""."""
    config = settings.config
    rules = without_training_settings(settings.rules)
    follows_rewards = not (settings.recipe.is_model_based or settings.recipe.learns_the_score)
    is_selfish = follows_rewards and settings.rules.reward == "ee" and settings.view == "shared"
    if not is_selfish or (episodes := affordable(config, rules, 2**17, 50)) < 1:
        return ""
    drops = validation_drops(episodes, 0, settings.dataset)
    selfish, together = (
        play(load_policy(name, config, rules), config, rules, drops).mean("score")
        for name in ("nash", "learned-local")
    )
    if together - selfish <= _LOSS * abs(together):
        return ""
    return (
        f"Each UE learned for itself, and selfish play does badly in this cell: its equilibrium scores "
        f"{number(selfish)}, and cooperating UEs {number(together)}. To learn cooperation, train with "
        f"{_better_flags(settings)}"
    )


def advice_after(settings: RunSettings) -> str:
    """Return the flags that would do clearly better than a run's, with the reason. Else ""."""
    # With a part, `nash` also loses by not planning, so a comparison with it would not show the cause.
    has_part = parts_of(settings.config, settings.rules)
    return _short_sighted_play(settings) if has_part else _selfish_play(settings)
