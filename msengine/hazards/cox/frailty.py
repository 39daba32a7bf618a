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


class _Frailties:
    """The mode of the coefficients and log frailties, followed as the variance changes."""

    def __init__(self, blocks: list[Block], plain: Solution, copies: Floats) -> None:
        self._blocks, self._plain, self._copies = blocks, plain, np.where(copies > 0, copies, 1.0)
        self._free = plain.free & (plain.infinite == 0)
        self._reach = reach_of(blocks, plain.beta.size)
        self.beta, self.omega, self.converged = plain.beta.copy(), np.zeros(copies.size), False
        self._events = self._by_family([block.event_weight for block in blocks])

    def _by_family(self, rows: list[Floats]) -> Floats:
        out = np.zeros(self.omega.size)
        for block, values in zip(self._blocks, rows, strict=True):
            assert block.family is not None
            out += np.bincount(block.family, values[: block.family.size], out.size)
        return out

    def _times_information(
        self, sweeps: list[Sweep], beta: Floats, omega: Floats
    ) -> tuple[Floats, Floats]:
        top, rows = np.zeros(beta.size), []
        for sweep in sweeps:
            block = sweep.block
            assert block.family is not None
            eta = (
                np.einsum("j,ji->i", beta[block.columns], block.x)
                if beta.any()
                else np.zeros_like(block.weight)
            )
            eta[: block.family.size] += omega[block.family]
            rows.append(sweep.curvature(eta[None])[0])
            top[block.columns] += np.einsum("ji,i->j", block.x, rows[-1])
        return top, self._by_family(rows)

    def _solve(
        self, sweeps: list[Sweep], precision: float, right: Floats, accuracy: float
    ) -> Floats:
        """With the penalised information of the free coefficients, then the log frailties."""
        from scipy.sparse.linalg import LinearOperator, cg

        free, penalty = self._free, self._plain.penalty
        count, prior = int(free.sum()), precision * self._copies * np.exp(self.omega)
        diagonal = prior + self._by_family([sweep.expected() for sweep in sweeps])
        corner = solve_scaled(
            (self._plain.information + penalty)[np.ix_(free, free)], np.eye(count)
        )

        def product(vector: Floats) -> Floats:
            stop_if_abandoned()
            beta = np.zeros(free.size)
            beta[free] = vector[:count]
            top, bottom = self._times_information(sweeps, beta, vector[count:])
            return np.concatenate([(top + penalty @ beta)[free], bottom + prior * vector[count:]])

        def roughly(vector: Floats) -> Floats:
            return np.concatenate([corner @ vector[:count], vector[count:] / diagonal])

        exact, rough = (
            LinearOperator((right.size, right.size), f, dtype=float) for f in (product, roughly)
        )
        return cg(exact, right, rtol=accuracy, maxiter=1000, M=rough)[0]

    def _sweeps(self) -> list[Sweep]:
        return [Sweep(block, self.beta, self.omega) for block in self._blocks]

    def _objective(self, sweeps: list[Sweep], precision: float) -> float:
        prior = precision * self._copies @ (self.omega - np.expm1(self.omega))
        return float(
            sum(sweep.loglik for sweep in sweeps)
            + prior
            - self.beta @ self._plain.penalty @ self.beta / 2
        )

    def settle(self, precision: float) -> None:
        free, sweeps, self.converged = self._free, self._sweeps(), False
        for _ in range(60):
            best, pull = self._objective(sweeps, precision), -self._plain.penalty @ self.beta
            residuals = [sweep.block.event_weight - sweep.expected() for sweep in sweeps]
            for block, residual in zip(self._blocks, residuals, strict=True):
                pull[block.columns] += np.einsum("ji,i->j", block.x, residual)
            own = self._by_family(residuals) - precision * self._copies * np.expm1(self.omega)
            step = self._solve(sweeps, precision, np.concatenate([pull[free], own]), 1e-4)
            beta, omega, (top, bottom) = self.beta, self.omega, np.split(step, [free.sum()])
            swing = np.abs(top) @ self._reach[free] + np.abs(bottom).max()
            for share in min(1.0, 5 / max(swing, 1e-300)) * 0.5 ** np.arange(30):
                self.beta, self.omega = beta.copy(), omega + share * bottom
                self.beta[free] += share * top
                sweeps = self._sweeps()
                if share * swing < 0.05 or self._objective(sweeps, precision) >= best:
                    break
            if swing < 1e-7:
                self.converged = True
                return

    def slope(self, log_variance: float) -> float:
        """Of the marginal likelihood in the precision, times the squared precision."""
        from scipy.special import digamma

        precision, events = np.exp(-log_variance), self._events / self._copies
        self.settle(precision)
        terms = digamma(precision + events) - digamma(precision) - np.log1p(events / precision)
        return precision**2 * self._copies @ (terms + self.omega - np.expm1(self.omega))

    def solution(self, variance: float) -> Solution:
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
        extras = plain.extras | {
            "frailty_variance": variance,
            "loglik_without_frailty": plain.loglik,
        }
        return replace(
            plain,
            beta=self.beta,
            loglik=marginal,
            score=score,
            information=information,
            converged=self.converged,
            log_frailty=self.omega,
            extras=extras,
        )


def with_frailty(
    blocks: list[Block], plain: Solution, copies: Floats, variance: float | None
) -> Solution:
    """From the fit without frailty. `copies` says how many clusters each family stands for."""
    from scipy.optimize import brentq

    if not plain.converged or not any(block.events.any() for block in blocks):
        return plain
    frailties = _Frailties(blocks, plain, copies)
    if variance is None:
        slope, (least, most) = cache(frailties.slope), np.log(_VARIANCES)
        near = np.log(0.5)
        stride = 1.2 if slope(near) < 0 else -1.2
        while least < near + stride < most and slope(near + stride) * stride < 0:
            near += stride
        if near + stride <= least:
            extras = plain.extras | {
                "frailty_variance": 0.0,
                "loglik_without_frailty": plain.loglik,
            }
            return replace(plain, log_frailty=np.zeros(copies.size), extras=extras)
        if near + stride >= most:
            return replace(plain, converged=False)
        variance = float(np.exp(brentq(slope, near, near + stride, xtol=1e-9)))
    return frailties.solution(variance)
