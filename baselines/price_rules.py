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
    """A UE maximises its utility less a price for each watt, under its QoS and its limit.

    Each role has its own settings. docs/baselines.md explains the main ones. The others are:

    - `step_down` and `step_if_missed`, factors on `step` when it lowers its power, or misses its QoS.
    - `first_noise_rise`, the interference that it expects in its first move, which it makes in full.
    - `first_price` and `first_margin`, a factor on the price, and the margin, in that move.
    - `stay`, on a menu, the share by which it overrates its present channel.
    - `gap` and `cap`, under another link model: it plans for log2(1 + min(SINR, cap) / gap).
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
        stay=SearchRange(0.03, 1e-3, 1, "menu"),
        gap=SearchRange(3, 0.3, 100, "link"),
        cap=SearchRange(200, 1, 1e6, "link"),
    )

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        self.settings = settings
        self._discrete_levels = scenario.rules.actions_in(self.network).discrete_levels
        self._objective = scenario.rules.score_settings.objective
        self.acts_independently = not len(self._discrete_levels)

    def _setting(self, name: str, seen: Features, otherwise: float = 0.0) -> np.ndarray:
        """Return a setting's value for the role of each row."""
        of_role = (self.settings.get(f"{role}_{name}", otherwise) for role in ("cellular", "d2d"))
        return np.where(seen.is_cellular, *of_role)

    def _is_first(self, seen: Features) -> np.ndarray:
        """Whether each UE has neither sent nor heard anything, as before its first move."""
        return (seen.noise_rise < 1 + 1e-9).all(axis=1) & (seen.rate == 0)

    def _margins(self, seen: Features) -> np.ndarray:
        return np.where(
            self._is_first(seen), self._setting("first_margin", seen), self._setting("margin", seen)
        )

    def _quality(self, seen: Features) -> np.ndarray:
        """Return the SINR that it expects from its whole limit on each channel, shape (M, K)."""
        noise_rise = np.where(self._is_first(seen), self._setting("first_noise_rise", seen), 1.0)
        return seen.quality / noise_rise[:, None]

    def _steps(self, seen: Features, falls: np.ndarray) -> np.ndarray:
        """Return the share of the way that it moves, (M, K or 1). `falls` marks moves to a lower power."""
        missed = np.where(seen.rate < 0.999 * seen.min_rate, self._setting("step_if_missed", seen), 1.0)
        down = np.where(falls, self._setting("step_down", seen)[:, None], 1.0)
        step = (self._setting("step", seen) * missed)[:, None] * down
        return np.where(self._is_first(seen)[:, None], 1.0, np.minimum(step, 1.0))

    def _prices(self, seen: Features) -> np.ndarray:
        """Return each UE's price on each channel, in utility per watt. Shape (M, K)."""
        first = np.where(self._is_first(seen), self._setting("first_price", seen), 1.0)
        by_rise, by_snr = (
            np.log10(self._setting(name, seen))[:, None] for name in ("per_noise_rise", "per_snr")
        )
        shape = seen.noise_rise**by_rise * (1e-3 * seen.snr + 1e-12) ** by_snr
        return (first * self._setting("price", seen))[:, None] * shape

    def _ues(self, seen: Features) -> np.ndarray:
        ues = super()._ues(seen)
        factor = 1 + self._margins(seen)
        ues["min_rate"] *= factor
        ues["max_rate"] *= factor
        return ues

    def _weights(self, seen: Features) -> np.ndarray:
        """Return what each UE multiplies its utility by, shape (M,)."""
        return seen.weight

    def _rate_at_stake(self, seen: Features) -> np.ndarray:
        """Return the rate that each UE gives up on if it is out of reach, shape (M,)."""
        # Under traffic only packets can miss their QoS.
        return 0 * seen.min_rate if BACKLOG in seen.of_parts else seen.min_rate

    def _respond(self, seen: Features, quality: np.ndarray) -> np.ndarray:
        """Return the best response to channels of that `quality`, as shares of the limit. Both are (M, K)."""
        ues = self._ues(seen)
        if "d2d_gap" in self.settings:
            gap = self._setting("gap", seen, 1.0)
            quality = quality / gap[:, None]
            ues["max_sinr"] = np.minimum(ues["max_sinr"], self._setting("cap", seen, np.inf)) / gap
        limit_w = seen.limit_w[:, None]
        reach = np.log2(1 + quality.max(axis=1) * self._setting("give_up", seen))
        ues["min_rate"] *= reach >= self._rate_at_stake(seen)
        floors_w = np.where(quality > 0, limit_w / np.maximum(quality, 1e-100), DEAD_FLOOR_W)
        # A UE maximises its weight times its utility, less the price.
        prices = self._prices(seen) / np.maximum(self._weights(seen), 1e-12)[:, None]
        costs = Costs(prices, self._setting("stay", seen))
        task = (self._objective, self._discrete_levels, floors_w, costs)
        powers_w = seen.shares * limit_w
        run_batch(respond_to_prices, len(ues), 200 * seen.channels, ues, *task, powers_w)
        return powers_w / limit_w

    def _damped(self, seen: Features, last: np.ndarray, best: np.ndarray) -> np.ndarray:
        """Return the shares (M, K) that it sends, on its way from the `last` to the `best`."""
        return last + self._steps(seen, best < last) * (best - last)

    def act(self, rows: np.ndarray, uniforms: np.ndarray | None = None) -> np.ndarray:
        seen = self.read(rows)
        last = seen.shares
        best = self._respond(seen, self._quality(seen))
        if uniforms is None:
            shares = self._damped(seen, last, best)
            # Damping alone would never leave a channel.
            return encode_shares(np.where((best > 0) | (shares > 1e-6), shares, 0))
        falls = (best - last).sum(axis=1, keepdims=True) < -1e-9
        moves = (uniforms[:, None] < self._steps(seen, falls)) | ~last.any(axis=1, keepdims=True)
        return encode_shares(np.where(moves, best, last))

    def decide(self, game: Game) -> np.ndarray:
        if not len(self._discrete_levels):
            return super().decide(game)
        rows = game.ue_observations(self.observer(game))
        uniforms = game.policy_uniforms(rows.shape[1:2])
        own = self.act(rows.reshape(-1, rows.shape[-1]), uniforms.ravel())
        return self.actions.from_ues(own.reshape(*rows.shape[:2], -1))


class PriceNeighbours(PriceLocal):
    """The same, with `harm` times the harm that the UE's neighbours report added to the price."""

    knows = level = "neighbours"
    ranges = PriceLocal.ranges | per_role(harm=SearchRange(1, 0.01, 100))

    def _prices(self, seen: Features) -> np.ndarray:
        return super()._prices(seen) + seen.harm * (self._setting("harm", seen) / seen.limit_w)[:, None]
