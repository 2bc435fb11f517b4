"""Show what a power rule loses on NR's link layer if it was tuned for Shannon's rates.

python scripts/shannon_design.py

It tunes dual-local on validation drops with Shannon rates, and scores it beside the stored rule. That takes
about two minutes.
"""

from d2d_gym.baselines.dual_rules import DualLocal
from d2d_gym.game.drops import Drops
from d2d_gym.game.settings import resolve
from d2d_gym.scoring.intervals import mean_interval
from d2d_gym.scoring.rollout import DEFAULT_EPISODES, run_policy
from d2d_gym.tuning.score_search import ScoreSearch
from d2d_gym.tuning.tuner import tuned

ENV = "D2DNewRadio-v0"

if __name__ == "__main__":
    real, ideal = resolve(ENV), resolve(ENV, link="shannon")
    for_the_link = tuned("dual-local", real)
    settings = ScoreSearch(DualLocal, ideal, 24).evolve(for_the_link.settings, 60, 0.7)
    drops = Drops(DEFAULT_EPISODES, 0, regret=False)
    promised, delivered, best = (
        run_policy(policy, policy.scenario, drops).metrics["score"]
        for policy in (DualLocal(ideal, settings), DualLocal(real, settings), for_the_link)
    )
    print(f"Tuned for Shannon's rates: {promised.mean():.0f} on those, {delivered.mean():.0f} on the link")
    print(f"Tuned on the link: {best.mean():.0f}")
    print(f"Loss: {(best - delivered).mean():.0f}, 95% interval {mean_interval(best - delivered)}")
