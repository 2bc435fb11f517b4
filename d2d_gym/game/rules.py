"""The rules of the game: episodes, actions, observations, rewards and the score."""

from dataclasses import dataclass
from typing import Any, ClassVar

from d2d_gym.files.game_fields import GAME_KEYS, LINK_SETTINGS, GameFields
from d2d_gym.game.actions import Actions, DiscreteActionSet, check_levels, check_levels_db
from d2d_gym.game.controls import check_controls
from d2d_gym.game.dynamics import check_dynamics
from d2d_gym.game.hooks import describe
from d2d_gym.game.objectives import OBJECTIVES, Objective, RewardSettings, counts_energy
from d2d_gym.game.observations import check_level
from d2d_gym.game.rewards import REWARDS
from d2d_gym.game.traffic import FULL_BUFFER, TRAFFIC
from d2d_gym.radio.network import Network
from d2d_gym.support import errors
from d2d_gym.support.errors import InputError, check_choice
from d2d_gym.support.fields import Tag, check_fields, tagged
from d2d_gym.support.signatures import check_takes

_PRICES = ("miss_price", "reward_scale", "qos_penalty")
# The defaults for a user's objective. A scenario with a QoS must set `miss_price`; see `parts_of`.
_USER_OBJECTIVE = Objective(code=-1, miss_price=0.0, reward_scale=1.0)
ACTION_KEYS = tagged(GameFields, Tag.ACTION)
LINK_KEYS = tagged(GameFields, Tag.LINK)


def _link_of(link: Any) -> Any:
    link = errors.import_if_named(link)
    if callable(link):
        check_takes("link", link, "link")
        return link
    link = "shannon" if link is None else link
    return check_choice("link", link.replace("_", "-") if isinstance(link, str) else link, LINK_SETTINGS)


def _settings_of_other_links(link: Any) -> dict[str, str]:
    """Return the settings that this link model does not have, each with the model that it belongs to."""
    return {name: owner for owner, names in LINK_SETTINGS.items() if owner != link for name in names}


@dataclass(frozen=True)
class GameSettings(GameFields):
    """The validated rules of the game. Use `changed` to make a modified copy.

    Attributes:
        planned_objective: the objective that the classical rules and the `neighbours` observation use. If the
            objective is a user's function, this is the built-in objective that the function replaced.
    """

    planned_objective: ClassVar[str]

    def __post_init__(self) -> None:
        check_fields(self)
        reward = errors.import_if_named(self.reward)
        if callable(reward):
            check_takes("reward", reward, "move")
        checked = {
            "observation": check_level(self.observation),
            "reward": reward if callable(reward) else check_choice("reward", reward, REWARDS),
            **self._prices(),
            "traffic": check_choice("traffic", self.traffic, TRAFFIC),
            "dynamics": check_dynamics(self.dynamics),
            "controls": check_controls(self.controls),
            "link": self._checked_link(),
            "_unset": {name: None for name in _PRICES if getattr(self, name) is None},
        }
        if checked["objective"] == "log_rate" and self.average != "episode":
            raise InputError(
                'objective="log_rate" needs each UE\'s mean rate over an episode; add average="episode".'
            )
        if checked["reward"] == "paced" and self.average != "episode":
            raise InputError(
                'reward="paced" needs each UE\'s mean rate over an episode; add average="episode".'
            )
        if checked["observation"] == "neighbours" and checked["link"] != "shannon":
            raise InputError(
                'observation="neighbours" computes the harm from Shannon\'s formula, which does not hold for '
                'this link model. Use observation="local", or your own observation function.'
            )
        levels = self._discrete_levels()
        if self.action != "discrete" and levels != _DEFAULT_LEVELS:
            names = "levels_db belongs" if levels["levels_db"] else "num_levels and range_db belong"
            raise InputError(f'{names} to discrete actions; add action="discrete".')
        for name, value in (checked | levels).items():
            object.__setattr__(self, name, value)

    def _checked_link(self) -> Any:
        """Return the link model's name or function. A setting of another link model is refused."""
        link = _link_of(self.link)
        for name, owner in _settings_of_other_links(link).items():
            if (value := getattr(self, name)) != getattr(GameFields, name):
                raise InputError(
                    f'{name} is {value!r}, but it belongs to link="{owner}". Set that link model, or leave '
                    f"{name} out."
                )
        return link

    def _discrete_levels(self) -> dict[str, Any]:
        """Return the validated discrete power levels. `levels_db` determines their number and range."""
        levels = dict(
            zip(_DEFAULT_LEVELS, (*check_levels(self.num_levels, self.range_db), None), strict=True)
        )
        if self.levels_db is None:
            return levels
        levels_db = check_levels_db(self.levels_db)
        listed = {"num_levels": len(levels_db), "range_db": abs(levels_db[0]), "levels_db": levels_db}
        for name in levels:
            if levels[name] not in (_DEFAULT_LEVELS[name], listed[name]):
                raise InputError(
                    f"{name} is {levels[name]:g}, but levels_db gives {listed[name]:g}; leave {name} out, or "
                    "set levels_db=None."
                )
        return listed

    def changed(self, **changes: Any) -> "GameSettings":
        """Return a copy with `changes`.

        A new kind of action, or another link model, resets the settings that belonged to the old one.
        """
        is_even = changes.keys() & {"num_levels", "range_db"}
        is_new = changes.get("levels_db") is not None or str(changes.get("action")).lower() == "continuous"
        levels = _DEFAULT_LEVELS if is_new else {"levels_db": None} if is_even else {}
        given = self.as_given()
        others = _settings_of_other_links(_link_of(changes["link"])) if "link" in changes else {}
        wanted = given | levels | {name: getattr(GameFields, name) for name in others} | changes
        if wanted["objective"] is None:
            wanted["objective"] = self.objective
        if all(wanted[name] is given.get(name) for name in wanted):
            return self
        rules = GameSettings(**wanted)
        if callable(rules.objective):
            object.__setattr__(rules, "planned_objective", self.planned_objective)
        return rules

    def as_given(self) -> dict[str, Any]:
        """Return the keywords that recreate these rules. A default that depends on the objective is None."""
        return {name: getattr(self, name) for name in GAME_KEYS} | vars(self)["_unset"]

    def _prices(self) -> dict[str, Any]:
        """Return the checked objective, with the three numbers whose defaults follow from it."""
        objective = "sum_ee" if self.objective is None else errors.import_if_named(self.objective)
        if callable(objective):
            check_takes("objective", objective, "move")
            planned, defaults = "sum_ee", _USER_OBJECTIVE
        else:
            objective = check_choice("objective", str(objective).replace("-", "_"), OBJECTIVES)
            planned, defaults = "sum_rate" if objective == "network_ee" else objective, OBJECTIVES[objective]
        price = defaults.miss_price if self.miss_price is None else self.miss_price
        scale = defaults.reward_scale if self.reward_scale is None else self.reward_scale
        # A user's objective has no typical scale, so its penalty follows the scale that the user gives.
        penalty = price * (scale if callable(objective) else defaults.reward_scale)
        return {
            "objective": objective,
            "planned_objective": planned,
            "miss_price": price,
            "reward_scale": scale,
            "qos_penalty": penalty if self.qos_penalty is None else self.qos_penalty,
        }

    @property
    def objective_name(self) -> str:
        """The objective's name, or `module:function` for a user's function."""
        return errors.reference_to(self.objective) if callable(self.objective) else self.objective

    @property
    def has_hooks(self) -> bool:
        """Whether a user's controls, objective or link model affect a step's results."""
        return self.controls is not None or callable(self.objective) or callable(self.link)

    @property
    def needs_search(self) -> bool:
        """Whether `search` gives the ceiling, because the other solvers cannot model a step's results."""
        return self.has_hooks or self.link == "short-packet"

    @property
    def link_name(self) -> str:
        """The link model's name, or `module:function` for a user's function."""
        return errors.reference_to(self.link) if callable(self.link) else self.link

    @property
    def reward_settings(self) -> RewardSettings:
        return RewardSettings(self.reward_scale, self.qos_penalty, OBJECTIVES[self.planned_objective].code)

    @property
    def score_settings(self) -> RewardSettings:
        """The settings under which a UE's reward is its contribution to the score."""
        return RewardSettings(1.0, self.miss_price, OBJECTIVES[self.planned_objective].code)

    @property
    def planning_settings(self) -> RewardSettings:
        """The score that the classical rules maximise. They cannot optimise a user's objective."""
        defaults = OBJECTIVES[self.planned_objective]
        return (
            RewardSettings(1.0, defaults.miss_price, defaults.code)
            if callable(self.objective)
            else self.score_settings
        )

    def to_dict(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in GAME_KEYS}
        plain["levels_db"] = self.levels_db and list(self.levels_db)
        plain |= {name: describe(plain[name]) for name in ("dynamics", "controls") if plain[name] is not None}
        return {name: errors.reference_to(v) if callable(v) else v for name, v in plain.items()}

    def with_defaults(self, *tags: Tag) -> "GameSettings":
        """Return the rules with the default of each setting that has one of the tags."""
        names = [name for tag in tags for name in tagged(GameSettings, tag)]
        return self.changed(**{name: getattr(GameSettings, name) for name in names})

    def actions_in(self, network: Network) -> Actions:
        if self.action != "discrete":
            return Actions(network)
        return DiscreteActionSet(network, self.num_levels, self.range_db, self.levels_db)


_DEFAULT_LEVELS = {name: getattr(GameSettings, name) for name in ("num_levels", "range_db", "levels_db")}


def settings_for(objective: str) -> dict[str, str]:
    """Return the settings that a scenario needs in order to use this objective."""
    is_long_run = objective.lower().replace("-", "_") == "log_rate"
    return {"objective": objective, "average": "episode"} if is_long_run else {"objective": objective}


def has_selfish_game(rules: GameSettings) -> bool:
    """Whether `nash` is the equilibrium of this game's utilities.

    `nash` models neither a user's objective nor a link model other than Shannon's. With packet traffic, a UE
    has no rate to maximise, because the number of bits is fixed.
    """
    if callable(rules.objective) or rules.link != "shannon":
        return False
    return rules.traffic == FULL_BUFFER or counts_energy(rules.score_settings.objective)
