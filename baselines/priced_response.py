"""Best responses that keep a margin or mind the others. The tuner finds their settings."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from d2d_gym.baselines.local import Dinkelbach
from d2d_gym.baselines.search_range import SearchRange, per_role
from d2d_gym.baselines.solvers.priced_filling import Costs, respond_to_prices
from d2d_gym.baselines.solvers.water_filling import DEAD_FLOOR_W
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.game.game import Game
from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.threads import run_batch

_MARGINS = per_role(margin=SearchRange(0.1, 1e-3, 100))


class WithMargin(Dinkelbach):
    """A best response that aims at `1 + margin` times the minimum rate, or under traffic the backlog."""

    ranges: ClassVar[Mapping[str, SearchRange]] = _MARGINS

    def __init__(self, config: CellConfig, rules: GameSettings, settings: Mapping[str, float]) -> None:
        super().__init__(config, rules)
        self.settings = settings

    def _setting(self, name: str, seen: Features, otherwise: float = 0.0) -> np.ndarray:
        """Return a setting's value for the role of each row."""
        of_role = (self.settings.get(f"{role}_{name}", otherwise) for role in ("cellular", "d2d"))
        return np.where(seen.is_cellular, *of_role)

    def _margins(self, seen: Features) -> np.ndarray:
        return self._setting("margin", seen)

    def _ues(self, seen: Features) -> np.ndarray:
        ues = super()._ues(seen)
        factor = 1 + self._margins(seen)
        ues["min_rate"] *= factor
        ues["max_rate"] *= factor
        return ues


class Polite(WithMargin):
    """A best response in which cellular UEs send only for their QoS, and pairs pay `1 + tax` for power.

    A UE moves by the share `step` of the way to that response; on a menu, it takes it with that chance. It
    gives up its QoS when even its best channel would need more than `give_up` times its limit.
    """

    ranges = _MARGINS | per_role(step=SearchRange(0.7, 0.05, 1), give_up=SearchRange(1, 1e-3, 100))
    ranges["d2d_tax"] = SearchRange(0.3, 1e-3, 1e3)
    _untuned_tax = 1e9  # so high that a UE sends nothing beyond its QoS

    def __init__(self, config: CellConfig, rules: GameSettings, settings: Mapping[str, float]) -> None:
        super().__init__(config, rules, settings)
        self._menu = rules.actions_in(self.network).menu
        self._objective = rules.score_settings.objective
        self.reads_rows_alone = not len(self._menu)

    def _prices(self, seen: Features) -> np.ndarray:
        """Return each UE's price on each channel, in utility per watt. Shape (M, K)."""
        return np.zeros((len(seen.rows), seen.channels))

    def _weights(self, seen: Features) -> np.ndarray:
        """Return what each UE multiplies its utility by, shape (M,)."""
        return seen.weight

    def _rate_at_stake(self, seen: Features) -> np.ndarray:
        """Return the rate that each UE gives up on if it is out of reach, shape (M,)."""
        return seen.rate_at_stake

    def _quality(self, seen: Features) -> np.ndarray:
        """Return the SINR that it expects from its whole limit on each channel, shape (M, K)."""
        return seen.quality

    def _steps(self, seen: Features, falls: np.ndarray) -> np.ndarray:
        """Return the share of the way that it moves, (M, K or 1). `falls` marks moves to a lower power."""
        return self._setting("step", seen)[:, None]

    def _respond(self, seen: Features, quality: np.ndarray) -> np.ndarray:
        """Return the best response to channels of that `quality`, as shares of the limit. Both are (M, K)."""
        ues = self._ues(seen)
        limit_w = seen.limit_w[:, None]
        reach = np.log2(1 + quality.max(axis=1) * self._setting("give_up", seen))
        ues["min_rate"] *= reach >= self._rate_at_stake(seen)
        floors_w = np.where(quality > 0, limit_w / np.maximum(quality, 1e-100), DEAD_FLOOR_W)
        # A UE maximises its weight times its utility, less the price.
        prices = self._prices(seen) / np.maximum(self._weights(seen), 1e-12)[:, None]
        costs = Costs(self._setting("tax", seen, self._untuned_tax), prices, self._setting("stay", seen))
        task = (self._objective, self._menu, floors_w, costs)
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
        if not len(self._menu):
            return super().decide(game)
        rows = game.rows(self.observer(game))
        uniforms = game.policy_uniforms(rows.shape[1:2])
        own = self.act(rows.reshape(-1, rows.shape[-1]), uniforms.ravel())
        return self.actions.from_ues(own.reshape(*rows.shape[:2], -1))


class Pricing(Polite):
    """A best response that also pays, per watt, `price` times the harm that the UE's neighbours report."""

    knows = level = "neighbours"
    ranges = Polite.ranges | per_role(tax=SearchRange(0.03, 1e-3, 1e3), price=SearchRange(1, 0.01, 100))

    def _prices(self, seen: Features) -> np.ndarray:
        return seen.harm * (self._setting("price", seen) / seen.limit_w)[:, None]
