import numpy as np
import pytest
from helpers import random_powers, sent_w
from scipy import optimize, special

from d2d_gym import CellConfig, measure, sample_gains
from d2d_gym.baselines import best_response, run_algorithm1

CASES = {
    "free": CellConfig(),
    "qos": CellConfig(min_rate_d2d=16, min_rate_cellular=1),
    "limit": CellConfig(max_power_d2d_w=5e-4, max_power_cellular_w=3e-3, min_rate_d2d=0, min_rate_cellular=0),
    "infeasible": CellConfig(min_rate_d2d=60, min_rate_cellular=20),
}


def scipy_best(config, floors_w, ue, objective):
    """(EE, rate, what binds), by SLSQP on the UE's own problem."""
    limit_w, need = config.max_powers_w[ue], config.min_rates[ue]
    circuit_w = config.circuit_power_w * (2 if ue < config.num_d2d else 1)

    def rate(root):
        return np.log2(1 + root**2 * limit_w / floors_w).sum()

    def ee(root):
        return rate(root) / (root @ root * limit_w / config.pa_efficiency + circuit_w)

    def solve(aim, start, *more):
        rules = [{"type": "ineq", "fun": rule} for rule in (lambda root: 1 - root @ root, *more)]
        options = {"ftol": 1e-14, "maxiter": 500}
        return optimize.minimize(
            lambda x: -np.log(aim(x)),
            start,
            method="SLSQP",
            jac="3-point",
            constraints=rules,
            options=options,
        ).x

    even = np.full(len(floors_w), len(floors_w) ** -0.5)
    root = solve(rate, even)
    if objective == "se" or rate(root) < need:
        return ee(root), rate(root), "infeasible"
    root = solve(ee, 0.2 * even, lambda root: rate(root) - need)
    return (
        ee(root),
        rate(root),
        "qos" if rate(root) < need + 1e-7 else "limit" if root @ root > 1 - 1e-7 else "free",
    )


def alone(config, gains, powers, responses, link):
    """The measurement when only `link` switches to its response."""
    moved = powers.copy()
    moved[..., link] = responses[..., link]
    return measure(config, gains, moved)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "objective"), [*((case, "ee") for case in CASES), ("infeasible", "se")])
def test_best_responses_match_scipy(case, objective):
    config = CASES[case]
    gains, powers = sample_gains(config, 40, 1), random_powers(config, 40)
    floors_w = (measure(config, gains, powers).interference_w + 1e-7) / np.diagonal(gains, 0, -2, -1)
    responses = best_response(config, gains, powers, objective)
    assert (sent_w(responses) <= config.max_powers_w * (1 + 1e-12)).all()
    for ue, link, channels in ((1, 1, slice(None)), (6, 5, slice(1, 2))):
        ours = alone(config, gains, powers, responses, link)
        ee, rate, binds = zip(
            *(scipy_best(config, f[channels, link], ue, objective) for f in floors_w), strict=True
        )
        np.testing.assert_allclose(ours.ee[:, ue], ee, rtol=1e-6)
        np.testing.assert_allclose(ours.rate[:, ue], rate, rtol=1e-4)
        assert binds.count(case) >= 5


def test_one_channel_has_a_closed_form():
    config = CellConfig(min_rate_cellular=0, max_power_cellular_w=1e3)
    gains = sample_gains(config, 200, 2)
    floors_w = 1e-7 / gains[..., 5, 5]
    expected = floors_w * (np.exp(1 + special.lambertw((0.0035 / floors_w - 1) / np.e).real) - 1)
    np.testing.assert_allclose(best_response(config, gains, np.zeros((3, 6)))[..., 5], expected, rtol=1e-8)


@pytest.mark.parametrize("objective", ["ee", "se"])
@pytest.mark.parametrize("case", ["free", "qos", "limit"])
def test_algorithm1_reaches_the_exact_response(case, objective):
    config = CASES[case]
    gains, powers = sample_gains(config, 2000, 3), random_powers(config, 2000)
    responses = (
        run_algorithm1(config, gains, powers, objective).powers,
        best_response(config, gains, powers, objective),
    )
    for link, ues in ((0, slice(1)), (5, slice(5, 8))):
        printed, exact = (alone(config, gains, powers, each, link) for each in responses)
        close = (abs(printed.ee / exact.ee - 1) <= 1e-3) & printed.qos_met
        assert close[:, ues][exact.qos_met[:, ues]].mean() >= 0.99


def test_q_rises_and_f_falls_to_its_one_root():
    config = CASES["free"]
    gains, powers = sample_gains(config, 200, 4), random_powers(config, 200)
    trace = run_algorithm1(config, gains, powers)
    used = np.arange(1, 10) < trace.iterations[..., None]
    assert not trace.q[..., 0].any() and used.any(axis=-1).mean() > 0.9
    assert (np.diff(trace.q)[used] > 0).all() and (np.diff(trace.f)[used] < 0).all()
    assert (trace.f[..., -1] <= 1e-3).all() and (trace.f > -1e-6).all()

    # F by brute force, for one cellular UE, on both sides of the root.
    trials = np.tile(powers[0], (20_001, 1, 1))
    trials[:, 0, 5] = np.linspace(0, 0.2, 20_001)
    result, q = measure(config, gains[0], trials), np.linspace(0, 3, 301) * trace.q[0, 5, -1]
    f = (result.rate[:, 5] - q[:, None] * result.consumed_power_w[:, 5])[:, result.qos_met[:, 5]].max(axis=1)
    assert (np.diff(f) < 0).all() and f[99] > 0 > f[102]


def test_a_multiplier_is_positive_where_its_constraint_binds():
    for case, name in (("qos", "alpha"), ("limit", "beta")):
        config = CASES[case]
        gains, powers = sample_gains(config, 200, 5), random_powers(config, 200)
        trace = run_algorithm1(config, gains, powers)
        rate = alone(config, gains, powers, trace.powers, 0).rate[:, 0]
        binds = abs(rate - 16) < 1e-4 if case == "qos" else sent_w(trace.powers)[:, 0] > 5e-4 * (1 - 1e-6)
        assert binds.sum() > 20 and np.array_equal(getattr(trace, name)[:, 0, -1] > 0, binds)
