"""The usual underlay paper: network EE and outage against the number of D2D pairs, with a DQN agent.

Cellular UEs transmit at a fixed power. Each pair picks one resource block and one power level.
"""

import argparse
from pathlib import Path
from typing import Any

import d2d_gym

MODEL: dict[str, Any] = {
    "num_cellular": 4,
    "fixed_cellular": True,
    "cell_radius_m": 250,
    "max_d2d_distance_m": 30,
    "path_loss": "3gpp-d2d",
    "bs_path_loss": "3gpp-uma",
    "bandwidth_hz": 180e3,
    "noise_figure_db": 7,
    "action": "discrete",
    "num_levels": 6,
    "range_db": 50,
    "min_sinr_d2d_db": 3,
    "min_sinr_cellular_db": 0,
    "objective": "network_ee",
    "miss_price": 5,
    "episode_length": 10,
}


def main(out: Path, steps: int, episodes: int, seeds: int) -> None:
    d2d_gym.register("Underlay-v0", num_d2d=8, **MODEL)
    # All pairs share one network, so an agent that was trained with 8 pairs runs with any number.
    runs = [
        d2d_gym.agents.train(out / f"dqn-{seed}", algo="dqn", env="Underlay-v0", seed=seed, steps=steps)
        for seed in range(seeds)
    ]
    baselines = ["search", "matching", "price-local", "max-power", "random"]
    policies = {"DQN": runs, **{name: name for name in baselines}}
    result = d2d_gym.sweep(policies, "Underlay-v0", {"num_d2d": [2, 4, 8, 12]}, episodes=episodes)

    for key in ("network_ee_mbit_per_j", "d2d_outage", "cellular_outage"):
        result.plot(key, out / f"{key}.pdf")
        result.to_latex(out / f"{key}.tex", key)
    report = result.reports[2]
    report.parameters().to_latex(out / "parameters.tex")
    print(report)
    for name in ("random", "max-power", "price-local", "search"):
        print(f"DQN against {name}: {report.compare('DQN', name)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/underlay-paper"))
    parser.add_argument("--steps", type=int, default=2_000_000)
    parser.add_argument("--episodes", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
