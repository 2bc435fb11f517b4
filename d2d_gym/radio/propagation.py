"""The channel model: each gain is the product of path loss, shadowing and fading. Devices may move."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.radio.arrays import MAX_GAIN
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.custom_motion import check_independence
from d2d_gym.radio.devices import Sharing, sharing_of, without_sharing
from d2d_gym.radio.fading import Ahead, Fading
from d2d_gym.radio.hexagons import image_shifts_m
from d2d_gym.radio.motion import Motion, Walk
from d2d_gym.radio.network import Network
from d2d_gym.radio.parts import motion_of, placement_of, shares_devices
from d2d_gym.radio.path_loss import mean_gain, shadowing_distance_of
from d2d_gym.radio.paths import PathDraws, Paths, direct_paths
from d2d_gym.radio.placement import DevicePositions
from d2d_gym.support.jit import no_alloc, over_batch, unsigned

_MOST_TRIAL_STEPS = 200
# In a batch with fewer gains than this, Python overhead dominates the cost of a step.
_SMALL_BATCH_GAINS = 2**13


@dataclass(slots=True)
class ChannelState:
    """The channel state of B drops at `step`, from which later steps are computed.

    Attributes:
        gains: the true gains from `step` on, shape (steps, B, K, L, L).
        places, motion: the positions and the mobility state at the last of these steps.
        route_m: the positions at each step, shape (steps, B, U + L, 2), or None if `places` holds for all.
    """

    step: int
    gains: np.ndarray
    places: DevicePositions
    motion: Motion | None
    paths: Paths
    mean_gain: np.ndarray
    ahead: Ahead | None
    route_m: np.ndarray | None = None

    def places_at(self, step: int) -> DevicePositions:
        return self.places if self.route_m is None else DevicePositions(self.route_m[step - self.step])


@over_batch
@no_alloc
def _scale(start: int, stop: int, owners: np.ndarray, mean: np.ndarray, gains: np.ndarray) -> None:
    """Multiply the fading (steps, B, K, L, L) by the mean gains in place, for links that share no device."""
    channels, links = owners.shape
    for step in range(len(gains)):
        for b in range(start, stop):
            for k in range(channels):
                for t in range(links):
                    mean_row = mean[unsigned(b), unsigned(owners[k, t])]
                    row = gains[step, unsigned(b), k, t]
                    for r in range(links):
                        row[r] = min(row[r] * mean_row[r], MAX_GAIN)


@over_batch
@no_alloc
def _gather(
    start: int,
    stop: int,
    owners: np.ndarray,
    sharing: Sharing,
    per_link: bool,
    mean: np.ndarray,
    fading: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Fill `gains` from each device pair's mean gain and fading. With `per_link`, fading is per link."""
    channels, links = owners.shape
    for b in range(start, stop):
        receiver = sharing.receiver[b]
        for k in range(channels):
            for t in range(links):
                mean_row = mean[b, unsigned(sharing.sender[b, unsigned(owners[k, t])])]
                row = gains[0, b, k, t]
                fades = fading[0, b, k, unsigned(t if per_link else sharing.row[b, k, t])]
                for r in range(links):
                    row[r] = min(
                        fades[unsigned(r if per_link else receiver[r])] * mean_row[unsigned(receiver[r])],
                        MAX_GAIN,
                    )


class Propagation:
    """Generates the gains of one scenario. `varies` says whether the gains change between steps.

    A user's mobility function is tested over an episode of `length` steps before it is first used.
    """

    def __init__(self, config: CellConfig, network: Network, length: int = 1) -> None:
        self._trial_steps = min(length + config.csi_delay_steps, _MOST_TRIAL_STEPS)
        self.config = config
        self._owners = network.links["owner"].copy()
        self._placement = placement_of(config)
        self._motion = motion_of(config)
        self._fixed = None if config.layout is None else DevicePositions.of([config.layout])
        self._shifts_m = image_shifts_m(config) if config.wrap_around else np.zeros((1, 2))
        self._per_link = config.fading_per == "link"
        self._senders = config.num_ues if self._fixed else self._placement.num_senders(config)
        self._unshared = without_sharing(self._owners)
        self._direct = direct_paths(config, self._unshared)
        (channels, links) = config.powers_shape
        rows = links if self._per_link else min(self._senders, links)
        has_device_speeds = self._motion is not None and self._motion.sets_doppler
        self._fading = Fading(config, (channels, rows, links), has_device_speeds)
        self._shadowing_m = shadowing_distance_of(config)
        self._needs_travel = self._fading.follows_travel or self._shadowing_m is not None
        self.varies = self._fading.varies or self._motion is not None
        has_custom_loss = callable(config.path_loss) or callable(config.bs_path_loss)
        self._can_walk_ahead = self._motion is Walk and self._shadowing_m is None and not has_custom_loss

    def _place(self, keys: np.ndarray) -> DevicePositions:
        if self._fixed is None:
            return self._placement.place(self.config, keys)
        points_m, devices, layouts = self._fixed
        devices = None if devices is None else devices.repeat(len(keys), axis=0)
        return DevicePositions(points_m.repeat(len(keys), axis=0), devices, [*layouts] * len(keys))

    def check_motion(self) -> None:
        """Check that a built-in mobility model can move these devices. This never calls a user's code."""
        config = self.config
        is_builtin = not callable(config.mobility) and (self._fixed or not callable(config.placement))
        if self._motion is not None and is_builtin and shares_devices(config):
            keys = np.zeros(1, np.uint64)
            self._motion(config, keys, self._place(keys))

    def first(self, keys: np.ndarray) -> ChannelState:
        """Return step 0 of one random drop for each key."""
        config = self.config
        places = self._place(keys)
        if places.devices is None:
            draws = PathDraws(config, keys, self._unshared, self._shifts_m, self._direct)
        else:
            sharing = sharing_of(self._owners, places.devices, self._senders)
            draws = PathDraws(config, keys, sharing, self._shifts_m, None)
        motion = None if self._motion is None else self._motion(config, keys, places)
        paths = Paths.between(draws, places.points_m)
        mean = self._mean_gain(paths, is_new=True)
        gains, ahead = self._faded(paths, mean, 0, None, None)
        return ChannelState(0, gains, places, motion, paths, mean, ahead)

    def after(self, before: ChannelState, step: int) -> ChannelState:
        """Return the drops at `step`, which is the first step that `before` has no gains for."""
        places = before.places
        motion = before.motion
        paths = before.paths
        mean = before.mean_gain
        rho = None
        if self._can_walk_ahead and before.ahead and before.gains[0].size < _SMALL_BATCH_GAINS:
            return self._walked_ahead(before, step)
        if motion is not None:
            if callable(self.config.mobility):
                check_independence(self.config, self._place, self._trial_steps)
            motion = motion.moved(step)
            places = motion.places
            travel_m: Any = paths.travel_m(places.points_m) if self._needs_travel else None
            if self._fading.follows_travel:
                rho = self._fading.correlations(travel_m, self._senders_of(paths))
            paths = paths.moved(step, places.points_m, travel_m, self._shadowing_m)
            mean = self._mean_gain(paths, is_new=False)
        gains, ahead = self._faded(paths, mean, step, before.ahead, rho)
        return ChannelState(step, gains, places, motion, paths, mean, ahead)

    def _walked_ahead(self, before: ChannelState, step: int) -> ChannelState:
        """Compute all steps whose fading is drawn together, by treating the steps as one larger batch."""
        keys = before.paths.draws.keys
        _, ahead = self._fading.power(keys, step, before.ahead, None, True)
        assert ahead is not None and isinstance(before.motion, Walk)
        gains = ahead.powers[step - ahead.first :].copy()
        motion, route_m = before.motion.walked(len(gains))
        draws = before.paths.draws.repeated(len(gains))
        mean = self._mean_gain(Paths.between(draws, route_m.reshape(-1, *route_m.shape[2:])), is_new=False)
        _scale(len(mean), gains[0, 0].size, self._owners, mean, gains.reshape(1, -1, *gains.shape[2:]))
        return ChannelState(step, gains, motion.places, motion, before.paths, mean, ahead, route_m)

    def _mean_gain(self, paths: Paths, is_new: bool) -> np.ndarray:
        """Return the gain without fading of each path, shape (B, T, L)."""
        config = self.config
        gain = mean_gain(config.path_loss, paths, is_new)
        if config.bs_path_loss is not None:
            gain[:, :, config.num_d2d :] = mean_gain(config.bs_path_loss, paths.uplinks(), is_new)
        return gain

    def _senders_of(self, paths: Paths) -> np.ndarray:
        """Return the transmitting UE for each row of the fading array, shape (B or 1, K * rows)."""
        ues = (self._unshared if self._per_link else paths.draws.sharing).row_ue
        return ues.reshape(len(ues), -1)

    def _faded(
        self, paths: Paths, mean: np.ndarray, step: int, ahead: Ahead | None, rhos: np.ndarray | None
    ) -> tuple[np.ndarray, Ahead | None]:
        """Return the gains from `step` on, shape (steps, B, K, L, L), and the fading that is drawn ahead."""
        count = len(mean)
        keys = paths.draws.keys
        sharing = paths.draws.sharing
        in_place = sharing is self._unshared
        if self._fading.follows_positions:
            fading = self._fading.power_at(keys, paths.points_m, self._senders_of(paths))
        else:
            fading, ahead = self._fading.power(keys, step, ahead, rhos, in_place and self._motion is None)
        if in_place:
            _scale(count, fading.size // count, self._owners, mean, fading)
            return fading, ahead
        gains = np.empty((1, count, *self.config.gains_shape))
        _gather(count, gains.size // count, self._owners, sharing, self._per_link, mean, fading, gains)
        return gains, ahead
