"""What all views share: construction, spaces, unit conversion and rendering."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike

from d2d_gym.envs.rendering import RENDER_MODES, Renderer
from d2d_gym.game.actions import decode, encode
from d2d_gym.game.game import Game
from d2d_gym.game.ids import DEFAULT
from d2d_gym.game.move import Info
from d2d_gym.game.observations import Global
from d2d_gym.game.rules import resolve
from d2d_gym.radio.arrays import check_powers, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.geometry import layout_of
from d2d_gym.radio.layout import Layout
from d2d_gym.support.errors import InputError, brief, check_choice, check_size
from d2d_gym.support.jit import lean, over_cells

METADATA: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 4}
# What a UE reads for an entry that belongs to the cellular UEs.
_CELLULAR_ONLY = {"interference_w": 0.0, "interference_met": True}


@lean
def mean_reward(rewards: np.ndarray, cell: int) -> float:
    total = 0.0
    for u in range(rewards.shape[1]):
        total += rewards[cell, u]
    return total / rewards.shape[1]


@over_cells
@lean
def _fill_rows(start: int, stop: int, links: np.ndarray, powers_w: np.ndarray, rows_w: np.ndarray) -> None:
    """`Network.by_ue`, quick enough for every step."""
    for b in range(start, stop):
        for j, link in enumerate(links.flat):
            rows_w.flat[b * (rows_w.size // len(powers_w)) + link.slot] = powers_w[b].flat[j]


class View:
    """A mixin over a `Game`. Subclasses say whether their arrays have a batch axis and a row per UE."""

    _batched = False
    _per_ue = False
    render_mode: str | None

    def _open(self, count: int, render_mode: str | None, settings: dict[str, Any]) -> None:
        self._game, self._scenario = Game(*resolve(**settings), count), settings.get("scenario", DEFAULT)
        self.render_mode = render_mode and check_choice("render_mode", render_mode, RENDER_MODES)
        self._renderer = Renderer(self._game, self.render_mode)
        self._ues = self._game.actions.everyone

    def _spaces(self) -> tuple[Box, Space[Any]]:
        """The observation and action space of one UE, or of one whole cell."""
        game = self._game
        observation = game.sized(game.rules.observation)
        if self._per_ue:
            shape = game.count, self.config.num_ues, observation.row_size
            check_size("The observations", shape, 'Use observation="neighbours".')
        return observation.space(self._per_ue), game.actions.space(self._per_ue)

    def _reset(
        self, seeds: Mapping[int, int], options: Mapping[str, Any] | None, mask: np.ndarray | None = None
    ) -> None:
        """Bad input leaves the view as it was."""
        self._game.reset(seeds, self._game.recording(options, self._batched), mask)
        self._show()

    def _step(self, joint: np.ndarray, advance: bool = True) -> Info:
        info = self._game.step(joint, advance)
        if self.render_mode:
            self._show()
        return info

    def _show(self) -> None:
        if self.render_mode == "human":
            self._renderer.render()

    @property
    def _movers(self) -> np.ndarray:
        """The UEs whose actions the next `step` takes."""
        return self._ues

    def _rows(self) -> np.ndarray:
        """Every UE's observation, shape (B, U, F)."""
        return self._game.observation.rows(self._game.state)

    def _ue_infos(self, info: Info) -> list[dict[str, Any]]:
        """A step's info for each UE of each cell in turn. `powers` becomes the UE's row."""
        network = self._game.network
        columns = [info[name].ravel().tolist() for name in ("ee", "rate", "cost", "qos_met")]
        rows_w = np.zeros((len(columns[0]), len(network.links)))
        _fill_rows(self._game.count, 1, network.links, info["powers"], rows_w)
        infos = [
            {"ee": ee, "rate": rate, "cost": cost, "qos_met": met, "powers": row_w}
            for ee, rate, cost, met, row_w in zip(*columns, rows_w)  # noqa: B905
        ]
        for name in list(info)[len(infos[0]) + 1 :]:  # what follows those and `rewards`
            per_ue = info[name]
            if name in _CELLULAR_ONLY:
                per_ue = np.full(info["ee"].shape, _CELLULAR_ONLY[name])
                per_ue[:, network.ues["is_cellular"]] = info[name]
            for own, value in zip(infos, per_ue.ravel().tolist(), strict=True):
                own[name] = value
        return infos

    @property
    def config(self) -> CellConfig:
        return self._game.config

    @property
    def gains(self) -> np.ndarray:
        """A copy of the true gains that the next action will meet: (K, L, L) for each cell."""
        gains = self._game.state.channel.gains
        return (gains if self._batched else gains[0]).copy()

    @property
    def layout(self) -> Layout | None:
        """Where the UEs of the (first) cell stand now; None while it plays the caller's gains."""
        points_m = self._game.state.channel.points_m(0)
        return None if points_m is None else layout_of(self.config, points_m)

    @property
    def state_space(self) -> Box:
        return self._game.observer("global").space(per_ue=False)

    def state(self) -> np.ndarray:
        """For central critics: every UE's `neighbours` observation, then all true gains."""
        now, observer = self._game.state, self._game.observer("global")
        assert isinstance(observer, Global)
        state = observer.flat(now, now.channel.gains)
        return state.reshape(self._game.count, -1) if self._batched else state

    def encode_powers(self, powers: ArrayLike) -> Any:
        """The action that sends `powers`, in watts, of shape (..., K, L), or the nearest choices."""
        return self._from_joint(encode(self._game.network, check_powers(self.config, powers)))

    def decode_action(self, action: Any) -> np.ndarray:
        """The powers in watts, shape (..., K, L), that `action` sends."""
        joint = self._to_joint(action)
        return decode(self._game.network, joint.reshape(-1, *joint.shape[-2:])).reshape(joint.shape)

    def _from_joint(self, joint: np.ndarray) -> Any:
        """Joint actions (..., K, L) in the form that this view's `step` takes."""
        actions = self._game.actions
        return (
            actions.to_ues(joint).reshape(-1, *actions.ue_shape) if self._per_ue else actions.to_cells(joint)
        )

    def _to_joint(self, action: Any) -> np.ndarray:
        actions, array = self._game.actions, real_array("The action", action)
        if not self._per_ue:
            joint = actions.from_cells(actions.check(array, (*array.shape[:-1], *actions.cell_shape)))
            return joint.reshape(*array.shape[:-1], *self.config.powers_shape)
        if not array.ndim or not array.size or len(array) % len(self._ues):
            raise InputError(f"The action has shape {array.shape}; give one row for each UE of a cell.")
        own = actions.check(array, (len(array), *actions.ue_shape))
        return actions.from_ues(own.reshape(-1, len(self._ues), *actions.ue_shape))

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
