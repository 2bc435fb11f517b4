"""Convert the data in files of earlier releases into the current form.

This is the only module that knows about earlier releases. Each function takes the JSON values of a file whose
checksum has been verified, returns new values, and leaves current data unchanged.
"""

from collections.abc import Mapping
from typing import Any

from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.config import CellConfig

Data = dict[str, Any]

# The fields of `CellConfig` in release 0.1.0. Every later `to_dict()` has them too.
_FIRST_CELL_FIELDS = frozenset({
    "num_d2d", "num_cellular", "cell_radius_m", "max_d2d_distance_m", "min_distance_m", "layout",
    "max_power_d2d_w", "max_power_cellular_w", "circuit_power_w", "noise_power_w", "pa_efficiency",
    "bandwidth_hz", "noise_figure_db", "min_rate_d2d", "min_rate_cellular", "packet_d2d_bits",
    "max_delay_d2d_s", "packet_cellular_bits", "max_delay_cellular_s", "max_interference_w", "path_loss",
    "bs_path_loss", "path_loss_exponent", "reference_loss_db", "carrier_ghz", "shadowing_db", "fading",
    "rician_k_db", "fading_correlation", "doppler_hz", "speed_m_s", "step_duration_s", "csi_delay_steps",
    "csi_error_db",
})  # fmt: skip
# Each deleted environment id, and the id that replaces it.
_SUCCESSORS = {"D2DUrban-v0": "D2DUrban-v1"}
# Hyperparameters that an agent needs in order to run, with the values that held before they were added.
_ADDED_HYPERPARAMETERS: dict[str, Data] = {"gnn": {"passes": 1}, "rloo": {"in_watts": False}}
# The blur with which a `gnn` run on the hinge loss of 0.4.0 and earlier continues on the score.
_GNN_BLUR = 0.03
# Up to 0.4.0, a user's metric could take these names. The report then left its own value out...
_OMITTED_KEYS = ("starved", "qos_required", "method", "train_steps", "tuned_settings")
# ...or stored it with trailing underscores.
_RENAMED_KEYS = ("source", "episode_scores", "episode_own_scores")


def migrate_cell(config: Mapping[str, Any]) -> Data:
    """Add the missing fields to a whole `CellConfig.to_dict()`. A partial dict is returned as it is."""
    return CellConfig().to_dict() | dict(config) if config.keys() >= _FIRST_CELL_FIELDS else dict(config)


def _with_all_settings(data: Data) -> Data:
    """Add the missing `config` and `game` settings. Each default is the behaviour before it existed."""
    return data | {"config": migrate_cell(data["config"]), "game": GameSettings().to_dict() | data["game"]}


def _on_successor(settings: Data) -> Data:
    """Move a run from a deleted id to its successor. Settings that the user changed are kept."""
    if settings["env"] not in _SUCCESSORS:
        return settings
    config = settings["config"]
    # Jakes fading needs a Doppler shift, which neither a fixed correlation nor a user's mobility gives.
    has_doppler = config["fading_correlation"] is None and ":" not in config["mobility"]
    return settings | {
        "env": _SUCCESSORS[settings["env"]],
        "config": config | ({"fading": "jakes"} if config["fading"] == "rayleigh" and has_doppler else {}),
        "game": settings["game"] | {"interference_feature": "heard"},
    }


def _runnable(settings: Data) -> Data:
    """Return a run's settings with all that is needed to run its agent."""
    recipe = _ADDED_HYPERPARAMETERS.get(settings["algo"], {}) | settings["recipe"]
    return _on_successor({"sorts_gains": False} | _with_all_settings(settings) | {"recipe": recipe})


def _with_objective(game: Data, objective: str) -> Data:
    """Return the game with another objective. Prices that were at their defaults follow the objective."""
    old, new = (
        {
            "miss_price": usual.miss_price,
            "reward_scale": usual.reward_scale,
            "qos_penalty": usual.reward_scale * usual.miss_price,
        }
        for usual in (OBJECTIVES[game["objective"]], OBJECTIVES[objective])
    )
    return game | {"objective": objective} | {name: new[name] for name in old if game[name] == old[name]}


def migrate_run(settings: Data) -> Data:
    """Return the settings of a run's `config.json` or checkpoint, in the form in which it is resumed."""
    settings = _runnable(settings)
    recipe = dict(settings["recipe"])
    game = _with_objective(settings["game"], recipe.pop("objective", settings["game"]["objective"]))
    if settings["algo"] == "gnn":
        recipe.pop("qos_weight", None)
        recipe.pop("other_sizes_max", None)
        blur = recipe.pop("blur_final", 0.0)
        if not recipe.get("constrained"):
            recipe.pop("qos_margin", None)
            recipe["blur_final"] = blur or _GNN_BLUR
    return settings | {"recipe": recipe, "game": game}


def migrate_agent(meta: Data) -> Data:
    """Return the metadata of an `agent.npz`.

    The game keeps its objective even if the recipe had another one, since the agent's observation of harm is
    in the units of the game's.
    """
    settings = _runnable(meta["settings"])
    objective = settings["game"]["objective"]
    trained_for = settings["recipe"].get("objective", objective)
    if trained_for == "fair" and objective != "fair":
        trained_for = "the sum of log EE"
    return {"trained_on": meta["settings"]["env"], "trained_for": trained_for} | meta | {"settings": settings}


def has_episodes(report: Data) -> bool:
    """Whether a result file has a checksum and the score of each episode, as those since 0.4.0 have."""
    return bool({"sha256", "fingerprint"} & report.keys()) or isinstance(report["nash"].get("source"), dict)


def _without_clashes(report: Data) -> Data:
    """Give the prefix `user_` to each of a user's metrics that has the name of one of the report's keys."""
    metrics = report["metrics"]
    renamed: dict[str, str] = {}
    for name in (name for name in metrics if name in (*_OMITTED_KEYS, *_RENAMED_KEYS)):
        renamed[name] = f"user_{name}"
        while renamed[name] in metrics:
            renamed[name] += "_"
    if not renamed:
        return report
    keys = renamed | {f"{old}_ci": f"{new}_ci" for old, new in renamed.items()}
    for name in renamed.keys() & _RENAMED_KEYS:
        stored_as = name
        while stored_as in metrics:
            stored_as += "_"
        keys[stored_as] = name
    unknown: Data = dict.fromkeys(renamed.keys() & {"starved", "method"})

    def names(old: list[str]) -> list[str]:
        return [renamed.get(name, name) for name in old]

    def row(old: Data) -> Data:
        doubtful = " ".join(names(old.get("doubtful_intervals", "").split()))
        new: Data = {keys.get(key, key): value for key, value in old.items()}
        return new | unknown | {"doubtful_intervals": doubtful}

    lists = {key: names(report[key]) for key in ("metrics", "less_is_better") if key in report}
    rows = {
        "policies": {name: row(old) for name, old in report["policies"].items()},
        "nash": row(report["nash"]),
    }
    return report | lists | rows | {"rank_by": renamed.get(report["rank_by"], report["rank_by"])}


def migrate_report(report: Data) -> Data:
    """Return the values of a result file.

    If it cannot be paired with other reports or verified, the key `unpaired` gives the reason. A row keeps
    only the keys that its release measured.
    """
    if not has_episodes(report):
        cause = f"d2d-gym {report['versions']['d2d-gym']} stored no episodes"
        report = {"rank_by": "sum_ee", "metrics": []} | _with_all_settings(report) | {"unpaired": cause}
    elif (env := report["env"]) in _SUCCESSORS:
        report = report | {"unpaired": f"{env} has been replaced by {_SUCCESSORS[env]}, whose results differ"}
    return _without_clashes(report)
