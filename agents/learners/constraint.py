"""Constrained training: a Lagrange multiplier per condition for `qualified`, adapted on validation drops."""

import numpy as np

from d2d_gym.catalog.loading import load_policy
from d2d_gym.learned.run import RunSettings
from d2d_gym.policies.policy import Policy
from d2d_gym.scoring.qualifying import Condition, conditions, transfer_episodes
from d2d_gym.scoring.rollout import Results, affordable, run_policy, validation_drops

# The approximate number of checks in a run, and the number of validation sets that they cycle through.
CHECKS = 60
_VALIDATION_SETS = 10
# The number of episodes per check. Large scenarios use fewer.
MOST_EPISODES = 400
# Step sizes for a multiplier's logarithm, per unit of violation. Too low a multiplier is the worse error.
_STEP_UP = 0.5
_STEP_DOWN = 0.35
_MIN_MULTIPLIER = 1e-2
_MAX_MULTIPLIER = 1e4
# The multipliers are frozen for this fraction of the run, because an untrained network always misses QoS.
_WARM_UP = 0.1
# Training aims for the full margin `qos_room`, but may stop once it reaches this fraction of the margin.
_SUFFICIENT_MARGIN = 2 / 3


class Constraint:
    """The Lagrange multipliers of one run.

    Attributes:
        values: The multipliers, in units of a UE's typical utility.
        typical_ee, typical_rate: A UE's mean EE and rate under `nash`.
    """

    def __init__(self, settings: RunSettings) -> None:
        self._config = settings.config
        self._scenario = settings.scenario.without_training_settings()
        self._margin = settings.recipe.qos_room
        self._nash = dict[int, Results]()
        default_episodes = affordable(self._scenario, 2**18, MOST_EPISODES)
        self._episodes = max(settings.recipe.least_episodes, default_episodes)
        self._dataset = settings.dataset
        self._validated = _VALIDATION_SETS * self._episodes
        if settings.dataset is not None:
            self._validated = min(self._validated, len(settings.dataset.validation))
        nash = self._nash_on(0)
        totals = (nash.mean(name) / self._config.num_ues or 1.0 for name in ("sum_ee", "sum_rate"))
        self.typical_ee, self.typical_rate = totals
        self._scales = {name: condition.allowed for name, condition in conditions(nash, nash).items()}
        self.values = np.full(len(self._scales), settings.recipe.first_multiplier)

    @property
    def multipliers(self) -> dict[str, float]:
        """The multipliers, by condition name."""
        return dict(zip(self._scales, self.values.tolist(), strict=True))

    def prices(self, ues: np.ndarray) -> np.ndarray:
        """Return the multiplier of each UE's class."""
        multipliers = self.multipliers
        return np.where(ues["is_cellular"], multipliers.get("cellular", 0.0), multipliers.get("d2d", 0.0))

    def _rollout(self, policy: Policy, number: int) -> Results:
        drops = validation_drops(self._episodes, 1 + number, self._dataset)
        return run_policy(policy, self._scenario, drops)

    def _nash_on(self, number: int) -> Results:
        if number not in self._nash:
            self._nash[number] = self._rollout(load_policy("nash", self._scenario), number)
        return self._nash[number]

    def _check_conditions(self, policy: Policy, number: int, margin: float) -> dict[str, Condition]:
        episodes = transfer_episodes(self._config, self._validated)
        return conditions(self._rollout(policy, number), self._nash_on(number), margin, episodes)

    def adjust(self, policy: Policy, check: int, progress: float) -> dict[str, float]:
        """Raise the multipliers of violated conditions, lower the others, and return scalars to log."""
        checked = self._check_conditions(policy, check % _VALIDATION_SETS, self._margin)
        # Use one scale for all validation sets, so that the strictest sets do not dominate.
        excess = np.array(
            [(each.missed - each.allowed) / self._scales[name] for name, each in checked.items()]
        )
        excess = excess.clip(-1, 1) * (progress > _WARM_UP)
        steps = np.where(excess > 0, _STEP_UP, _STEP_DOWN) * excess
        self.values[:] = np.clip(self.values * np.exp(steps), _MIN_MULTIPLIER, _MAX_MULTIPLIER)
        logged = {name: {"multiplier": self.multipliers[name], **checked[name]._asdict()} for name in checked}
        return {f"constraint/{name}_{what}": logged[name][what] for name in checked for what in logged[name]}

    def is_met_by(self, policy: Policy) -> bool:
        """Whether `policy` meets every condition, on average over all sets of validation drops."""
        margin = _SUFFICIENT_MARGIN * self._margin
        by_set = [
            list(self._check_conditions(policy, number, margin).values())
            for number in range(_VALIDATION_SETS)
        ]
        return all(Condition(*mean).met for mean in np.mean(by_set, axis=0))
