"""Aalen's test that some effects are 0 at all times.

A column's score adds up the jumps of its cumulative coefficient, each weighted by the inverse of
that column's diagonal entry in (X'WX)⁻¹. The scores' covariance takes those weights as known.
"""

from typing import NamedTuple

import numpy as np

from msengine.hazards.additive.linearisation import AdditiveLinearisation
from msengine.hazards.additive.transition import AdditiveTransition, fits_with_errors
from msengine.inference.intervals import chi_square
from msengine.results.corrections import Correction
from msengine_kernels.compiling import Floats, Positions

_SINGULAR = 1e-10  # an eigenvalue of the scores' correlations
_ROUNDING = 1e-10  # an error, relative to the sum of the sizes of a score's terms


class EffectScores(NamedTuple):
    score: Floats  # (columns,)
    covariance: Floats

    def test(self, correction: Correction, among: slice = slice(None)) -> dict[str, float]:
        """The statistic, df and p_value. There is no statistic if the covariance is singular."""
        score = self.score[among]
        covariance = self.covariance[among, among]
        se = np.sqrt(covariance.diagonal())
        if not score.size or not (se > 0).all():
            return chi_square(np.nan, score.size)
        values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
        if values[0] < _SINGULAR:
            return chi_square(np.nan, score.size)
        return chi_square(
            float(((score / se @ vectors) ** 2 / values).sum()), score.size, correction
        )


def effect_scores(
    transition: AdditiveTransition, columns: Positions, *, robust: bool
) -> EffectScores:
    """Of these columns of the design, which are all estimable."""
    fit = transition.fit
    among_kept = (np.cumsum(fit.kept) - 1)[columns]
    weights = _weights(transition, among_kept)
    gradient = np.zeros((fit.times.size, fit.columns, columns.size))
    gradient[:, among_kept, np.arange(columns.size)] = weights
    linearisation = AdditiveLinearisation(fits_with_errors([transition], robust=robust))
    root = linearisation.root(gradient.reshape(linearisation.gradient_size, columns.size))
    terms = weights * fit.jumps()[:, among_kept]
    # The influence of a lone cluster is 0 but for rounding, which must not pass for an error.
    root[:, np.linalg.norm(root, axis=0) < _ROUNDING * np.abs(terms).sum(axis=0)] = 0.0
    return EffectScores(terms.sum(axis=0), root.T @ root)


def _weights(transition: AdditiveTransition, among_kept: Positions) -> Floats:
    """(times, columns), and 0 at the times that are not of full rank."""
    fit = transition.fit
    directions = fit.basis.to_coefficients[among_kept].T
    at_all_times = np.broadcast_to(directions, (fit.times.size, *directions.shape))
    diagonal = np.empty((fit.times.size, among_kept.size))
    for batch, solutions in transition.risk_sets.solutions(at_all_times):
        used = solutions[:, :, : batch.stop - batch.start]
        diagonal[:, batch] = np.einsum("tjk,jk->tk", used, directions[:, batch])
    weights: Floats = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    return weights
