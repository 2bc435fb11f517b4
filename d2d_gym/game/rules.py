"""The rules of the game: episodes, actions, observations, rewards and the score."""

from dataclasses import dataclass, replace
from typing import Any

from d2d_gym.files.game_fields import FollowsObjective, GameFields
from d2d_gym.game.actions import Actions, DiscreteActionSet, check_levels, check_levels_db
from d2d_gym.game.dynamics import check_dynamics, describe
from d2d_gym.game.objectives import OBJECTIVES, RewardSettings, counts_energy
from d2d_gym.game.observations import check_level
from d2d_gym.game.rewards import REWARDS
from d2d_gym.game.traffic import FULL_BUFFER, TRAFFIC
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network
from d2d_gym.support import errors
from d2d_gym.support.errors import InputError, check_choice, check_float, check_int
from d2d_gym.support.fields import Tag, tagged
from d2d_gym.support.signatures import check_takes

MAX_EPISODE_LENGTH = 10**6
ACTION_KEYS = tagged(GameFields, Tag.ACTION)


@dataclass(frozen=True)
class GameSettings(GameFields):
    """The checked rules of the game that is played in a cell."""

    def __post_init__(self) -> None:
        reward = self.reward
        if isinstance(reward, str) and ":" in reward:
            reward = errors.import_object(reward)
        if callable(reward):
            check_takes("reward", reward, "move")
        checked = {
            "episode_length": check_int("episode_length", self.episode_length, 1, MAX_EPISODE_LENGTH),
            "observation": check_level(self.observation),
            "reward": reward if callable(reward) else check_choice("reward", reward, REWARDS),
            **self._prices(),
            "action": check_choice("action", self.action, ("continuous", "discrete")),
            "traffic": check_choice("traffic", self.traffic, TRAFFIC),
            "average": check_choice("average", self.average, ("step", "episode")),
            "dynamics": check_dynamics(self.dynamics),
        }
        if checked["objective"] == "log_rate" and checked["average"] != "episode":
            raise InputError(
                'objective="log_rate" judges a UE\'s mean rate over an episode; add average="episode".'
            )
        menu = self._menu()
        if checked["action"] != "discrete" and menu != _USUAL_MENU:
            names = "levels_db belongs" if menu["levels_db"] else "num_levels and range_db belong"
            raise InputError(f'{names} to discrete actions; add action="discrete".')
        for name, value in (checked | menu).items():
            object.__setattr__(self, name, value)

    def _menu(self) -> dict[str, Any]:
        """Return the checked levels of discrete actions. A list of them sets their number and range."""
        menu = dict(zip(_USUAL_MENU, (*check_levels(self.num_levels, self.range_db), None), strict=True))
        if self.levels_db is None:
            return menu
        levels_db = check_levels_db(self.levels_db)
        listed = {"num_levels": len(levels_db), "range_db": abs(levels_db[0]), "levels_db": levels_db}
        for name in menu:
            if menu[name] not in (_USUAL_MENU[name], listed[name]):
                raise InputError(
                    f"{name} is {menu[name]:g}, but levels_db gives {listed[name]:g}; leave {name} out, or "
                    "set levels_db=None."
                )
        return listed

    def changed(self, **changes: Any) -> "GameSettings":
        """Return a copy with `changes`. A new kind of action or of menu replaces the old menu."""
        is_even = changes.keys() & {"num_levels", "range_db"}
        is_new = changes.get("levels_db") is not None or str(changes.get("action")).lower() == "continuous"
        return replace(self, **(_USUAL_MENU if is_new else {"levels_db": None} if is_even else {}) | changes)

    def _prices(self) -> dict[str, Any]:
        """Return the checked objective, with the three numbers whose defaults follow from it."""

        def checked(name: str, default: float, least: float) -> float:
            value = getattr(self, name)
            is_set = value is not None and not isinstance(value, FollowsObjective)
            return check_float(name, value, least, 1e12) if is_set else FollowsObjective(default)

        name = check_choice("objective", str(self.objective).replace("-", "_"), OBJECTIVES)
        usual = OBJECTIVES[name]
        price = checked("miss_price", usual.miss_price, 0)
        scale = checked("reward_scale", usual.reward_scale, 1e-12)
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

    def to_dict(self) -> dict[str, Any]:
        plain = {name: float(v) if isinstance(v, FollowsObjective) else v for name, v in vars(self).items()}
        plain["levels_db"] = self.levels_db and list(self.levels_db)
        plain["dynamics"] = describe(self.dynamics)
        return {name: errors.reference_to(v) if callable(v) else v for name, v in plain.items()}

    def actions_in(self, network: Network) -> Actions:
        if self.action != "discrete":
            return Actions(network)
        return DiscreteActionSet(network, self.num_levels, self.range_db, self.levels_db)


_USUAL_MENU = {name: getattr(GameSettings, name) for name in ("num_levels", "range_db", "levels_db")}


def settings_for(objective: str) -> dict[str, str]:
    """Return the settings that make a game follow that objective."""
    is_long_run = objective.lower().replace("-", "_") == "log_rate"
    return {"objective": objective, "average": "episode"} if is_long_run else {"objective": objective}


def has_selfish_game(rules: GameSettings) -> bool:
    """Whether a UE has a utility of its own to maximise.

    Under traffic it has none for an objective of rates, because the bits of a packet are fixed.
    """
    return rules.traffic == FULL_BUFFER or counts_energy(rules.score_settings.objective)


def is_default(value: Any) -> bool:
    """Whether a setting's value only follows from the objective."""
    return isinstance(value, FollowsObjective)


def _with_defaults(rules: GameSettings, *tags: Tag) -> GameSettings:
    names = [name for tag in tags for name in tagged(GameSettings, tag)]
    return replace(rules, **{name: getattr(GameSettings, name) for name in names})


def without_training_settings(rules: GameSettings) -> GameSettings:
    """Return `rules` with the default observation and reward, which change no policy's score."""
    return _with_defaults(rules, Tag.TRAINING)


def without_objective(rules: GameSettings) -> GameSettings:
    """Return `rules` with the default observation, reward and objective, which change no EE or QoS."""
    return _with_defaults(rules, Tag.TRAINING, Tag.OBJECTIVE)


def users_code(config: CellConfig, rules: GameSettings) -> dict[str, Any]:
    """Return the settings whose values are a user's own functions or objects, by name."""
    values = {name: getattr(config, name) for name in tagged(CellConfig, Tag.CODE)}
    values |= {name: getattr(rules, name) for name in tagged(GameSettings, Tag.CODE)}
    return {name: value for name, value in values.items() if not isinstance(value, str | None)}
