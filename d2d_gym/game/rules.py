"""The rules of the game: episodes, actions, observations, rewards and the score."""

from dataclasses import dataclass
from typing import Any

from d2d_gym.files.game_fields import GAME_KEYS, GameFields
from d2d_gym.game.actions import Actions, DiscreteActionSet, check_levels, check_levels_db
from d2d_gym.game.dynamics import check_dynamics, describe
from d2d_gym.game.objectives import OBJECTIVES, RewardSettings, counts_energy
from d2d_gym.game.observations import check_level
from d2d_gym.game.rewards import REWARDS
from d2d_gym.game.traffic import FULL_BUFFER, TRAFFIC
from d2d_gym.radio.network import Network
from d2d_gym.support import errors
from d2d_gym.support.errors import InputError, check_choice
from d2d_gym.support.fields import Tag, check_fields, tagged
from d2d_gym.support.signatures import check_takes

_PRICES = ("miss_price", "reward_scale", "qos_penalty")
ACTION_KEYS = tagged(GameFields, Tag.ACTION)


@dataclass(frozen=True)
class GameSettings(GameFields):
    """The checked rules of the game that is played in a cell. Use `changed` to make a modified copy."""

    def __post_init__(self) -> None:
        check_fields(self)
        reward = self.reward
        if isinstance(reward, str) and ":" in reward:
            reward = errors.import_object(reward)
        if callable(reward):
            check_takes("reward", reward, "move")
        checked = {
            "observation": check_level(self.observation),
            "reward": reward if callable(reward) else check_choice("reward", reward, REWARDS),
            **self._prices(),
            "traffic": check_choice("traffic", self.traffic, TRAFFIC),
            "dynamics": check_dynamics(self.dynamics),
            "_unset": {name: None for name in _PRICES if getattr(self, name) is None},
        }
        if checked["objective"] == "log_rate" and self.average != "episode":
            raise InputError(
                'objective="log_rate" judges a UE\'s mean rate over an episode; add average="episode".'
            )
        menu = self._menu()
        if self.action != "discrete" and menu != _USUAL_MENU:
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
        menu = _USUAL_MENU if is_new else {"levels_db": None} if is_even else {}
        given = self.as_given()
        wanted = given | menu | changes
        return self if all(wanted[name] is given.get(name) for name in wanted) else GameSettings(**wanted)

    def as_given(self) -> dict[str, Any]:
        """Return the keywords that make these rules. A price that follows the objective is None."""
        return {name: getattr(self, name) for name in GAME_KEYS} | vars(self)["_unset"]

    def _prices(self) -> dict[str, Any]:
        """Return the checked objective, with the three numbers whose defaults follow from it."""
        name = check_choice("objective", str(self.objective).replace("-", "_"), OBJECTIVES)
        usual = OBJECTIVES[name]
        price = usual.miss_price if self.miss_price is None else self.miss_price
        scale = usual.reward_scale if self.reward_scale is None else self.reward_scale
        penalty = usual.reward_scale * price if self.qos_penalty is None else self.qos_penalty
        return {"objective": name, "miss_price": price, "reward_scale": scale, "qos_penalty": penalty}

    @property
    def reward_settings(self) -> RewardSettings:
        return RewardSettings(self.reward_scale, self.qos_penalty, OBJECTIVES[self.objective].code)

    @property
    def score_settings(self) -> RewardSettings:
        """The settings under which a UE's reward is its term of the score."""
        return RewardSettings(1.0, self.miss_price, OBJECTIVES[self.objective].code)

    def to_dict(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in GAME_KEYS}
        plain["levels_db"] = self.levels_db and list(self.levels_db)
        plain["dynamics"] = None if self.dynamics is None else describe(self.dynamics)
        return {name: errors.reference_to(v) if callable(v) else v for name, v in plain.items()}

    def with_defaults(self, *tags: Tag) -> "GameSettings":
        """Return the rules with the default of each setting that has one of the tags."""
        names = [name for tag in tags for name in tagged(GameSettings, tag)]
        return self.changed(**{name: getattr(GameSettings, name) for name in names})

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
