"""Best responses to a price per watt (Saraydar, Mandayam and Goodman, 2002), for any objective."""

from collections.abc import Mapping

import numpy as np

from d2d_gym.baselines.local import Dinkelbach
from d2d_gym.baselines.search_range import SearchRange, per_role
from d2d_gym.baselines.solvers.priced_filling import Costs, respond_to_prices
from d2d_gym.baselines.solvers.water_filling import DEAD_FLOOR_W
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.traffic import BACKLOG
from d2d_gym.support.threads import run_batch


class PriceLocal(Dinkelbach):
    """Each UE maximises its utility minus a price per watt, under its QoS and power limit.

    Each role has its own settings. docs/baselines.md explains the main ones. The others are:

    - `step_down` and `step_if_missed`: factors on `step` when the UE lowers its power, or misses its QoS.
    - `first_noise_rise`: the noise rise that the UE assumes for its first action, which is not damped.
    - `first_price` and `first_margin`: a factor on the price, and the margin, for the first action.
    - `stay`: with discrete actions, the relative bonus for staying on the current channel.
    - `gap` and `cap`: with a non-Shannon link model, the UE assumes the rate log2(1 + min(SINR, cap) / gap).
    """

    ranges = per_role(
        price=SearchRange(1e4, 1e-4, 1e8),
        per_noise_rise=SearchRange(1, 0.01, 100),
        per_snr=SearchRange(1, 0.01, 100),
        margin=SearchRange(0.1, 1e-3, 100),
        give_up=SearchRange(1, 1e-3, 100),
        step=SearchRange(0.7, 0.05, 1),
        first_price=SearchRange(1, 0.01, 1000),
        first_margin=SearchRange(0.3, 1e-3, 100),
        first_noise_rise=SearchRange(10, 0.5, 1e4),
        step_down=SearchRange(1, 0.05, 20),
        step_if_missed=SearchRange(2, 0.05, 20),
        stay=SearchRange(0.03, 1e-3, 1, "discrete"),
        gap=SearchRange(3, 0.3, 100, "link"),
        cap=SearchRange(200, 1, 1e6, "link"),
    )

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        self.settings = settings
        self._discrete_levels = scenario.rules.actions_in(self.network).discrete_levels
        self._objective = scenario.rules.score_settings.objective
        self.acts_independently = not len(self._discrete_levels)

    def _setting(self, name: str, obs: Features, otherwise: float = 0.0) -> np.ndarray:
        """Return a setting's value for the role of each observed UE."""
        of_role = (self.settings.get(f"{role}_{name}", otherwise) for role in ("cellular", "d2d"))
        return np.where(obs.is_cellular, *of_role)

    def _is_first(self, obs: Features) -> np.ndarray:
        """Return whether each UE has no rate and measures no interference, as before its first action."""
        return (obs.noise_rise < 1 + 1e-9).all(axis=1) & (obs.rate == 0)

    def _margins(self, obs: Features) -> np.ndarray:
        return np.where(self._is_first(obs), self._setting("first_margin", obs), self._setting("margin", obs))

    def _quality(self, obs: Features) -> np.ndarray:
        """Return the SINR that each UE expects at full power on each channel, shape (M, K)."""
        noise_rise = np.where(self._is_first(obs), self._setting("first_noise_rise", obs), 1.0)
        return obs.quality / noise_rise[:, None]

    def _steps(self, obs: Features, falls: np.ndarray) -> np.ndarray:
        """Return the step size towards the best response, (M, K or 1). `falls` marks power decreases."""
        missed = np.where(obs.rate < 0.999 * obs.min_rate, self._setting("step_if_missed", obs), 1.0)
        down = np.where(falls, self._setting("step_down", obs)[:, None], 1.0)
        step = (self._setting("step", obs) * missed)[:, None] * down
        return np.where(self._is_first(obs)[:, None], 1.0, np.minimum(step, 1.0))

    def _prices(self, obs: Features) -> np.ndarray:
        """Return each UE's price on each channel, in utility per watt. Shape (M, K)."""
        first = np.where(self._is_first(obs), self._setting("first_price", obs), 1.0)
        by_rise, by_snr = (
            np.log10(self._setting(name, obs))[:, None] for name in ("per_noise_rise", "per_snr")
        )
        shape = obs.noise_rise**by_rise * (1e-3 * obs.snr + 1e-12) ** by_snr
        return (first * self._setting("price", obs))[:, None] * shape

    def _ues(self, obs: Features) -> np.ndarray:
        ues = super()._ues(obs)
        factor = 1 + self._margins(obs)
        ues["min_rate"] *= factor
        ues["max_rate"] *= factor
        return ues

    def _weights(self, obs: Features) -> np.ndarray:
        """Return the weight of each UE's utility, shape (M,)."""
        return obs.weight

    def _target_rate(self, obs: Features) -> np.ndarray:
        """Return each UE's target rate, shape (M,). A UE that cannot reach it gives up its QoS."""
        # Under traffic only packets can miss their QoS.
        return 0 * obs.min_rate if BACKLOG in obs.of_parts else obs.min_rate

    def _respond(self, obs: Features, quality: np.ndarray) -> np.ndarray:
        """Return the best response to `quality`, as fractions of the power limit. Both are (M, K)."""
        ues = self._ues(obs)
        if "d2d_gap" in self.settings:
            gap = self._setting("gap", obs, 1.0)
            quality = quality / gap[:, None]
            ues["max_sinr"] = np.minimum(ues["max_sinr"], self._setting("cap", obs, np.inf)) / gap
        limit_w = obs.limit_w[:, None]
        reachable_rate = np.log2(1 + quality.max(axis=1) * self._setting("give_up", obs))
        ues["min_rate"] *= reachable_rate >= self._target_rate(obs)
        floors_w = np.where(quality > 0, limit_w / np.maximum(quality, 1e-100), DEAD_FLOOR_W)
        # Weighting the utility is equivalent to dividing the price by the weight.
        prices = self._prices(obs) / np.maximum(self._weights(obs), 1e-12)[:, None]
        costs = Costs(prices, self._setting("stay", obs))
        task = (self._objective, self._discrete_levels, floors_w, costs)
        powers_w = obs.shares * limit_w
        run_batch(respond_to_prices, len(ues), 200 * obs.channels, ues, *task, powers_w)
        return powers_w / limit_w

    def _damped(self, obs: Features, last: np.ndarray, best: np.ndarray) -> np.ndarray:
        """Return the power fractions (M, K) after a damped step from `last` towards `best`."""
        return last + self._steps(obs, best < last) * (best - last)

    def act(self, observations: np.ndarray, uniforms: np.ndarray | None = None) -> np.ndarray:
        obs = self.read(observations)
        last = obs.shares
        best = self._respond(obs, self._quality(obs))
        if uniforms is None:
            shares = self._damped(obs, last, best)
            # A damped power never reaches zero, so switch off channels with a negligible power.
            return encode_shares(np.where((best > 0) | (shares > 1e-6), shares, 0))
        falls = (best - last).sum(axis=1, keepdims=True) < -1e-9
        updates = (uniforms[:, None] < self._steps(obs, falls)) | ~last.any(axis=1, keepdims=True)
        return encode_shares(np.where(updates, best, last))

    def decide(self, game: Game) -> np.ndarray:
        if not len(self._discrete_levels):
            return super().decide(game)
        observations = game.ue_observations(self.observer(game))
        uniforms = game.policy_uniforms(observations.shape[1:2])
        ue_actions = self.act(observations.reshape(-1, observations.shape[-1]), uniforms.ravel())
        return self.actions.from_ues(ue_actions.reshape(*observations.shape[:2], -1))


class PriceNeighbours(PriceLocal):
    """`PriceLocal` with a higher price: it adds `harm` times the harm that the UE's neighbours report."""

    knows = level = "neighbours"
    ranges = PriceLocal.ranges | per_role(harm=SearchRange(1, 0.01, 100))

    def _prices(self, obs: Features) -> np.ndarray:
        return super()._prices(obs) + obs.harm * (self._setting("harm", obs) / obs.limit_w)[:, None]
