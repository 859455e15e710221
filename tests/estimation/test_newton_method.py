"""The trust-region Newton method, on functions whose maxima are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

from torchproxy.estimation.optimize.newton import Point, maximise


def objective(value, gradient, hessian, calls=None):
    def evaluate(position, with_curvature):
        if calls is not None:
            calls.append((position, with_curvature))
        return Point(position, value(position), gradient(position), -hessian(position) if with_curvature else None)

    return evaluate


def solve(evaluate, start, iterations=200, **options):
    return maximise(evaluate, evaluate(np.array(start, dtype=float), True), 1e-16, iterations, **options)


def valley(calls=None):
    return objective(lambda x: -rosen(x), lambda x: -rosen_der(x), lambda x: -rosen_hess(x), calls)


def bowl(peak, calls=None):
    matrix = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, -1.0], [0.0, -1.0, 2.0]])
    return objective(
        lambda x: (peak - x) @ matrix @ (x - peak) / 2, lambda x: matrix @ (peak - x), lambda x: -matrix, calls
    )


def test_a_quadratic_with_its_peak_in_reach_takes_one_step():
    peak = np.array([0.3, -0.2, 0.5])
    outcome = solve(bowl(peak), [0, 0, 0])
    assert outcome.converged and outcome.iterations == 1
    assert_allclose(outcome.point.position, peak, atol=1e-10)


def test_a_far_one_is_reached_by_steps_that_start_at_the_radius_and_grow():
    calls, peak = [], np.array([300.0, -200.0, 500.0])
    outcome = solve(bowl(peak, calls), [0, 0, 0], radius=0.5)
    lengths = np.linalg.norm(np.diff([position for position, _ in calls], axis=0), axis=1)
    assert lengths[0] == pytest.approx(0.5) and (np.diff(lengths[:6]) > 0).all() and outcome.iterations < 15
    assert_allclose(outcome.point.position, peak)


def test_it_follows_a_curved_valley_and_spares_hessians_near_the_end():
    calls = []
    outcome = solve(valley(calls), [-1.2, 1.0, 0.8])
    assert outcome.converged and outcome.message == "converged"
    assert_allclose(outcome.point.position, 1, atol=1e-7)
    assert calls[1][1] and not calls[-1][1]


def test_it_leaves_a_saddle_where_the_gradient_is_zero():
    saddle = objective(
        lambda x: -(x[0] ** 2) - (x[1] ** 2 - 4) ** 2,
        lambda x: np.array([-2 * x[0], -4 * x[1] * (x[1] ** 2 - 4)]),
        lambda x: np.diag([-2.0, 16 - 12 * x[1] ** 2]),
    )
    outcome = solve(saddle, [0, 0])
    assert outcome.converged
    assert_allclose(np.abs(outcome.point.position), [0, 2], atol=1e-8)


def test_it_steps_back_from_where_the_objective_is_not_finite():
    calls = []
    barrier = objective(
        lambda x: np.log(x[0]) - x[0] if x[0] > 0 else np.nan, lambda x: 1 / x - 1, lambda x: np.diag(-1 / x**2), calls
    )
    outcome = solve(barrier, [5], radius=100.0)
    assert calls[1][0] < 0 and outcome.converged
    assert_allclose(outcome.point.position, 1, atol=1e-7)


def test_a_flat_direction_is_left_alone():
    ridge = objective(
        lambda x: -((x[0] - 3) ** 2), lambda x: np.array([6 - 2 * x[0], 0.0]), lambda x: np.diag([-2.0, 0.0])
    )
    outcome = solve(ridge, [0, 7])
    assert outcome.converged
    assert_allclose(outcome.point.position, [3, 7])


def test_at_the_limit_it_says_so_and_reports_the_decrement_where_it_stopped():
    outcome = solve(valley(), [-1.2, 1.0], iterations=1)
    at = outcome.point.position
    assert not outcome.converged and "limit on iterations" in outcome.message and rosen(at) < rosen([-1.2, 1.0])
    assert outcome.decrement == pytest.approx(rosen_der(at) @ np.linalg.solve(rosen_hess(at), rosen_der(at)))


def test_a_wrong_gradient_is_a_failure_and_the_start_is_kept():
    wrong = objective(lambda x: -(x @ x), lambda x: 2 * x, lambda x: -2 * np.eye(2))
    outcome = solve(wrong, [1, 2])
    assert not outcome.converged and outcome.message == "no step improves the objective"
    assert_allclose(outcome.point.position, [1, 2])


def test_with_an_allowance_for_noise_it_finishes_where_values_no_longer_tell():
    """Near the peak the values are too low, by more than the last step gains."""
    noisy = objective(
        lambda x: -np.cosh(x).sum() - 0.005 * (np.abs(x).max() < 0.05),
        lambda x: -np.sinh(x),
        lambda x: -np.diag(np.cosh(x)),
    )
    assert not solve(noisy, [0.06, 0.0]).converged
    assert_allclose(solve(noisy, [0.06, 0.0], noise=1e-2).point.position, 0, atol=1e-8)
