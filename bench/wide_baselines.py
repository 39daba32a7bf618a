"""Careful NumPy for the bootstraps of the wide registry, whose times must be untied.

Each class sorts and fits the sample once, outside the timing. Replicates stand side by side in the
columns of `counts` (subjects, replicates), and take their steps with the sample's Jacobian. They
come back as (replicates, coefficients), in the order of our tables.
"""

from functools import partial

import formulaic
import numpy as np

from bench.measure import tolerance

_BLOCK_VALUES = 2**16  # so that a block of rows stays in the cache
_RUNAWAY = 15  # An effect this large has no finite estimate.


def _standardised(formula, rows):
    """The design, and the matrix that takes its coefficients to those of the formula's columns."""
    x = np.asarray(formulaic.model_matrix(formula, rows), dtype=float)
    back = np.diag(np.append(1, 1 / x[:, 1:].std(axis=0)))
    back[0, 1:] = -x[:, 1:].mean(axis=0) * back.diagonal()[1:]
    return x @ back, back


def _newton(derivatives, beta, back, limits=1e-9):
    """Until no coefficient moves by more than its limit. Missing if that does not happen."""
    for _ in range(100):
        score, slope = derivatives(beta)
        step = np.linalg.solve(slope, score)
        beta = beta + step / max(1, np.abs(step).max())
        change = np.abs(back @ step)
        if (change < limits).all():
            return beta
        if np.abs(back @ beta)[1:].max() > _RUNAWAY:
            break
    return np.full(beta.size, np.nan)


def _chord_steps(scores, beta, inverse, back, limits, replicates):
    """Until no coefficient moves by more than its limit. Replicates that take too long are missing.

    `scores` takes coefficients, and an index of the replicates that they belong to.
    """
    betas = np.tile(beta[:, None], replicates)
    active = slice(None)
    for _ in range(25):
        step = inverse @ scores(betas[:, active], active)
        betas[:, active] += step
        moving = ~(np.abs(back @ step) < limits[:, None]).all(axis=0)
        if not moving.any():
            return betas
        if moving.mean() < 0.5:  # From here on, a copy of the rest costs less than a full pass.
            active = np.arange(replicates)[active][moving]
            moving = moving[moving]
    betas[:, np.arange(replicates)[active][moving]] = np.nan
    return betas


def _pulls(x, weights, betas, active):
    """Σ w x p² (1 - p), where p is the inverse logit of x'beta."""
    total = np.zeros_like(betas)
    negated = -betas
    rows = max(_BLOCK_VALUES // betas.shape[1], 1)
    for first in range(0, len(x), rows):
        block = x[first : first + rows]
        odds = block @ negated
        np.exp(odds, out=odds)
        inverse = odds + 1
        cube = inverse * inverse
        cube *= inverse
        odds /= cube
        odds *= weights[first : first + rows, active]
        total += block.T @ odds
    return total


def _least_squares(x, weight, beta):
    """The score and minus its Jacobian; or Gauss and Newton's matrix, if that is not definite."""
    p = 1 / (1 + np.exp(-x @ beta))
    pull = weight * p**2 * (1 - p)
    slope = (x.T * (pull * (2 - 3 * p))) @ x
    if np.linalg.eigvalsh(slope)[0] <= 0:
        slope = (x.T * (pull * (1 - p))) @ x
    return -pull @ x, slope


class DirectRefits:
    """Least squares for the logit of being dead at each time, under censoring weights.

    A replicate that is slow to converge takes steps with its own Jacobian.
    """

    def __init__(self, frame, formula, times):
        last = frame.sort_values("stop").drop_duplicates("id", keep="last")
        self.subject = last["id"].to_numpy()
        self.x, self.back = _standardised(formula, last)
        self.died = (last["to"] == "dead").to_numpy()
        # A death at x pulls as a survivor at -x does.
        self.mirrored = -self.x[self.died]
        self.cuts = np.searchsorted(last["stop"], times, side="right")
        self.deaths = np.cumsum(self.died)[self.cuts - 1]
        settled, uncensored = self._censoring(np.ones((len(last), 1)))
        self.fits = []
        beta = np.zeros(len(self.back))
        for j, share in enumerate(uncensored[:, 0]):
            x, weight = self._known(j, settled[:, 0], np.full(len(last), 1 / share))
            self.fits.append(self._fit(x, weight, beta))
            beta = self.fits[-1][0]

    def _known(self, j, dead_weight, alive_weight):
        """The design and weights of those whose outcome at time j counts."""
        x = np.vstack([self.mirrored[: self.deaths[j]], self.x[self.cuts[j] :]])
        weight = np.append(dead_weight[: self.deaths[j]], alive_weight[self.cuts[j] :])
        return x[weight > 0], weight[weight > 0]

    def _fit(self, x, weight, start):
        beta = _newton(partial(_least_squares, x, weight), start, self.back)
        if np.isnan(beta).any():
            raise RuntimeError("The baseline's fit to the sample does not converge.")
        p = 1 / (1 + np.exp(-x @ beta))
        pull = weight * p**2 * (1 - p)
        inverse = np.linalg.inv((x.T * (pull * (2 - 3 * p))) @ x)
        errors = np.linalg.norm(self.back @ inverse @ (x.T * pull), axis=1)
        return beta, inverse, tolerance(errors)

    def _censoring(self, counts):
        """The weights of the deaths, and the chance of being uncensored at each time."""
        at_risk = np.maximum(np.cumsum(counts[::-1], axis=0)[::-1][~self.died], 1)
        uncensored = np.ones((len(at_risk) + 1, counts.shape[1]))
        np.cumprod(1 - counts[~self.died] / at_risk, axis=0, out=uncensored[1:])
        np.maximum(uncensored, 1e-300, out=uncensored)
        before = np.cumsum(~self.died)
        return counts[self.died] / uncensored[before[self.died]], uncensored[before[self.cuts - 1]]

    def __call__(self, counts, *, exact=False):
        counts = counts[self.subject].astype(float)
        settled, uncensored = self._censoring(counts)
        found = []
        for j, (beta, inverse, limits) in enumerate(self.fits):

            def scores(betas, active, j=j):
                cut = self.cuts[j]
                deaths = self.deaths[j]
                dead = _pulls(self.mirrored[:deaths], settled[:deaths], betas, active)
                alive = _pulls(self.x[cut:], counts[cut:], betas, active)
                return -dead - alive / uncensored[j, active]

            limits = limits / 1000 if exact else limits
            with np.errstate(over="ignore", invalid="ignore"):
                betas = _chord_steps(scores, beta, inverse, self.back, limits, counts.shape[1])
            for slow in np.flatnonzero(np.isnan(betas[0])):
                known = self._known(j, settled[:, slow], counts[:, slow] / uncensored[j, slow])
                betas[:, slow] = _newton(partial(_least_squares, *known), beta, self.back, limits)
            found.append(self.back @ betas)
        return np.transpose(found, (2, 1, 0)).reshape(counts.shape[1], -1)


class _CoxTransition:
    """Rows are in the order of their exits, from the last."""

    def __init__(self, rows, formula, target):
        rows = rows.sort_values("stop", ascending=False)
        x, back = _standardised(formula, rows)
        self.x = np.ascontiguousarray(x[:, 1:])
        self.back = back[1:, 1:]
        self.subject = rows["id"].to_numpy()
        self.events = np.flatnonzero(rows["to"] == target)
        start = rows["start"].to_numpy()
        stop = rows["stop"].to_numpy()
        self.exits = np.searchsorted(-stop[self.events], -stop)
        self.late = start.any()
        self.by_entry = np.argsort(-start)
        self.unentered = np.searchsorted(-start[self.by_entry], -stop[self.events], side="right")
        self.entries = np.searchsorted(-stop[self.events], -start)
        self.beta = _newton(self._derivatives, np.zeros(len(self.back)), self.back)
        self.inverse = np.linalg.inv(self._derivatives(self.beta)[1])
        self.limits = tolerance(np.sqrt(np.diag(self.back @ self.inverse @ self.back)))

    def _risk_sums(self, values):
        sums = np.cumsum(values, axis=0)[self.events]
        if self.late:
            waiting = np.zeros((len(values) + 1, values.shape[1]))
            np.cumsum(values[self.by_entry], axis=0, out=waiting[1:])
            sums -= waiting[self.unentered]
        return sums

    def _expected(self, betas, counts, efron):
        """Each row's expected events."""
        risk = self.x @ betas
        np.exp(risk, out=risk)
        single = risk[self.events] if efron else None
        risk *= counts
        sizes = np.maximum(self._risk_sums(risk), 1e-9)
        copies = counts[self.events]
        jumps = copies / sizes
        spared = 0.0
        for gone in range(1, int(copies.max()) if efron else 0):
            left = np.where(copies > gone, sizes - gone * single, np.inf)
            jumps += np.where(copies > gone, 1 / left - 1 / sizes, 0.0)
            spared += gone * single / left
        hazard = np.zeros((len(jumps) + 1, jumps.shape[1]))
        np.cumsum(jumps[::-1], axis=0, out=hazard[-2::-1])
        risk *= hazard[self.exits] - hazard[self.entries] if self.late else hazard[self.exits]
        if efron:
            risk[self.events] -= spared
        return risk

    def _derivatives(self, beta):
        risk = np.exp(self.x @ beta)[:, None]
        means = self._risk_sums(risk * self.x) / self._risk_sums(risk)
        expected = self._expected(beta[:, None], np.ones_like(risk), efron=False)[:, 0]
        score = self.x[self.events].sum(axis=0) - expected @ self.x
        return score, (self.x.T * expected) @ self.x - means.T @ means

    def __call__(self, counts, exact):
        counts = counts[self.subject].astype(float)
        observed = self.x[self.events].T @ counts[self.events]

        def scores(betas, active):
            expected = self._expected(betas, counts[:, active], efron=exact)
            return observed[:, active] - self.x.T @ expected

        limits = self.limits / 1000 if exact else self.limits
        betas = _chord_steps(scores, self.beta, self.inverse, self.back, limits, counts.shape[1])
        if np.isnan(betas).any():
            raise RuntimeError("The baseline's replicates do not converge.")
        return self.back @ betas


class CoxRefits:
    """A Cox model for each transition.

    The copies of a subject who is drawn twice are tied. They get Breslow's rule, which is the
    quicker, and with `exact` Efron's, which is our default.
    """

    def __init__(self, frame, formula):
        self.transitions = [
            _CoxTransition(frame[frame["from"] == origin], formula, target)
            for origin, target in (("well", "ill"), ("well", "dead"), ("ill", "dead"))
        ]

    def __call__(self, counts, *, exact=False):
        return np.vstack([transition(counts, exact) for transition in self.transitions]).T
