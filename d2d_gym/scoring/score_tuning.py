"""Settings for the rules that are tuned for the score, found on validation drops.

Those of the ids were searched at length by scripts/tune_baselines.py. Any other cell gets a short search that
starts from the nearest id's.
"""

import functools
import importlib.resources
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from d2d_gym.baselines.opportunistic import Opportunistic
from d2d_gym.baselines.price_rules import PriceLocal, PriceNeighbours
from d2d_gym.baselines.schedulers import FlashLinq, FpLinq, ItLinq
from d2d_gym.baselines.search_range import ranges_in
from d2d_gym.game.rules import GameSettings, without_training_settings
from d2d_gym.game.settings import nearest_id
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.rollout import affordable, play, validation_drops

RULES: dict[str, Any] = {
    "price-local": PriceLocal,
    "price-neighbours": PriceNeighbours,
    "opportunistic": Opportunistic,
    "flashlinq": FlashLinq,
    "itlinq": ItLinq,
    "fplinq": FpLinq,
}
STORE = importlib.resources.files("d2d_gym.baselines") / "score_settings.toml"
Settings = dict[str, float]
# The right price or power of another cell can be orders of magnitude away, so these are scanned first.
_SCALES = ("price", "power")
_SHORT_SEARCH, _LEAST_EPISODES = 12, 8


class ScoreTuner:
    """Searches one rule's settings for the highest score, on `episodes` validation drops at a time."""

    def __init__(self, name: str, config: CellConfig, rules: GameSettings, episodes: int) -> None:
        self._rule, self._game, self._episodes = RULES[name], (config, rules), episodes
        self.ranges = ranges_in(self._rule.ranges, config, rules)
        self._bounds = np.log([(each.low, each.high) for each in self.ranges.values()])

    def complete(self, settings: Mapping[str, float]) -> Settings:
        """Return a value within its range for each setting that has an effect, to three digits."""
        values = {
            key: np.clip(settings.get(key, own.usual), own.low, own.high) for key, own in self.ranges.items()
        }
        return {key: float(f"{value:.3g}") for key, value in values.items()}

    def score(self, settings: Mapping[str, float], drops: int = 0) -> float:
        """Return the score on the set of validation drops with that number."""
        policy = self._rule(*self._game, self.complete(settings))
        return play(policy, *self._game, validation_drops(self._episodes, drops, None)).mean("score")

    def scale(self, start: Mapping[str, float], keys: Iterable[str], factors: Sequence[float]) -> Settings:
        """Multiply each of these settings in turn by the factor that pays most, if any pays."""
        best, highest = self.complete(start), self.score(start)
        for key in keys:
            for trial in [self.complete(best | {key: best[key] * factor}) for factor in factors]:
                if trial != best and (score := self.score(trial)) > highest:
                    best, highest = trial, score
        return best

    def scan(self, start: Mapping[str, float]) -> Settings:
        """Return `start` with each price, or the power, moved by the decades that pay most."""
        keys = [key for key in self.ranges if key.removeprefix("d2d_").removeprefix("cellular_") in _SCALES]
        return self.scale(self.scale(start, keys, (1e-3, 1e-2, 0.1, 10, 100, 1e3)), keys, (0.3, 3))

    def evolve(self, start: Mapping[str, float], generations: int, spread: float, first: int = 1) -> Settings:
        """Run CMA-ES in the logs of the settings, on fresh drops in each generation from set `first` on."""
        from cmaes import CMA

        if len(self.ranges) < 2:
            return self.complete(start)
        low, high = self._bounds.T
        unit = np.minimum((high - low) / 8, 1.0)

        def settings_at(point: np.ndarray) -> Settings:
            return dict(zip(self.ranges, np.exp(np.clip(point * unit, low, high)), strict=True))

        # Unbounded, and clipped afterwards, so that a best setting at the end of its range can be reached.
        search = CMA(np.log(list(self.complete(start).values())) / unit, spread, seed=first % 2**31)
        centres = []
        for drops in range(first, first + generations):
            points = [search.ask() for _ in range(search.population_size)]
            search.tell([(point, -self.score(settings_at(point), drops)) for point in points])
            centres.append(search.mean.copy())
        # The drops' noise moves the centre about, so its last positions are averaged.
        return self.complete(settings_at(np.mean(centres[2 * generations // 3 :], axis=0)))


@functools.lru_cache(64)
def _searched(name: str, config: CellConfig, rules: GameSettings, start: Any) -> Settings | None:
    episodes = affordable(config, rules, 2**16, 100)
    if episodes < _LEAST_EPISODES:
        return None
    tuner = ScoreTuner(name, config, rules, episodes)
    scanned = tuner.scan(dict(start))
    return max(scanned, tuner.evolve(scanned, _SHORT_SEARCH, 0.5), key=lambda own: tuner.score(own, 1000))


def tuned(name: str, config: CellConfig, rules: GameSettings) -> Policy:
    """Return the rule of that name, with its settings for this cell and objective."""
    by_objective, rules = (
        tomllib.loads(STORE.read_text(encoding="utf-8"))[name],
        without_training_settings(rules),
    )
    stored = by_objective.get(rules.objective) or next(iter(by_objective.values()))
    env, changed = nearest_id(config, rules, stored)
    if rules.objective not in by_objective:
        changed.append("objective")
    if rules.miss_price != GameSettings(objective=rules.objective).miss_price:
        changed.append("miss_price")
    settings = {key: own.usual for key, own in RULES[name].ranges.items()} | stored[env]
    policy = RULES[name](config, rules, settings)  # first, as it may refuse the cell
    if changed and (found := _searched(name, config, rules, tuple(stored[env].items()))):
        policy.settings = found
    elif changed:
        policy.add_note(f"its settings are those of {env}, and are not tuned for this cell")
    return policy
