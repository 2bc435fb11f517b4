"""A grid search for one power level per role, in steps of 1 dB."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from d2d_gym.game.scenario import Scenario
from d2d_gym.tuning.drops import MOST_STEPS, tuning_drops

_EVERY_DB = [range(-25, 26)] * 3
_COARSE_TO_FINE_DB = [range(-25, 26, 5), range(-8, 9, 4), range(-2, 3)]
# At this many dB above the typical level, every UE transmits at its power limit.
_FULL_POWER_DB = 100


def search_levels(rule: Any, scenario: Scenario) -> dict[str, float]:
    """Return the settings of a `PowerLevels` rule that give the highest mean default reward."""
    config = scenario.config
    rules = scenario.rules
    policy = rule(scenario, {})
    # Parts need whole episodes. Without parts, one step per drop is enough, which allows many more drops.
    steps = min(rules.episode_length, MOST_STEPS) if policy.parts else 1
    count = int(np.clip(2**20 // math.prod(config.gains_shape) // steps, 4, 1000))
    drops = replace(tuning_drops(scenario, count, 0), closed=False)
    if drops.recording is not None and drops.recording.shape[1] > 1 and steps == 1:
        steps = min(rules.episode_length, max(1, count // drops.count))
    game = drops.start(scenario, 0, drops.count)
    start = game.state
    first_obs = game.observation.ue_observations(start)
    first_shape = policy.shape(first_obs)

    @functools.cache
    def reward(levels_db: tuple[float, ...]) -> float:
        game.now = start
        total = 0.0
        for step in range(steps):
            obs = game.observation.ue_observations(game.state) if step else first_obs
            ue_actions = policy.actions_for(
                obs, policy.shape(obs) if step else first_shape, np.array(levels_db)
            )
            policy.settings = dict(enumerate(levels_db))
            joint = (
                policy.joint_action(game)
                if game.controls
                else game.nearest(policy.actions.from_ues(ue_actions))
            )
            info = game.step(joint, advance=bool(game.parts) or steps > 1)
            total += info["rewards"].mean()
        return total

    def coordinate_ascent(levels_db: np.ndarray) -> np.ndarray:
        for offsets_db in _COARSE_TO_FINE_DB if game.parts else _EVERY_DB:
            for role in range(len(levels_db)):
                trials = np.tile(levels_db, (len(offsets_db), 1))
                trials[:, role] += offsets_db
                levels_db = max(trials, key=lambda trial: reward(tuple(trial)))
        return levels_db

    roles = game.network.agent_roles
    typical_db = np.round([10 * np.log10(np.median(first_shape[:, ues])) for ues in roles.values()])
    best_db = coordinate_ascent(-20 - typical_db)
    if reward(tuple(_FULL_POWER_DB - typical_db)) > reward(tuple(best_db)):
        candidates = coordinate_ascent(-typical_db), _FULL_POWER_DB - typical_db
        best_db = max(candidates, key=lambda trial: reward(tuple(trial)))
    return {f"{role}_db": float(level_db) for role, level_db in zip(roles, best_db, strict=True)}
