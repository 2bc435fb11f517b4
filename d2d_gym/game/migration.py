"""Convert the data in files of earlier releases into the current form.

This is the only module that knows about earlier releases. Each function takes the JSON values of a file whose
checksum has been verified, returns new values, and leaves current data unchanged.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

from d2d_gym.game.objectives import OBJECTIVES, counts_energy
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import DEFAULT_SCENARIO
from d2d_gym.radio.path_loss import shadowing_distance_of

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
_SUCCESSORS = {
    "D2DUrban-v0": "D2DUrban-v1",
    "D2DUnderlayTraffic-v0": "D2DUnderlayTraffic-v1",
    "D2DVehicles-v0": "D2DVehicles-v1",
    "D2DAdHoc-v0": "D2DAdHoc-v1",
}
# A setting of 0.2.0 to 0.4.0. Unless it was "heard", UEs observed interference on the gains of the next step.
_INTERFERENCE = "interference_feature"
# Hyperparameters that an agent needs in order to run, with the values that held before they were added.
_ADDED_HYPERPARAMETERS: dict[str, Data] = {"gnn": {"passes": 1}, "rloo": {"in_watts": False}}
# Up to 0.4.0, `gnn` trained on a hinge loss. Such a run resumes on the score, with this smoothing.
_GNN_BLUR = 0.03
# Up to 0.4.0, a user's metric could take these names. The report then left its own value out...
_OMITTED_KEYS = ("starved", "qos_required", "method", "train_steps", "tuned_settings")
# ...or had no such value yet...
_ADDED_KEYS = (
    "bler", "d2d_outage", "cellular_outage", "d2d_sum_rate", "d2d_power_w", "cellular_power_w",
    "throughput_mbit_per_s", "d2d_throughput_mbit_per_s", "network_ee_mbit_per_j",
)  # fmt: skip
# ...or stored it with trailing underscores.
_RENAMED_KEYS = ("source", "episode_scores", "episode_own_scores")


def _is_code(value: Any) -> bool:
    return callable(value) or ":" in str(value)


def _has_motion(config: Data) -> bool:
    return bool(config["speed_m_s"]) or _is_code(config["mobility"])


def migrate_cell(config: Mapping[str, Any]) -> Data:
    """Add the missing fields to a whole `CellConfig.to_dict()`. A partial dict is returned as it is."""
    if not config.keys() >= _FIRST_CELL_FIELDS:
        return dict(config)
    fields = DEFAULT_SCENARIO.config.to_dict() | dict(config)
    if "frozen_shadowing" in config:
        return fields
    # Up to 0.4.0, shadowing moved only if it had a decorrelation distance.
    named = {name: None if _is_code(value) else value for name, value in fields.items()}
    would_move = _has_motion(fields) and shadowing_distance_of(SimpleNamespace(**named)) is not None
    return fields | {"frozen_shadowing": would_move and fields["shadowing_distance_m"] is None}


def _with_all_settings(data: Data) -> Data:
    """Return the data with exactly the current `config` and `game` settings."""
    game = {name: value for name, value in data["game"].items() if name != _INTERFERENCE}
    return data | {"config": migrate_cell(data["config"]), "game": GameSettings().to_dict() | game}


def _on_successor(settings: Data) -> Data:
    """Move a run from a deleted environment to its successor, keeping the run's channel and objective."""
    config = settings["config"]
    # Where a Doppler shift sets the correlation, "rayleigh" now means "jakes", as D2DUrban-v1 spells it.
    is_jakes = config["fading"] == "rayleigh" and config["fading_correlation"] is None
    if settings["env"] == "D2DUrban-v0" and is_jakes:
        config = config | {"fading": "jakes"}
    return settings | {"env": _SUCCESSORS.get(settings["env"], settings["env"]), "config": config}


def _runnable(settings: Data) -> Data:
    """Return a run's settings with all that is needed to run its agent."""
    recipe = _ADDED_HYPERPARAMETERS.get(settings["algo"], {}) | settings["recipe"]
    return _on_successor({"sorts_gains": False} | _with_all_settings(settings) | {"recipe": recipe})


def _with_objective(game: Data, objective: str) -> Data:
    """Return the game with another objective. Penalties and scales at their defaults get the new defaults."""
    old, new = (
        {
            "miss_price": defaults.miss_price,
            "reward_scale": defaults.reward_scale,
            "qos_penalty": defaults.reward_scale * defaults.miss_price,
        }
        for defaults in (OBJECTIVES[game["objective"]], OBJECTIVES[objective])
    )
    return game | {"objective": objective} | {name: new[name] for name in old if game[name] == old[name]}


def migrate_run(settings: Data) -> Data:
    """Return the settings of a run's `config.json` or checkpoint, in the form in which it is resumed."""
    settings = _runnable(settings)
    recipe = dict(settings["recipe"])
    game = settings["game"]
    if "objective" in recipe:
        game = _with_objective(game, recipe.pop("objective"))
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
    in the units of the game's objective.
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
    for name in (name for name in metrics if name in (*_OMITTED_KEYS, *_ADDED_KEYS, *_RENAMED_KEYS)):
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


def _changed_model(report: Data) -> str:
    """Return what the simulator now does differently in the scenario of a 0.4.0 result file, or ""."""
    config = migrate_cell(report["config"])
    is_drawn = not report["gains"]
    has_doppler = config["fading_correlation"] is None and (config["doppler_hz"] or _has_motion(config))
    is_downlink = (config["placement"], config["mobility"]) == ("hex-downlink", "receivers-walk")
    is_downlink &= config["doppler_hz"] is None
    was_jakes = config["fading"] == "jakes" and (config["mobility"] == "walk" or config["doppler_hz"])
    keeps_fading = config["fading"] == "none" or was_jakes or (is_downlink and config["fading"] != "jakes")
    if is_drawn and has_doppler and not keeps_fading:
        return "its fading did not follow Jakes' model"
    if config["max_interference_w"] is not None:
        return "its score had no penalty for exceeding max_interference_w"
    fades = config["fading"] != "none" and (has_doppler or config["fading_correlation"] not in (None, 1))
    moves = fades or _has_motion(config) if is_drawn else report["gains_read"]["steps"] > 1
    was_as_heard = not config["csi_error_db"] and (config["csi_delay_steps"] == 1 or not moves)
    if report["game"][_INTERFERENCE] != "heard" and not was_as_heard:
        return "its UEs observed interference that they could not yet have measured"
    return ""


def _why_unpaired(report: Data) -> str:
    env = report["env"]
    if not has_episodes(report):
        return f"d2d-gym {report['versions']['d2d-gym']} stored no episodes"
    if env in _SUCCESSORS:
        return f"{env} has been replaced by {_SUCCESSORS[env]}, whose results differ"
    return _changed_model(report)


def _earlier_metrics(report: Data) -> str:
    """Return how the metrics in a file of 0.4.0 or earlier differ from the current ones."""
    game = report["game"]
    differences = ["counted UEs without a QoS as meeting it"]
    if (game["traffic"], game["average"]) == ("full-buffer", "step"):
        differences += ["measured EE, sum rate and QoS over the second half of each episode"]
    if not counts_energy(OBJECTIVES[game["objective"]].code):
        differences += ["took the equilibrium of the EE game as nash"]
    return f"scored by d2d-gym {report['versions']['d2d-gym']}, which {', and '.join(differences)}"


def migrate_report(report: Data) -> Data:
    """Return the values of a result file. Each row keeps only the keys that its release measured.

    The key `unpaired` gives the reason, if any, why the report cannot be paired with others or verified. The
    key `outdated` says which metrics had another definition, and is repeated in each row's `source`.
    """
    if has_episodes(report) and _INTERFERENCE not in report["game"]:
        return _with_all_settings(report)
    unpaired = _why_unpaired(report)
    report = _without_clashes({"rank_by": "sum_ee", "metrics": []} | _with_all_settings(report))
    outdated = {"outdated": _earlier_metrics(report)}

    def marked(row: Data) -> Data:
        return row | {"source": row["source"] | outdated} if has_episodes(report) else row

    rows = {name: marked(row) for name, row in report["policies"].items()}
    report |= {"policies": rows, "nash": marked(report["nash"]), **outdated}
    return report | ({"unpaired": unpaired} if unpaired else {})
