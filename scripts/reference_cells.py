"""Print the tables for the environments that reproduce published models.

python scripts/reference_cells.py [ad-hoc] [downlink] [vehicles] [seven-cells] [gaussian]
"""

import sys
from typing import Any

import numpy as np

import d2d_gym
from d2d_gym.support.markup import markdown

PUBLISHED = {"path_loss": "winner-b1-liang", "placement": "streets-liang", "fading_per": "device"}


def scores(policy: Any, env: str, episodes: int, **settings: Any) -> dict[str, Any]:
    return d2d_gym.evaluate({"own": policy}, env, episodes=episodes, **settings).policies["own"]


def shown(row: dict[str, Any], key: str, digits: int, divisor: int = 1) -> str:
    """Return a mean, and half the width of its 95% interval."""
    low, high = row[f"{key}_ci"]
    return f"{row[key] / divisor:.{digits}f} ± {(high - low) / 2 / divisor:.{digits}f}"


def ad_hoc() -> list[list[str]]:
    def sum_rate(policy: Any) -> dict[str, Any]:
        return scores(policy, "D2DAdHoc-v1", 1000)

    rows = {f"`{name}`": sum_rate(name) for name in ("wmmse", "fplinq", "itlinq", "max-power")}
    tuned = rows["`itlinq`"]["tuned_settings"]

    def in_random_order(gains: np.ndarray, config: d2d_gym.CellConfig) -> np.ndarray:
        """Return ITLinQ's powers for links in the order of their numbers, which is random."""
        power_w = tuned["power"] * config.max_power_d2d_w
        snr = gains[0] * power_w / config.noise_power_w
        on = np.zeros(len(snr), bool)
        for link, own in enumerate(snr.diagonal()):
            on[link] = np.all(np.maximum(snr[link, on], snr[on, link]) <= tuned["m"] * own ** tuned["eta"])
        return power_w * on[None]

    rows["`itlinq`'s rule and settings, in a random order"] = sum_rate(
        d2d_gym.from_gains(in_random_order, True)
    )
    return [["policy", "sum rate"], *([name, shown(row, "score", 1)] for name, row in rows.items())]


def downlink() -> list[list[str]]:
    def per_link(name: str, links: int) -> str:
        if name == "optimum-score" and links > 40:
            return "-"
        return shown(scores(name, "HexDownlink-v0", 1000, num_d2d=links, episode_length=1), "score", 3, links)

    names = ("optimum-score", "wmmse", "best-user", "random", "max-power")
    sizes = (40, 60, 100)
    rows = [[f"`{name}`", *(per_link(name, links) for links in sizes)] for name in names]
    return [["policy", *(f"{links} links" for links in sizes)], *rows]


def vehicles() -> list[list[str]]:
    rng = np.random.default_rng(0)

    def published_random(rows: np.ndarray) -> np.ndarray:
        level, band = rng.integers(4, size=(2, len(rows)))
        return np.where(level > 0, 3 * band + level, 0)

    def pair(policy: Any, payload: int, **settings: Any) -> str:
        row = scores(policy, "D2DVehicles-v1", 10_000, packet_d2d_bits=8480 * payload, **PUBLISHED | settings)
        return f"{row['cellular_sum_rate']:.2f} / {row['d2d_qos']:.3f}"

    rules = {"the published random rule": d2d_gym.per_ue(published_random), "`sticky`": "sticky"}
    payloads = (1, 2, 4, 6)
    silent = d2d_gym.per_ue(lambda rows: np.zeros(len(rows), int))
    table = [["rule", *(f"{payload} x 8,480 bits" for payload in payloads)]]
    table += [[name, *(pair(policy, payload) for payload in payloads)] for name, policy in rules.items()]
    table += [["no V2V", "", pair(silent, 2), "", ""]]
    for name, value in {"path_loss": "winner-b1", "placement": "streets", "fading_per": "link"}.items():
        mended = pair(d2d_gym.per_ue(published_random), 2, **{name: value})
        table += [[f'random, with `{name}="{value}"`', "", mended, "", ""]]
    return table


def seven_cells() -> list[list[str]]:
    table = [["cell radius (m)", "D2D EE", "cellular EE", "cellular QoS", "`optimum` / `nash`"]]
    for radius_m in (100, 500):
        cell: dict[str, Any] = {
            "env": "D2DUnderlayMultiCell-v0",
            "cell_radius_m": radius_m,
            "episode_length": 1,
        }
        nash = scores("nash", episodes=1000, **cell)
        best = scores("optimum", episodes=200, **cell)
        own = shown(nash, "d2d_ee", 1), shown(nash, "cellular_ee", 2), shown(nash, "cellular_qos", 3)
        table.append([str(radius_m), *own, shown(best, "vs_nash", 2)])
    return table


def gaussian() -> list[list[str]]:
    rows = {
        "`wmmse`": ("wmmse", "GaussianIC-v0"),
        "`max-power`": ("max-power", "GaussianIC-v0"),
        "`wmmse`, with random weights": ("wmmse", "examples.weights:WeightedIC-v0"),
    }
    sizes = (10, 20, 30)
    table = [["policy", *(f"{links} links" for links in sizes)]]
    for name, played in rows.items():
        table.append([name, *(shown(scores(*played, 10_000, num_d2d=links), "score", 3) for links in sizes)])
    return table


if __name__ == "__main__":
    tables = {
        "ad-hoc": ad_hoc,
        "downlink": downlink,
        "vehicles": vehicles,
        "seven-cells": seven_cells,
        "gaussian": gaussian,
    }
    for name in sys.argv[1:] or tables:
        print(markdown(tables[name]()).replace("\\`", "`"), end="\n\n", flush=True)
