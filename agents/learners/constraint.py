"""Constrained training: a multiplier for each condition of the gate, steered by validation scores."""

import numpy as np

from d2d_gym.catalog.loading import load_policy
from d2d_gym.learned.run import RunSettings
from d2d_gym.policies.policy import Policy
from d2d_gym.scoring.qualifying import Condition, conditions, transfer_episodes
from d2d_gym.scoring.rollout import Results, affordable, run_policy, validation_drops

# About how often a run is checked, and on how many sets of drops in turn.
CHECKS = 60
_SETS = 10
# The episodes of each check. A large cell gets fewer.
MOST_EPISODES = 400
# In the log of a multiplier, per unit of excess. Too low a price does more damage than too high a one.
_STEP_UP = 0.5
_STEP_DOWN = 0.35
_LEAST = 1e-2
_MOST = 1e4
# A new network misses its QoS at any price, and would only drive the multipliers up.
_GRACE = 0.1
# Training aims at the whole of `qos_room`, and may end once it has this share of it.
_ENOUGH_ROOM = 2 / 3


class Constraint:
    """The multipliers of one run.

    Attributes:
        values: the multipliers, in units of a UE's usual utility.
        usual_ee, usual_rate: a UE's mean EE and rate under `nash`.
    """

    def __init__(self, settings: RunSettings) -> None:
        self._config = settings.config
        self._scenario = settings.scenario.without_training_settings()
        self._room = settings.recipe.qos_room
        self._nash = dict[int, Results]()
        usual = affordable(self._scenario, 2**18, MOST_EPISODES)
        self._episodes = max(settings.recipe.least_episodes, usual)
        self._dataset = settings.dataset
        self._validated = _SETS * self._episodes
        if settings.dataset is not None:
            self._validated = min(self._validated, len(settings.dataset.validation))
        nash = self._nash_on(0)
        totals = (nash.mean(name) / self._config.num_ues or 1.0 for name in ("sum_ee", "sum_rate"))
        self.usual_ee, self.usual_rate = totals
        self._scales = {name: condition.allowed for name, condition in conditions(nash, nash).items()}
        self.values = np.full(len(self._scales), settings.recipe.first_multiplier)

    @property
    def multipliers(self) -> dict[str, float]:
        """The multipliers, by the names of the gate's conditions."""
        return dict(zip(self._scales, self.values.tolist(), strict=True))

    def prices(self, ues: np.ndarray) -> np.ndarray:
        """Return the multiplier of each UE's class."""
        multipliers = self.multipliers
        return np.where(ues["is_cellular"], multipliers.get("cellular", 0.0), multipliers.get("d2d", 0.0))

    def _play(self, policy: Policy, number: int) -> Results:
        drops = validation_drops(self._episodes, 1 + number, self._dataset)
        return run_policy(policy, self._scenario, drops)

    def _nash_on(self, number: int) -> Results:
        if number not in self._nash:
            self._nash[number] = self._play(load_policy("nash", self._scenario), number)
        return self._nash[number]

    def _gate(self, policy: Policy, number: int, room: float) -> dict[str, Condition]:
        episodes = transfer_episodes(self._config, self._validated)
        return conditions(self._play(policy, number), self._nash_on(number), room, episodes)

    def adjust(self, policy: Policy, check: int, progress: float) -> dict[str, float]:
        """Raise each multiplier whose condition `policy` misses, lower the others, and return what to log."""
        gate = self._gate(policy, check % _SETS, self._room)
        # On one scale for all sets, or those that allow least would outvote the others.
        excess = np.array([(each.missed - each.allowed) / self._scales[name] for name, each in gate.items()])
        excess = excess.clip(-1, 1) * (progress > _GRACE)
        steps = np.where(excess > 0, _STEP_UP, _STEP_DOWN) * excess
        self.values[:] = np.clip(self.values * np.exp(steps), _LEAST, _MOST)
        logged = {name: {"multiplier": self.multipliers[name], **gate[name]._asdict()} for name in gate}
        return {f"constraint/{name}_{what}": logged[name][what] for name in gate for what in logged[name]}

    def is_met_by(self, policy: Policy) -> bool:
        """Whether `policy` passes the gate on all sets of validation drops together."""
        room = _ENOUGH_ROOM * self._room
        gates = [list(self._gate(policy, number, room).values()) for number in range(_SETS)]
        return all(Condition(*mean).met for mean in np.mean(gates, axis=0))
