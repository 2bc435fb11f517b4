"""Differentiable versions of the short-packet link model and of a user's link model."""

from d2d_gym.differentiable.physics import Array, ArrayCell, ArrayDrops, snr_per_gain
from d2d_gym.game.link_models import Links, ShortPackets, UsersLink
from d2d_gym.game.measuring import memoryless_link_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio.finite_blocks import rate_deviation
from d2d_gym.support.errors import InputError, brief, call_user_function, reference_to

# The square root has no gradient at 0. Below this SINR the rate is 0 at any block length.
_LEAST_SINR = 1e-20


class _ShortPacketDrops(ArrayDrops):
    def __init__(self, cell: ArrayCell, gains: Array, link: ShortPackets) -> None:
        super().__init__(cell, gains, snr_per_gain(cell.network))
        self._link = link

    def rate(self, shares: Array, sinr: Array) -> Array:
        cell = self.cell
        floored = cell.xp.where(sinr > _LEAST_SINR, cell.capped(sinr), _LEAST_SINR)
        rates = cell.link_rate(sinr) - self._link.deviations * rate_deviation(floored, self._link.symbols)
        return cell.per_ue(cell.xp.where(rates > 0, rates, 0.0))


class _UsersDrops(ArrayDrops):
    def __init__(self, cell: ArrayCell, gains: Array, link: UsersLink, scenario: Scenario) -> None:
        super().__init__(cell, gains, snr_per_gain(cell.network))
        self._function = link.function
        self._gains = gains
        self._config = scenario.config

    def rate(self, shares: Array, sinr: Array) -> Array:
        """Call the user's function, with all leading axes flattened into one axis of drops."""
        cell = self.cell
        batch_shape = tuple(sinr.shape[:-2])
        inputs = (cell.capped(sinr), 2), (shares * cell.limit_w, 2), (self._gains, 3)
        capped, powers_w, gains = (cell.as_drops(array, batch_shape, axes) for array, axes in inputs)
        rates = call_user_function("link model", self._function, Links(capped, powers_w, gains, self._config))
        if type(rates) is not type(capped) or rates.shape != capped.shape:
            raise InputError(
                f"The link model {reference_to(self._function)} returned {brief(rates)}. Return an array "
                f"of the same type and shape as link.sinr: {type(capped).__name__}, {tuple(capped.shape)}."
            )
        return cell.per_ue(cell.xp.reshape(rates, tuple(sinr.shape)))


def drops_of(scenario: Scenario, cell: ArrayCell, gains: Array) -> ArrayDrops:
    """Wrap `gains` (..., K, L, L) with the scenario's link model. Raise if that model is not supported."""
    link = memoryless_link_of(scenario)
    if isinstance(link, ShortPackets):
        return _ShortPacketDrops(cell, gains, link)
    if isinstance(link, UsersLink):
        return _UsersDrops(cell, gains, link, scenario)
    return ArrayDrops(cell, gains, snr_per_gain(cell.network))
