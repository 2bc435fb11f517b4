"""What all views share: construction, spaces, unit conversion and rendering."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from d2d_gym.envs import actions, observations
from d2d_gym.envs.game import Game, Info
from d2d_gym.envs.ids import DEFAULT
from d2d_gym.envs.rendering import RENDER_MODES, Renderer
from d2d_gym.envs.rules import resolve
from d2d_gym.radio.arrays import check_powers, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import check_seed
from d2d_gym.radio.geometry import layout_of
from d2d_gym.radio.layout import Layout
from d2d_gym.support.errors import InputError, brief, check_choice, check_size

METADATA: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 4}


def observation_box(size: int) -> Box:
    return Box(-observations.BOUND, observations.BOUND, (size,), np.float32)


def action_box(size: int) -> Box:
    return Box(-1.0, 1.0, (size,), np.float32)


def spaces(game: Game, per_ue: bool) -> tuple[Box, Box]:
    """The observation and action space of one UE, or of one whole cell."""
    config, level = game.config, game.rules.observation
    if not per_ue:
        return observation_box(observations.joint_size(config, level)), action_box(game.powers_w[0].size)
    size = observations.row_size(config, level)
    check_size("The observations", (game.count, config.num_ues, size), 'Use observation="neighbours".')
    return observation_box(size), action_box(config.num_cellular)


def ue_info(config: CellConfig, info: Info) -> dict[str, np.ndarray]:
    """A step's info with every entry per UE, shape (B, U, ...). `powers` becomes each UE's row."""
    result = {name: info[name] for name in ("ee", "rate", "cost", "qos_met")}
    result["powers"] = actions.rows_from_joint(info["powers"], 0.0)
    for name, for_pairs in (("interference_w", 0.0), ("interference_met", True)):
        if name in info:
            result[name] = np.pad(info[name], ((0, 0), (config.num_d2d, 0)), constant_values=for_pairs)
    return result


def one_ue(per_ue_info: dict[str, np.ndarray], ue: int) -> dict[str, Any]:
    """One UE's share of `ue_info`, in the first cell."""
    return {name: a[0, ue].copy() if a.ndim > 2 else a.item(0, ue) for name, a in per_ue_info.items()}


class View:
    """A mixin over a `Game`. Subclasses say whether their arrays have a batch axis and a row per UE."""

    _batched = False
    _per_ue = False
    render_mode: str | None

    def _open(self, count: int, render_mode: str | None, settings: dict[str, Any]) -> None:
        self._game, self._scenario = Game(*resolve(**settings), count), settings.get("scenario", DEFAULT)
        self.render_mode = render_mode and check_choice("render_mode", render_mode, RENDER_MODES)
        self._renderer = Renderer(self._game, self.render_mode)

    def _reset_cell(self, seed: int | None, options: dict[str, Any] | None) -> None:
        """Reset a view of one cell. Bad input leaves it as it was."""
        recording = self._game.recording(options, batched=False)
        if seed is not None:
            self._game.seed([check_seed(seed)])
        self._game.reset(recording)
        self._show()

    def _show(self) -> None:
        if self.render_mode == "human":
            self._renderer.render()

    def _step(self, joint_action: np.ndarray, advance: bool = True) -> Info:
        if self.render_mode is None:
            return self._game.step(joint_action, advance)
        gains = self._game.gains
        info = self._game.step(joint_action, advance)
        self._renderer.played_on(gains)
        self._show()
        return info

    @property
    def config(self) -> CellConfig:
        return self._game.config

    @property
    def gains(self) -> np.ndarray:
        """A copy of the true gains that the next action will meet: (K, N+1, N+1) for each cell."""
        self._game.require_reset()
        return (self._game.gains if self._batched else self._game.gains[0]).copy()

    @property
    def layout(self) -> Layout | None:
        """Where the UEs of the (first) cell stand now; None while it plays the caller's gains."""
        points_m = self._game.points_m(0)
        return None if points_m is None else layout_of(self.config, points_m)

    @property
    def state_space(self) -> Box:
        return observation_box(observations.joint_size(self.config, "global"))

    def state(self) -> np.ndarray:
        """For central critics: every UE's `neighbours` observation, then all true gains."""
        state = self._game.state()
        return state if self._batched else state[0]

    def encode_powers(self, powers: ArrayLike) -> Any:
        """The action that sends `powers`, in watts, of shape (..., K, N+1)."""
        return self._from_joint(actions.encode(self.config, check_powers(self.config, powers)))

    def decode_action(self, action: Any) -> np.ndarray:
        """The powers in watts, shape (..., K, N+1), that `action` sends."""
        return actions.decode(self._game.table, self._to_joint(action))

    def _from_joint(self, joint: np.ndarray) -> Any:
        """Joint actions (..., K, L) in the form that this view's `step` takes."""
        if not self._per_ue:
            return joint.reshape(*joint.shape[:-2], -1)
        return actions.rows_from_joint(joint).reshape(-1, self.config.num_cellular)

    def _to_joint(self, action: Any) -> np.ndarray:
        config, array = self.config, real_array("The action", action)
        if not self._per_ue:
            checked = actions.check_action(array, (*array.shape[:-1], self._game.powers_w[0].size))
            return checked.reshape(*array.shape[:-1], *config.powers_shape)
        if array.ndim != 2 or len(array) % config.num_ues:
            raise InputError(f"The action has shape {array.shape}; give one row for each UE of a cell.")
        checked = actions.check_action(array, (len(array), config.num_cellular))
        return actions.joint_from_rows(checked.reshape(-1, config.num_ues, config.num_cellular))

    def render(self) -> Any:
        return self._renderer.render()

    def close(self) -> None:
        self._renderer.close()


def views_in(env: Any) -> list[View]:
    """The d2d-gym views inside `env`: one, or those of a vector of separate environments."""
    inner = getattr(env, "unwrapped", env)
    if isinstance(inner, View):
        return [inner]
    if hasattr(inner, "envs"):
        return [view for each in inner.envs for view in views_in(each)]
    raise InputError(
        f"env is {brief(env)}; pass a d2d-gym environment of this process. For worker processes, pass one "
        "made with the same keywords."
    )
