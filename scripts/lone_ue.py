"""The best EE that one pair alone can have under traffic, by dynamic programming, beside the baselines'.

It uses the equations of Zhou et al., and none of the package's physics. The argument is the episode count.
"""

import sys

import numpy as np
from scipy.optimize import minimize_scalar

import d2d_gym
from d2d_gym.support.markup import markdown

DISTANCE_M, BACKLOG, STEPS = 250.0, 6.0, 10  # a packet is 6 bit/s/Hz for one step
SURE = 0.999  # in fading no policy is always on time
CELL = {
    "layout": d2d_gym.Layout(((0.0, 0.0),), ((DISTANCE_M, 0.0),)),
    "num_channels": 1,
    "fading_correlation": 0.0,
    "packet_d2d_bits": BACKLOG * 1800,
    "sleep_power_w": 0.0,
    "episode_length": 2000,  # so long that an episode's ratio is that of the long run
}


def _bound(on_time: float, price: float, parts: int = 60, fades: int = 500) -> float:
    """The most of (bits + price * (share on time - on_time)) / energy, by Dinkelbach's iteration."""
    config = d2d_gym.CellConfig()
    gains = -np.log((np.arange(fades) + 0.5) / fades) / DISTANCE_M**2
    sent = np.arange(parts + 1)
    power_w = (2 ** (sent * BACKLOG / parts) - 1) * config.noise_power_w / gains[:, None]
    consumed_w = np.where(sent > 0, power_w / config.pa_efficiency + 2 * config.circuit_power_w, 0)
    allowed = power_w <= config.max_power_d2d_w
    ee = 0.0
    while True:
        # For a backlog of each size: the chance that it leaves in the steps so far, and the energy.
        chance = (sent == 0) * 1.0
        energy = np.zeros(parts + 1)
        for _ in range(STEPS):
            for left in range(parts, 0, -1):
                then = chance[left::-1]
                total = energy[left::-1] + consumed_w[:, : left + 1]
                worth = np.where(allowed[:, : left + 1], (BACKLOG + price) * then - ee * total, -np.inf)
                best = worth.argmax(axis=1)
                chance[left] = then[best].mean()
                energy[left] = total[np.arange(fades), best].mean()
        ee, before = (BACKLOG * chance[-1] + price * (chance[-1] - on_time)) / energy[-1], ee
        if ee < before * (1 + 1e-6):
            return float(ee)


def best_ee(on_time: float) -> float:
    """Of any policy with that share of packets on time. Each price bounds it; the least is tight."""
    found = minimize_scalar(lambda x: _bound(on_time, np.exp(x)), bounds=(0, 8), options={"xatol": 0.05})
    return float(found.fun)


def scores(episodes: int) -> dict[str, dict]:
    names = ["lookahead", "nash", "dinkelbach", "fixed", "open-loop", "se", "random", "max-power"]
    return d2d_gym.evaluate(names, "D2DUnderlayTraffic-v1", episodes=episodes, **CELL).policies  # type: ignore[arg-type]


if __name__ == "__main__":
    rows = [["policy", "EE", "on time", "best at that share", "ratio"]]
    for name, score in scores(int(sys.argv[1]) if sys.argv[1:] else 200).items():
        best = best_ee(min(score["on_time"], SURE))
        ratio = f"{score['sum_ee'] / best:.3f}"
        rows.append([name, f"{score['sum_ee']:.2f}", f"{score['on_time']:.1%}", f"{best:.2f}", ratio])
    print(markdown(rows))
