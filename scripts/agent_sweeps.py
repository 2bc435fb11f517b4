"""Draw `learned-local` against four settings of the default environment. See docs/agents.md.

python scripts/agent_sweeps.py [DIRECTORY]
"""

import sys
from pathlib import Path
from typing import Any

import d2d_gym

POLICIES = ["learned-local", "price-local", "dinkelbach"]
GRIDS: dict[str, list[Any]] = {
    "max_power_d2d_w": ["5 dBm", "14 dBm", "23 dBm", "33 dBm"],
    "min_rate_d2d": [0.5, 1, 2, 3],
    "max_d2d_distance_m": [10, 25, 50, 80],
    "num_d2d": [3, 5, 10, 20, 30],
}

if __name__ == "__main__":
    out = Path(sys.argv[1] if sys.argv[1:] else "docs/images")
    for key, values in GRIDS.items():
        result = d2d_gym.sweep(POLICIES, grid={key: values})
        result.plot("score_vs_nash", out / f"learned-{key}.png", notes=False)
        for value, report in zip(values, result.reports, strict=True):
            ratios = (
                f"{report.compare(POLICIES[0], rival, 'score').ratio:.3f} of {rival}"
                for rival in POLICIES[1:]
            )
            print(f"{key}={value}:", ", ".join(ratios))
