"""Newton's method on likelihoods whose maxima are known."""

import numpy as np

from helpers import close
from msengine.fitting.newton_method import (
    Derivatives,
    Evaluation,
    NewtonRules,
    Objective,
    newton_maximum,
)


class CountsAt(Evaluation):
    def __init__(self, x, counts, beta):
        self.x = x
        self.counts = counts
        self.expected = np.exp(x @ beta)
        self.loglik = counts @ (x @ beta) - self.expected.sum()

    def derivatives(self):
        information = (self.x.T * self.expected) @ self.x
        return Derivatives(self.x.T @ (self.counts - self.expected), information)


class Counts(Objective):
    """Poisson counts with a log link."""

    rules = NewtonRules(
        most_steps=100,
        trusted_swing=1e-3,
        settled_swing=1e-9,
        settled_gain=1e-18,
        level_gain=1e-10,
        concave=True,
    )
    mean_weight = 1.0

    def __init__(self, x, counts):
        self.x = np.array(x, dtype=float)
        self.counts = np.array(counts, dtype=float)
        self.reach = np.abs(self.x).max(axis=0)

    def at(self, beta):
        return CountsAt(self.x, self.counts, beta)

    def longest_swing(self, beta):
        return 30.0


def solved(x, counts, penalty=0.0):
    size = len(x[0])
    wanted = np.ones(size, dtype=bool)
    return newton_maximum(Counts(x, counts), np.zeros(size), wanted, penalty * np.eye(size))


def test_a_first_step_that_overshoots_is_halved():
    solution = solved([[1]], [5000])
    close(solution.beta, np.log(5000))
    close(solution.covariance, 1 / 5000)
    close(solution.extras["score"], 4999**2)


def test_a_penalty_balances_the_score():
    (beta,) = solved([[1]], [9], penalty=2.0).beta
    close(9 - np.exp(beta), 2 * beta)


def test_a_level_without_events_runs_off_alone():
    solution = solved([[1, 0], [1, 1]], [3, 0])
    assert solution.infinite.tolist() == [0, -1]
    assert solution.known.tolist() == [True, False]
    close(solution.beta[0], np.log(3))


def test_columns_that_repeat_each_other_are_both_unknown():
    solution = solved([[1, 0, 0], [1, 1, 1000]], [3, 6])
    assert solution.known.tolist() == [True, False, False]
    close(solution.beta, [np.log(3), np.log(2), 0])
