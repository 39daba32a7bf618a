"""Shared gamma frailty, as a penalised partial likelihood.

Newton steps are solved by conjugate gradients on products with the exact information, so time
and memory stay linear in the rows and in the clusters.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from msengine.fitting.newton import Solution, solve_scaled
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine.hazards.cox.maximising import reach_of, totals
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats

_VARIANCES = (1e-5, 100.0)  # The range that is searched; the lower end counts as 0.
_MOST_STEPS = 60
_MOST_HALVINGS = 30
# Swings are the most that a step can change a linear predictor.
_LONGEST_SWING = 5.0
_TRUSTED_SWING = 0.05
_SETTLED_SWING = 1e-7


class _Frailties:
    """The mode of the coefficients and log frailties, followed as the variance changes.

    `omega` holds the log frailties, and `precision` is one over their variance.
    """

    def __init__(self, blocks: list[Block], plain: Solution, copies: Floats) -> None:
        self._blocks = blocks
        self._plain = plain
        self._copies = np.where(copies > 0, copies, 1.0)
        self._free = plain.free & (plain.infinite == 0)
        self._reach = reach_of(blocks, plain.beta.size)
        self.beta = plain.beta.copy()
        self.omega = np.zeros(copies.size)
        self.converged = False
        self._events = self._by_family([block.event_weight for block in blocks])

    def _by_family(self, rows: list[Floats]) -> Floats:
        """The sums of values for the rows of each block."""
        sums = np.zeros(self.omega.size)
        for block, values in zip(self._blocks, rows, strict=True):
            assert block.family is not None
            sums += np.bincount(block.family, values[: block.family.size], sums.size)
        return sums

    def _times_information(
        self, sweeps: list[Sweep], beta: Floats, omega: Floats
    ) -> tuple[Floats, Floats]:
        """The unpenalised information times a vector, in its parts for beta and for omega."""
        for_beta = np.zeros(beta.size)
        rows = []
        for sweep in sweeps:
            block = sweep.block
            assert block.family is not None
            if beta.any():
                eta = np.einsum("j,ji->i", beta[block.columns], block.x)
            else:
                eta = np.zeros_like(block.weight)
            eta[: block.family.size] += omega[block.family]
            rows.append(sweep.curvature(eta[None])[0])
            for_beta[block.columns] += np.einsum("ji,i->j", block.x, rows[-1])
        return for_beta, self._by_family(rows)

    def _solve(
        self, sweeps: list[Sweep], precision: float, right: Floats, accuracy: float
    ) -> Floats:
        """With the penalised information of the free coefficients, then the log frailties."""
        from scipy.sparse.linalg import LinearOperator, cg

        free = self._free
        penalty = self._plain.penalty
        count = int(free.sum())
        prior = precision * self._copies * np.exp(self.omega)
        diagonal = prior + self._by_family([sweep.expected() for sweep in sweeps])
        without_frailty = (self._plain.information + penalty)[np.ix_(free, free)]
        corner = solve_scaled(without_frailty, np.eye(count))

        def product(vector: Floats) -> Floats:
            stop_if_abandoned()
            beta = np.zeros(free.size)
            beta[free] = vector[:count]
            omega = vector[count:]
            for_beta, for_omega = self._times_information(sweeps, beta, omega)
            return np.concatenate([(for_beta + penalty @ beta)[free], for_omega + prior * omega])

        def roughly_solved(vector: Floats) -> Floats:
            return np.concatenate([corner @ vector[:count], vector[count:] / diagonal])

        shape = (right.size, right.size)
        information = LinearOperator(shape, product, dtype=float)
        preconditioner = LinearOperator(shape, roughly_solved, dtype=float)
        return cg(information, right, rtol=accuracy, maxiter=1000, M=preconditioner)[0]

    def _sweeps(self) -> list[Sweep]:
        return [Sweep(block, self.beta, self.omega) for block in self._blocks]

    def _objective(self, sweeps: list[Sweep], precision: float) -> float:
        prior = precision * self._copies @ (self.omega - np.expm1(self.omega))
        roughness = self.beta @ self._plain.penalty @ self.beta / 2
        return float(sum(sweep.loglik for sweep in sweeps) + prior - roughness)

    def _score(self, sweeps: list[Sweep], precision: float) -> Floats:
        """Of the objective: in the free coefficients, then the log frailties."""
        residuals = [sweep.block.event_weight - sweep.expected() for sweep in sweeps]
        for_beta = -self._plain.penalty @ self.beta
        for block, residual in zip(self._blocks, residuals, strict=True):
            for_beta[block.columns] += np.einsum("ji,i->j", block.x, residual)
        for_omega = self._by_family(residuals) - precision * self._copies * np.expm1(self.omega)
        return np.concatenate([for_beta[self._free], for_omega])

    def settle(self, precision: float) -> None:
        """Move to the mode at this precision, by Newton steps that are halved until they gain."""
        free = self._free
        sweeps = self._sweeps()
        self.converged = False
        for _ in range(_MOST_STEPS):
            best = self._objective(sweeps, precision)
            step = self._solve(sweeps, precision, self._score(sweeps, precision), accuracy=1e-4)
            beta_step, omega_step = np.split(step, [free.sum()])
            swing = np.abs(beta_step) @ self._reach[free] + np.abs(omega_step).max()
            beta = self.beta
            omega = self.omega
            longest = min(1.0, _LONGEST_SWING / max(swing, 1e-300))
            for share in longest * 0.5 ** np.arange(_MOST_HALVINGS):
                self.beta = beta.copy()
                self.beta[free] += share * beta_step
                self.omega = omega + share * omega_step
                sweeps = self._sweeps()
                if share * swing < _TRUSTED_SWING or self._objective(sweeps, precision) >= best:
                    break
            if swing < _SETTLED_SWING:
                self.converged = True
                return

    def slope(self, log_variance: float) -> float:
        """Of the marginal likelihood in the precision, times the squared precision."""
        from scipy.special import digamma

        precision = np.exp(-log_variance)
        events = self._events / self._copies
        self.settle(precision)
        terms = digamma(precision + events) - digamma(precision) - np.log1p(events / precision)
        return precision**2 * self._copies @ (terms + self.omega - np.expm1(self.omega))

    def solution(self, variance: float) -> Solution:
        """At this variance, with the marginal likelihood."""
        from scipy.special import gammaln

        precision = 1 / variance
        events = self._events / self._copies
        plain = self._plain
        free = self._free
        self.settle(precision)
        sweeps = self._sweeps()
        constant = gammaln(precision + events) - gammaln(precision) + events
        constant -= precision * np.log1p(events / precision) + events * np.log(precision + events)
        marginal = (
            self._objective(sweeps, precision)
            + self.beta @ plain.penalty @ self.beta / 2
            + self._copies @ constant
        )
        # With the frailties solved for, what is left is the information of the coefficients.
        count = int(free.sum())
        columns = [
            self._solve(sweeps, precision, np.eye(1, count + events.size, k)[0], 1e-11)[:count]
            for k in range(count)
        ]
        score, information, _ = totals(sweeps, free.size)
        at = np.ix_(free, free)
        information[at] = (
            solve_scaled(np.array(columns).reshape(count, count), np.eye(count)) - plain.penalty[at]
        )
        return replace(
            plain,
            beta=self.beta,
            loglik=marginal,
            score=score,
            information=information,
            converged=self.converged,
            log_frailty=self.omega,
            extras=_extras(plain, variance),
        )


def _extras(plain: Solution, variance: float) -> dict[str, float]:
    return plain.extras | {"frailty_variance": variance, "loglik_without_frailty": plain.loglik}


def with_frailty(
    blocks: list[Block], plain: Solution, copies: Floats, variance: float | None
) -> Solution:
    """From the fit without frailty. `copies` says how many clusters each family stands for."""
    from scipy.optimize import brentq

    if not plain.converged or not any(block.events.any() for block in blocks):
        return plain
    frailties = _Frailties(blocks, plain, copies)
    if variance is None:
        # Walk along the log variance until the slope changes its sign.
        slope = cache(frailties.slope)
        least, most = np.log(_VARIANCES)
        near = np.log(0.5)
        stride = 1.2 if slope(near) < 0 else -1.2
        while least < near + stride < most and slope(near + stride) * stride < 0:
            near += stride
        if near + stride <= least:
            return replace(plain, log_frailty=np.zeros(copies.size), extras=_extras(plain, 0.0))
        if near + stride >= most:
            return replace(plain, converged=False)
        variance = float(np.exp(brentq(slope, near, near + stride, xtol=1e-9)))
    return frailties.solution(variance)
