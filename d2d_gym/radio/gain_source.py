"""Read and check a user's gains, from a file or an array, in any order of axes and any unit."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.files.gains import open_array
from d2d_gym.files.link_order import check_order
from d2d_gym.files.matrices import parse_matrix
from d2d_gym.files.variables import Stored, axis_named, in_memory
from d2d_gym.radio import plausibility
from d2d_gym.radio.arrays import MAX_GAIN, check_powers, check_shape, check_values, in_one_batch, real_array
from d2d_gym.radio.config import CellConfig, check_config
from d2d_gym.support.errors import InputError, brief, check_choice, check_keywords, check_size
from d2d_gym.support.files import PathLike, reading
from d2d_gym.support.memory import within_memory
from d2d_gym.support.signatures import shows_keywords

AXES = ("drop", "step", "channel", "tx", "rx")
UNITS = ("power", "amplitude", "db", "loss-db")
Gains = ArrayLike | PathLike


class Form(TypedDict, total=False):
    """The keywords that describe how gains are stored. See `load_gains`."""

    axes: str | Sequence[str] | None
    variable: str | None
    unit: str | None


# This form marks gains that this module has already converted and checked.
VERIFIED: Form = {"unit": "power"}
takes_form = shows_keywords(dict.fromkeys(Form.__annotations__))


def _default_axes(count: int) -> tuple[str | None, ...]:
    """Return the default names of `count` unnamed axes. None marks an axis of either drops or steps."""
    return AXES if count == len(AXES) else (*[None] * count, *AXES[2:])[-count:]


def _axis_names(axes: Any) -> tuple[str, ...]:
    words = re.findall(r"[^\s,;()\[\]\"']+", axes) if isinstance(axes, str) else axes
    if not isinstance(words, Sequence):
        raise InputError(
            f'axes is {brief(axes)}, but it must list the axis names in order, as in "rx,tx,channel,drop".'
        )
    names = tuple(check_choice("axis", str(word).lower().removesuffix("s"), AXES) for word in words)
    if len(set(names)) < len(names) or not {"tx", "rx"} <= set(names):
        raise InputError(
            f"axes is {brief(axes)}, but it must include tx and rx and must not repeat an axis. For example, "
            'use "rx,tx,channel,drop".'
        )
    return names


def _check_db(values: np.ndarray, sign: int) -> None:
    """Refuse values in dB that are NaN or out of range. `sign` is 1 for gains, and -1 for losses."""
    limit_db = 10 * np.log10(MAX_GAIN)
    if not (values.max() if sign > 0 else -values.min()) <= limit_db:
        where = np.unravel_index(np.argmin(sign * values <= limit_db), values.shape)
        raise InputError(
            f"gains{list(map(int, where))} is {values[where]:g} dB. Use {sign * limit_db:g} or "
            f"{'less' if sign > 0 else 'more'}. For a link with no signal, write {-sign * np.inf} rather "
            "than 0."
        )


def _as_power(values: np.ndarray, unit: str | None) -> np.ndarray:
    if unit in (None, "power") or (values.dtype.kind == "c" and unit != "amplitude"):
        return real_array("gains", values)
    out = np.array(abs(values) if values.dtype.kind == "c" else real_array("gains", values), float, order="C")
    if unit == "amplitude":
        if out.min() < 0:
            raise InputError(
                f'Amplitudes cannot be negative, but one is {out.min():g}. Save abs(h), or use unit="db" if '
                "the values are in dB."
            )
        with np.errstate(over="ignore"):
            return np.square(out, out=out)
    sign = 1 if unit == "db" else -1
    _check_db(out, sign)
    return np.power(10, np.divide(out, 10 * sign, out=out), out=out)


def _stored_of(gains: Any) -> Stored:
    """Wrap an array together with its axis labels. A pandas table is parsed in the same way as a CSV file."""
    if hasattr(gains, "to_csv"):
        return parse_matrix(gains.to_csv(lineterminator="\n"))
    indexes = {axis_named(name): [*map(str, index)] for name, index in getattr(gains, "indexes", {}).items()}
    if indexes.keys() >= {"tx", "rx"} and len(indexes["tx"]) == len(indexes["rx"]):
        check_order(indexes["tx"], indexes["rx"])
    labels = tuple(map(axis_named, getattr(gains, "dims", ())))  # xarray names its axes in `dims`.
    return in_memory(real_array("gains", gains, "fiuc"))._replace(axes=labels)


class GainSource:
    """Gains whose shape is known, and whose values are read on demand.

    Attributes:
        path: the file, if there is one.
        lead, drop_shape: the leading axes and (K, L, L), which together are the shape that `read` returns.
        lead_names: the names of the leading axes, if the caller named the axes.
    """

    def __init__(self, gains: Gains, **form: Unpack[Form]) -> None:
        check_keywords(form, Form.__annotations__, in_python=True)
        axes = form.get("axes")
        variable = form.get("variable")
        unit = form.get("unit")
        self.variable = variable
        self.axes = None if axes is None else _axis_names(axes)
        self.unit = None if unit is None else check_choice("unit", str(unit).replace("_", "-"), UNITS)
        self.path = os.fspath(gains) if isinstance(gains, str | os.PathLike) else None
        self._in_memory = None if self.path is not None else _stored_of(gains)
        with self._opened() as stored:
            if self.variable is not None and stored.variable is None:
                raise InputError(
                    f"variable is {brief(variable)}, but the data is a single unnamed array. Omit variable."
                )
            self.variable = stored.variable
            self._stored_shape = stored.shape
            self._follow_labels(stored)
            self._arrange(stored.shape)

    def named(self) -> Any:
        """Return a context in which errors carry the file's name."""
        return nullcontext() if self.path is None else reading(self.path)

    @contextmanager
    def _opened(self) -> Iterator[Stored]:
        if self._in_memory is not None:
            yield self._with_all_axes(self._in_memory)
            return
        opened = open_array(str(self.path), self.variable)
        with self.named(), within_memory("Read fewer drops."), opened as stored:
            yield self._with_all_axes(stored)

    def _with_all_axes(self, stored: Stored) -> Stored:
        """Restore trailing axes of length 1 that MATLAB dropped, or split a matrix of several drops."""
        shape = stored.shape
        names = self.axes or ()
        is_cut_short = len(shape) < len(names) and stored.from_matlab and "tx" in names[: len(shape)]
        if not (is_cut_short or ((len(shape), len(names)) == (2, 3) and names[0] in AXES[:3] and all(shape))):
            return stored
        check_size(f"an array of shape {shape}", shape, "Split the file.")
        array = stored.first(0, shape[0])
        if is_cut_short:
            array = array.reshape(*shape, *[1] * (len(names) - len(shape)))
        else:
            array = plausibility.as_matrices(array, bool(stored.axes))
        labels = stored.axes if is_cut_short else (None, *stored.axes)
        return stored._replace(shape=array.shape, first=in_memory(array).first, axes=labels)

    def _follow_labels(self, stored: Stored) -> None:
        """Take the order of the axes from the data's labels, unless the caller has named the axes."""
        if self.unit is None and re.search("db|amplitude|magnitude", stored.unit, re.IGNORECASE):
            raise InputError(
                f"The data gives its unit as {brief(stored.unit)}. Set unit (--unit) to the matching one of "
                f"{', '.join(UNITS)}."
            )
        read_as = self.axes or _default_axes(len(stored.shape))
        clashes = [
            (label, axis)
            for label, axis in zip(stored.axes, read_as, strict=False)
            if label not in (None, axis) and (axis is not None or label in AXES[2:])
        ]
        self._channel_named = self.axes is not None or "channel" in stored.axes or bool(clashes)
        self._tx_rx_named = self.axes is not None or {"tx", "rx"} <= {*stored.axes}
        labelled = ",".join(name or "?" for name in stored.axes)
        if self.axes is None and clashes and None not in stored.axes:
            self.axes = _axis_names(labelled)
        elif self.axes is None and clashes:
            raise InputError(
                f"The axes of the data are only partly labelled ({labelled}), and not in the default order. "
                "Name all axes with axes (--axes)."
            )
        elif any({"tx", "rx"} & {*clash} for clash in clashes):
            problem = (
                f"The axes of the data are labelled {labelled}, but the axes argument gives a different "
                "order and takes precedence. Check that this is intended."
            )
            self._flag(problem, is_confirmed=True)

    def _arrange(self, shape: tuple[int, ...]) -> None:
        names = self.axes
        squeeze = "Remove any axes of length 1, such as antennas, with numpy.squeeze." * (1 in shape)
        if names is not None and len(names) != len(shape):
            raise InputError(
                f"gains has shape {shape}, but axes lists {len(names)} names. Give one name for each axis. "
                f"{squeeze}".strip()
            )
        self._order = [names.index(name) for name in AXES if name in names] if names else [*range(len(shape))]
        self.lead_names = names and tuple(name for name in AXES[:2] if name in names)
        ordered = tuple(shape[axis] for axis in self._order)
        if len(shape) < 2 or ordered[-1] != ordered[-2] or 0 in shape:
            example = "drop,tx,rx" if len(shape) == 2 else "rx,tx,channel,drop"
            raise InputError(
                f"gains has shape {shape}, but it must be non-empty and its tx and rx axes must be equally "
                "long. If the shape does not end in (K, L, L), name the axes in order with axes (--axes), "
                f'as in "{example}". {squeeze}'.strip()
            )
        if not self._tx_rx_named and shape[-1] == 1 and any(shape.count(size) > 1 for size in {*shape} - {1}):
            raise InputError(
                f"gains has shape {shape}, which would be read as a single link. {squeeze} Then name the "
                "remaining axes with axes (--axes)."
            )
        has_channels = "channel" in names if names else len(shape) > 2
        self.lead = ordered[: -2 - has_channels]
        self.drop_shape = (ordered[-3] if has_channels else 1, ordered[-2], ordered[-1])

    def _flag(self, problem: str | None, is_confirmed: bool = False) -> None:
        """Refuse gains that seem to be misread. If the caller has confirmed how to read them, only warn."""
        if problem:
            message = f"{self.path}: {problem}" if self.path else problem[0].upper() + problem[1:]
            if not is_confirmed:
                raise InputError(message)
            warnings.warn(message, stacklevel=2)

    def check_channels(self, scenario_channels: int, is_expected: bool) -> None:
        """Check that an unnamed axis is plausible as the channel axis, given the scenario's channels."""
        channels, links, _ = self.drop_shape
        if self._channel_named or is_expected or channels == 1:
            return
        is_possible = scenario_channels > 1 and channels <= links
        if len(self._stored_shape) == 3 or not is_possible:
            lead = "drop," * (len(self.lead) > 0) + "step," * (len(self.lead) > 1)
            other = "drop,step,tx,rx" if self.lead else "drop,tx,rx"
            self._flag(
                f"The shape {self._stored_shape} would be read as {channels} channels of {links} links. If "
                f'that is correct, confirm it with axes="{lead}channel,tx,rx" (--axes). For a single '
                f'channel, use "{other}".',
                is_possible,
            )

    def read(self, config: CellConfig | None, count: int | None = None) -> np.ndarray:
        """Return checked power gains. `count` limits the first axis of `lead`.

        The result may share memory with the caller's array.
        """
        shape = (*self.lead, *self.drop_shape)
        with self._opened() as stored, within_memory("Read fewer drops."):
            if config is not None:
                check_shape(config, "gains", shape, takes_axes=True)
            if stored.shape != self._stored_shape:
                raise InputError("The file changed while it was being read. Try again.")
            size = stored.shape[axis := self._order[0]]
            if self.lead and count is not None and count < size:
                size = count
                shape = (count, *shape[1:])
            check_size(f"gains, of shape {shape},", shape, "Use fewer drops at a time.")
            values = _as_power(stored.first(axis, size).transpose(self._order), self.unit)
            gains = check_values("gains", values).reshape(shape)
        if self.unit != "power":
            self._check_unit(gains, config)
        self._flag(plausibility.misplaced_links(gains.reshape(values.shape), self._order), self._tx_rx_named)
        return gains

    def _check_unit(self, gains: np.ndarray, config: CellConfig | None) -> None:
        if plausibility.may_be_too_large(gains):
            self._flag(None if self.unit else plausibility.like_losses(gains))
            self._flag(plausibility.amplifying(gains, self.unit, config))
        if self.unit in ("db", "loss-db"):
            self._flag(
                plausibility.like_linear(gains, self.unit) or plausibility.zeros_in_db(gains, self.unit)
            )

    def check_link_order(self, gains: np.ndarray, config: CellConfig) -> None:
        for problem in plausibility.odd_layout(gains.reshape(-1, *self.drop_shape), config):
            confirm = "" if self._tx_rx_named else " If the gains are correct, confirm their order with axes."
            self._flag(problem + confirm, self._tx_rx_named)


def load_gains(
    path: Gains,
    config: CellConfig | None = None,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    unit: str | None = None,
) -> np.ndarray:
    """Read gains from a file or an array, in any order of axes and any unit.

    Args:
        path: a .npy, .npz, .mat, HDF5 or CSV file, or an array. Pickled data is never loaded.
        config: if given, each drop's gains must have the shape `config.gains_shape`.
        axes: the names of the stored axes, in their stored order. The names are "drop", "step", "channel",
            "tx" and "rx", and the result is transposed into this order. For a MATLAB file, name the axes in
            the order that MATLAB shows.
        variable: the name of the array in the file. The default is `gains`, or the only square array.
        unit: the unit of the values: "power" (the default), "amplitude" (may be complex), "db" or "loss-db".

    Returns:
        Linear power gains of shape (..., K, L, L).

    Example:
        >>> stored_db = 10 * np.log10(d2d_gym.sample_gains(d2d_gym.CellConfig(), 10)).T
        >>> d2d_gym.load_gains(stored_db, axes="rx,tx,channel,drop", unit="db").shape
        (10, 3, 6, 6)
    """
    if config is not None:
        check_config(config)
    source = GainSource(path, axes=axes, variable=variable, unit=unit)
    gains = source.read(config)
    channels, links, _ = source.drop_shape
    source.check_channels(channels, config is not None or bool(source.lead) or channels <= max(links, 8))
    source.check_link_order(gains, config or CellConfig())
    return gains


def flat_gains(config: CellConfig, gains: Gains, form: Form) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return checked gains of shape (B, K, L, L), and their original batch shape."""
    array = _for_solver(config, gains, form)
    return array.reshape(-1, *config.gains_shape), array.shape[:-3]


def _for_solver(config: CellConfig, gains: Gains, form: Form) -> np.ndarray:
    """Return checked gains. For speed, arrays that need no conversion skip some plausibility checks."""
    check_config(config)
    if isinstance(gains, np.ndarray) and gains.ndim > 2 and form in ({}, VERIFIED):
        check_shape(config, "gains", gains.shape, takes_axes=True)
        array = check_values("gains", real_array("gains", gains))
        if form or not plausibility.may_be_too_large(array):
            return array
    source = GainSource(gains, **form)
    source.check_link_order(array := source.read(config), config)
    return array


def flat_drops(
    config: CellConfig, gains: Gains, powers: Any, form: Form
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Return checked gains (B, K, L, L) and powers (B, K, L), broadcast together, and their batch shape."""
    gains = _for_solver(config, gains, form)
    powers = check_powers(config, powers)
    (gains, powers), batch = in_one_batch(gains=gains, powers=powers)
    return gains, powers, batch
