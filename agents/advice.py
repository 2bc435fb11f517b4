"""What to tell a user whose UEs each learn for themselves, in a cell where that does badly."""

from dataclasses import replace

from d2d_gym.agents.planning import check_fit
from d2d_gym.agents.recipe import load_recipe
from d2d_gym.agents.run import RunSettings
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import without_training_settings
from d2d_gym.policies.loading import load_policy
from d2d_gym.reports.tables import number
from d2d_gym.scoring.rollout import affordable, play, validation_drops
from d2d_gym.support.errors import InputError

# Selfish play is worth a word if it loses this share of the score.
_LOSS = 0.2


def _better_flags(settings: RunSettings) -> str:
    try:
        recipe = load_recipe("bptt", settings.env.base, settings.config, settings.rules)
        check_fit(replace(settings, algo="bptt", recipe=recipe))
    except InputError:
        return "--set reward=harm"
    return "--algo bptt"


def selfish_play(settings: RunSettings) -> str:
    """Return advice if the run's UEs are selfish, and their equilibrium is far below cooperation. Else ""."""
    config = settings.config
    rules = without_training_settings(settings.rules)
    follows_rewards = not (settings.recipe.is_model_based or settings.recipe.learns_the_score)
    is_selfish = follows_rewards and settings.rules.reward == "ee" and settings.view == "shared"
    # With a part, `nash` also loses by not planning, so the comparison would not show the cause.
    if not is_selfish or parts_of(config, rules) or (episodes := affordable(config, rules, 2**17, 50)) < 1:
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
