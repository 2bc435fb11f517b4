"""The search for the settings of a rule that maximise its score."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from d2d_gym.baselines.search_range import ranges_in
from d2d_gym.game.scenario import Scenario
from d2d_gym.scoring.rollout import affordable, run_policy
from d2d_gym.tuning.drops import MOST_STEPS, tuning_drops

Settings = dict[str, float]
# The best price or power can differ by orders of magnitude between scenarios, so these are scanned first.
_SCALES = ("price", "power")
_SHORT_SEARCH_GENERATIONS = 12
# Each trial runs at least `_MIN_EPISODES` episodes, or fewer if they already contain `_MIN_UES` UEs in total.
_MIN_EPISODES = 8
_MIN_UES = 400


class ScoreSearch:
    """Searches one rule's settings for the highest score, on `episodes` drops at a time."""

    def __init__(self, rule: Any, scenario: Scenario, episodes: int) -> None:
        self._rule = rule
        self._scenario = scenario
        self._episodes = episodes
        self.ranges = ranges_in(rule.ranges, self._scenario)
        self._bounds = np.log([(each.low, each.high) for each in self.ranges.values()])

    def complete(self, settings: Mapping[str, float]) -> Settings:
        """Return every setting that has an effect, clipped to its range and rounded to three digits."""
        values = {
            key: np.clip(settings.get(key, bounds.default), bounds.low, bounds.high)
            for key, bounds in self.ranges.items()
        }
        return {key: float(f"{value:.3g}") for key, value in values.items()}

    def score(self, settings: Mapping[str, float], drops: int = 0) -> float:
        """Return the mean score on the set of tuning drops with index `drops`."""
        policy = self._rule(self._scenario, self.complete(settings))
        return run_policy(policy, self._scenario, tuning_drops(self._scenario, self._episodes, drops)).mean(
            "score"
        )

    def scale(self, start: Mapping[str, float], keys: Iterable[str], factors: Sequence[float]) -> Settings:
        """Multiply each setting in `keys` in turn by the factor that improves the score most, if any."""
        best = self.complete(start)
        highest = self.score(start)
        for key in keys:
            for trial in [self.complete(best | {key: best[key] * factor}) for factor in factors]:
                if trial != best and (score := self.score(trial)) > highest:
                    best = trial
                    highest = score
        return best

    def scan(self, start: Mapping[str, float]) -> Settings:
        """Return `start` with each price or power scaled to the order of magnitude that scores best."""
        keys = [key for key in self.ranges if key.removeprefix("d2d_").removeprefix("cellular_") in _SCALES]
        return self.scale(self.scale(start, keys, (1e-3, 1e-2, 0.1, 10, 100, 1e3)), keys, (0.3, 3))

    def evolve(self, start: Mapping[str, float], generations: int, spread: float, first: int = 1) -> Settings:
        """Run separable CMA-ES on the logs of the settings. Generation g uses drop set `first + g`."""
        # Full CMA-ES samples along eigenvectors, whose signs differ from one processor to the next.
        from cmaes import SepCMA

        if len(self.ranges) < 2:
            return self.complete(start)
        low, high = self._bounds.T
        unit = np.minimum((high - low) / 8, 1.0)

        def settings_at(point: np.ndarray) -> Settings:
            return dict(zip(self.ranges, np.exp(np.clip(point * unit, low, high)), strict=True))

        # The search is unbounded and clipped afterwards, so that it can reach an optimum on a boundary.
        search = SepCMA(np.log(list(self.complete(start).values())) / unit, spread, seed=first % 2**31)
        centres = []
        for drops in range(first, first + generations):
            points = [search.ask() for _ in range(search.population_size)]
            search.tell([(point, -self.score(settings_at(point), drops)) for point in points])
            centres.append(search.mean.copy())
        # Sampling noise perturbs the mean, so it is averaged over the last third of the generations.
        return self.complete(settings_at(np.mean(centres[2 * generations // 3 :], axis=0)))


def search_for_score(rule: Any, scenario: Scenario, starts: Sequence[Settings]) -> Settings:
    """Run a short search from the best of `starts`. Large scenarios use fewer drops."""
    scenario = scenario.with_rules(episode_length=min(scenario.rules.episode_length, MOST_STEPS))
    min_episodes = min(math.ceil(_MIN_UES / scenario.config.num_ues), _MIN_EPISODES)
    search = ScoreSearch(rule, scenario, max(affordable(scenario, 2**16, 100), min_episodes))
    scanned = search.scan(max(starts, key=search.score))
    return max(
        scanned,
        search.evolve(scanned, _SHORT_SEARCH_GENERATIONS, 0.5),
        key=lambda settings: search.score(settings, 1000),
    )
