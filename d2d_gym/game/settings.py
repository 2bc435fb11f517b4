"""The settings of the game, and how keywords, files and ids combine into a cell and its rules."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from d2d_gym.files.settings import GAME_KEYS, REWARD_KEYS, SCORE_KEYS, read_scenario
from d2d_gym.game.actions import Actions, DiscreteActionSet, check_levels
from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO
from d2d_gym.game.objectives import OBJECTIVES, RewardSettings
from d2d_gym.game.observations import Level, check_level
from d2d_gym.game.recordings import DATASET_KEYS, GainDataset, source_in
from d2d_gym.game.rewards import REWARDS
from d2d_gym.game.traffic import FULL_BUFFER, TRAFFIC, traffic_model
from d2d_gym.radio.config import MAX_CHANNELS, CellConfig
from d2d_gym.radio.gain_source import GainSource
from d2d_gym.radio.network import Network
from d2d_gym.support import errors
from d2d_gym.support.errors import InputError, brief, check_choice, check_float, check_int, check_keywords
from d2d_gym.support.files import PathLike, reading
from d2d_gym.support.signatures import shows_keywords

MAX_EPISODE_LENGTH = 10**6
_SOURCES = ("recomputed", "heard")  # of the interference feature


class _Default(float):
    """A price or scale that no one has set, and that therefore follows a change of objective."""


@dataclass(frozen=True)
class GameSettings:
    """The rules of the game that is played in a cell. docs/environment.md explains each."""

    episode_length: int = 20
    observation: Level = "local"
    reward: str | Callable[[Any], Any] = "ee"
    reward_scale: float = _Default(0.01)
    qos_penalty: float = _Default(3.0)
    action: str = "continuous"
    num_levels: int = 9
    range_db: float = 40.0
    traffic: str = FULL_BUFFER
    interference_feature: str = "recomputed"
    objective: str = "sum_ee"
    miss_price: float = _Default(300.0)

    def __post_init__(self) -> None:
        reward = self.reward
        if isinstance(reward, str) and ":" in reward:
            reward = errors.import_object(reward)
        checked = {
            "episode_length": check_int("episode_length", self.episode_length, 1, MAX_EPISODE_LENGTH),
            "observation": check_level(self.observation),
            "reward": reward if callable(reward) else check_choice("reward", reward, REWARDS),
            **self._prices(),
            "action": check_choice("action", self.action, ("continuous", "discrete")),
            "traffic": check_choice("traffic", self.traffic, TRAFFIC),
            "interference_feature": check_choice("interference_feature", self.interference_feature, _SOURCES),
        }
        checked["num_levels"], checked["range_db"] = menu = check_levels(self.num_levels, self.range_db)
        if checked["action"] != "discrete" and menu != (GameSettings.num_levels, GameSettings.range_db):
            raise InputError('num_levels and range_db belong to discrete actions; add action="discrete".')
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _prices(self) -> dict[str, Any]:
        """Return the checked objective, with the three numbers whose defaults follow from it."""

        def checked(name: str, default: float, least: float) -> float:
            value = getattr(self, name)
            is_set = value is not None and not isinstance(value, _Default)
            return check_float(name, value, least, 1e12) if is_set else _Default(default)

        name = check_choice("objective", str(self.objective).replace("-", "_"), OBJECTIVES)
        usual = OBJECTIVES[name]
        price, scale = (
            checked("miss_price", usual.miss_price, 0),
            checked("reward_scale", usual.reward_scale, 1e-12),
        )
        penalty = checked("qos_penalty", usual.reward_scale * price, 0)
        return {"objective": name, "miss_price": price, "reward_scale": scale, "qos_penalty": penalty}

    @property
    def reward_settings(self) -> RewardSettings:
        return RewardSettings(
            float(self.reward_scale), float(self.qos_penalty), OBJECTIVES[self.objective].code
        )

    @property
    def score_settings(self) -> RewardSettings:
        """The settings under which a UE's reward is its term of the score."""
        return RewardSettings(1.0, float(self.miss_price), OBJECTIVES[self.objective].code)

    @property
    def has_queues(self) -> bool:
        return self.traffic != FULL_BUFFER

    def to_dict(self) -> dict[str, Any]:
        plain = {name: float(v) if isinstance(v, _Default) else v for name, v in vars(self).items()}
        return {name: errors.reference_to(v) if callable(v) else v for name, v in plain.items()}

    def actions_in(self, network: Network) -> Actions:
        is_discrete = self.action == "discrete"
        return DiscreteActionSet(network, self.num_levels, self.range_db) if is_discrete else Actions(network)


SETTINGS = (*CellConfig.__dataclass_fields__, *GAME_KEYS)
_DEFAULTS = {f.name: f.default for kind in (CellConfig, GameSettings) for f in fields(kind)}
takes_settings = shows_keywords(
    {"scenario": DEFAULT, "config": None, **_DEFAULTS, **dict.fromkeys(("gains", *DATASET_KEYS))}
)
Config = CellConfig | Mapping[str, Any] | PathLike | None
_SINCE_FIRST_RELEASE = {"num_channels", "area", "min_d2d_distance_m", "packet_interval_s", "sleep_power_w"}


def check_scenario(name: object) -> str:
    if name == SOLO:
        raise InputError(f"{SOLO} is a view of a cell, not a cell; use {DEFAULT}, where it is played.")
    return check_choice("environment", str(name).removeprefix("d2d_gym:"), SCENARIOS)


def resolve(scenario: str = DEFAULT, **settings: Any) -> tuple[CellConfig, GameSettings]:
    """Return an id's cell and rules, changed first by any `config` and then by the other `settings`."""
    return resolve_for(None, scenario, **settings)


def _sized(cell: CellConfig, source: GainSource | None, given: Mapping[str, Any]) -> CellConfig:
    """Return an id's cell with the N and K of the caller's gains. The settings `given` come after that."""
    if source is None:
        return cell
    channels, links, _ = source.drop_shape
    alone = given.get("num_cellular", cell.num_cellular) == 0
    expected = cell.num_channels, given.get("num_cellular"), given.get("num_channels")
    source.warn_of_channels(channels in expected)
    with source.named():
        if channels > MAX_CHANNELS:
            raise InputError(
                f"gains has {channels:,} channels, and the limit is {MAX_CHANNELS:,}; if those are drops, "
                'name the axes, as in axes="drop,tx,rx" (--axes).'
            )
        pairs = links if alone else max(links - 1, 1)
        return cell.replace(num_d2d=pairs, num_cellular=0 if alone else channels, num_channels=channels)


def resolve_for(
    source: GainSource | None, /, scenario: str = DEFAULT, config: Config = None, **settings: Any
) -> tuple[CellConfig, GameSettings]:
    """Do as `resolve` does, and let the gains of `source` set N and K where nothing else does."""
    check_keywords(settings, [*SETTINGS, "scenario", "config", "render_mode"], in_python=True)
    usual = SCENARIOS[check_scenario(scenario)]
    cell, changes, game = CellConfig(**usual.cell), dict[str, Any](), dict[str, Any]()
    if isinstance(config, CellConfig):
        cell = config
    elif isinstance(config, Mapping):
        whole = config.keys() | _SINCE_FIRST_RELEASE >= CellConfig.__dataclass_fields__.keys()
        check_keywords(config, CellConfig.__dataclass_fields__)
        cell = (
            CellConfig(**config) if whole else _sized(cell, source, {**config, **settings}).replace(**config)
        )
    elif isinstance(config, str | os.PathLike):
        with reading(config):
            changes, game = read_scenario(config, CellConfig.__dataclass_fields__)
            cell = _sized(cell, source, changes | settings).replace(**changes)
            GameSettings(**dict[str, Any](action="discrete") | game)  # so that a file may set the menu alone
    elif config is not None:
        raise InputError(
            f"config is {brief(config)}; give a CellConfig, its to_dict(), or the path of a scenario file."
        )
    else:
        cell = _sized(cell, source, settings)
    game |= {key: settings.pop(key) for key in GAME_KEYS if key in settings}
    cell, rules = cell.replace(**settings), GameSettings(**{**usual.game, **game})
    if rules.has_queues:
        traffic_model(cell, rules.traffic)
    elif idle := [name for name in ("packet_interval_s", "sleep_power_w") if (changes | settings).get(name)]:
        raise InputError(f'{idle[0]} applies under traffic only; add traffic="periodic" or "poisson".')
    return cell, rules


def resolve_with_dataset(settings: Mapping[str, Any]) -> tuple[CellConfig, GameSettings, GainDataset | None]:
    """Do as `resolve` does, for keywords that may also give `gains` to draw the drops from."""
    source = source_in(settings)
    others = {name: value for name, value in settings.items() if name not in ("gains", *DATASET_KEYS)}
    config, rules = resolve_for(source, **others)
    dataset = None if source is None else GainDataset.of(source, config, rules.episode_length, settings)
    return config, rules, dataset


def changed_settings(scenario: str, config: CellConfig, rules: GameSettings) -> dict[str, Any]:
    """Return the settings that differ from the id's own, as JSON values."""
    usual_config, usual_rules = resolve(scenario)
    usual = usual_config.to_dict() | usual_rules.to_dict()
    given = config.to_dict() | rules.to_dict()
    changed = {name: value for name, value in given.items() if value != usual[name]}
    return {name: value for name, value in changed.items() if not isinstance(vars(rules).get(name), _Default)}


def as_scored(rules: GameSettings) -> GameSettings:
    """Return `rules` with the default observation and reward, which change no policy's score."""
    return replace(rules, **{name: getattr(GameSettings, name) for name in ("observation", *REWARD_KEYS)})


def as_played(rules: GameSettings) -> GameSettings:
    """Return `as_scored(rules)` with the default objective too, which changes no policy's EE or QoS."""
    return replace(as_scored(rules), **{name: getattr(GameSettings, name) for name in SCORE_KEYS})


def nearest_id(config: CellConfig, rules: GameSettings, among: Iterable[str]) -> tuple[str, list[str]]:
    """Return the id that is most like this game, and the settings that differ. Among equals, the first."""

    def distance(scenario: str) -> tuple[bool, bool, int]:
        own = resolve(scenario)[1]
        return own.has_queues != rules.has_queues, own.action != rules.action, len(changed[scenario])

    changed = {scenario: list(changed_settings(scenario, config, as_played(rules))) for scenario in among}
    nearest = min(changed, key=distance)
    return nearest, changed[nearest]
