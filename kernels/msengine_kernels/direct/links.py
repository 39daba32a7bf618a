"""Link functions, and the term that one row adds to a binomial estimating equation.

With p the inverse link of eta, the slope is p' and the bend is p'' / p'. A row holds weight
`ones` of responses 1 and `zeros` of responses 0.
"""

import math
from typing import NamedTuple

from msengine_kernels.compiling import Floats, helper, inlined, kernel
from msengine_kernels.simd.lane_math import EXP_LIMIT, absolute, arccot, clip, exp, log, mills_ratio
from msengine_kernels.simd.lanes import Lanes, add_to, if_less, load, spread, store

LOGIT, PROBIT, CLOGLOG, CAUCHIT, LOG, IDENTITY = range(6)
_VALUES, _SLOPES, _BENDS, _UPS, _DOWNS = range(5)  # The series that `taylor_terms` works on.
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class BinomialModel(NamedTuple):
    """The link, and which estimating equation is solved."""

    link: int
    likelihood: bool  # else least squares


@inlined
def _from_tail(eta: Lanes, tail: Lanes) -> tuple[Lanes, Lanes]:
    return if_less(eta, 0.0, tail, 1.0 - tail), if_less(eta, 0.0, 1.0 - tail, tail)


@helper
def _other_curve(eta: Lanes, link: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    if link == PROBIT:
        slope = exp(eta * eta * -0.5 - _LOG_ROOT_TWO_PI)
        p, q = _from_tail(eta, slope * mills_ratio(absolute(eta)))
        return p, q, slope, -eta
    if link == CAUCHIT:
        slope = (1 / math.pi) / (eta * eta + 1.0)
        p, q = _from_tail(eta, arccot(absolute(eta)) * (1 / math.pi))
        return p, q, slope, eta * slope * (-2 * math.pi)
    if link == IDENTITY:
        return eta, 1.0 - eta, spread(1.0), spread(0.0)
    rate = exp(eta)
    if link == LOG:
        return rate, 1.0 - rate, rate, spread(1.0)
    q = exp(-rate)
    small = rate * (1.0 - rate * 0.5 * (1.0 - rate * (1 / 3) * (1.0 - rate * 0.25)))
    rate = clip(rate, 0.0, EXP_LIMIT)
    return if_less(rate, 1e-3, small, 1.0 - q), q, rate * q, 1.0 - rate


@inlined
def curve(eta: Lanes, link: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """p, 1 - p, the slope and the bend, each accurate in both tails."""
    if link != LOGIT:
        return _other_curve(eta, link)
    odds_against = exp(-eta)
    p = 1.0 / (odds_against + 1.0)
    q = odds_against * p
    return p, q, p * q, q - p


@helper
def log_curve(eta: Lanes, link: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """log p, log(1 - p), p' / p, p' / (1 - p) and the bend. Outside (0, 1) the logs are -1e300."""
    p, q, slope, bend = curve(eta, link)
    if link == LOGIT:
        near = log(if_less(eta, 0.0, q, p))
        return if_less(eta, 0.0, near + eta, near), if_less(eta, 0.0, near, near - eta), q, p, bend
    inside = if_less(0.0, p * q, 1.0, 0.0)
    p = if_less(0.0, inside, p, 1.0)
    q = if_less(0.0, inside, q, 1.0)
    log_p = if_less(0.0, inside, log(p), -1e300)
    log_q = if_less(0.0, inside, log(q), -1e300)
    up = slope / p
    down = slope / q
    if link == CLOGLOG:  # 1 - p underflows long before its logarithm does.
        down = exp(eta)
        return log_p, -down, up, down, 1.0 - down
    if link == PROBIT:  # The ratio to the smaller tail is exact; its logarithm needs mending.
        lost = clip(eta * eta * 0.5 + _LOG_ROOT_TWO_PI - EXP_LIMIT, 0.0, 1e300)
        log_p -= if_less(eta, 0.0, lost, 0.0)
        log_q -= if_less(eta, 0.0, 0.0, lost)
    return log_p, log_q, up, down, bend


@inlined
def terms(
    eta: Lanes, ones: Lanes, zeros: Lanes, model: BinomialModel
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The loss, minus its derivative in eta, and its second derivative, exact and expected."""
    if model.likelihood:
        log_p, log_q, up, down, bend = log_curve(eta, model.link)
        exact = ones * up * (up - bend) + zeros * down * (down + bend)
        loss = -(ones * log_p + zeros * log_q)
        return loss, ones * up - zeros * down, exact, (ones + zeros) * up * down
    p, q, slope, bend = curve(eta, model.link)
    short = ones * q
    over = zeros * p
    score = slope * (short - over)
    expected = (ones + zeros) * slope * slope
    return (short * q + over * p) * 0.5, score, expected - bend * score, expected


@inlined
def taylor_terms(
    eta: Lanes, ones: Lanes, zeros: Lanes, model: BinomialModel, work: Floats, out: Floats
) -> None:
    """Write the Taylor coefficients in eta of the score term to out (k, LANES).

    work : (5, k, LANES). Each series follows from a differential equation in the bend.
    """
    p, q, slope, bend = curve(eta, model.link)
    if model.likelihood:
        _, _, up, down, bend = log_curve(eta, model.link)
        store(work, (_UPS, 0), up)
        store(work, (_DOWNS, 0), down)
    store(work, (_SLOPES, 0), slope)
    store(work, (_BENDS, 0), bend)
    count = out.shape[0]
    for k in range(1, count):
        store(work, (_VALUES, k), load(work, (_SLOPES, k - 1)) * (1.0 / k))
        slope = spread(0.0)
        up = spread(0.0)
        down = spread(0.0)
        for i in range(k):
            bend = load(work, (_BENDS, i))
            slope += bend * load(work, (_SLOPES, k - 1 - i))
            if model.likelihood:
                up += (bend - load(work, (_UPS, i))) * load(work, (_UPS, k - 1 - i))
                down += (bend + load(work, (_DOWNS, i))) * load(work, (_DOWNS, k - 1 - i))
        store(work, (_SLOPES, k), slope * (1.0 / k))
        store(work, (_UPS, k), up * (1.0 / k))
        store(work, (_DOWNS, k), down * (1.0 / k))
        if model.link == LOGIT:
            bend = load(work, (_VALUES, k)) * -2.0
        elif model.link == CLOGLOG:
            bend = (load(work, (_BENDS, k - 1)) - (1.0 if k == 1 else 0.0)) * (1.0 / k)
        elif model.link == CAUCHIT:
            bend = (eta * load(work, (_SLOPES, k)) + load(work, (_SLOPES, k - 1))) * (-2 * math.pi)
        else:
            bend = spread(-1.0 if model.link == PROBIT and k == 1 else 0.0)
        store(work, (_BENDS, k), bend)
    for k in range(count):
        if model.likelihood:
            store(out, k, ones * load(work, (_UPS, k)) - zeros * load(work, (_DOWNS, k)))
        else:
            fitted = spread(0.0)
            for i in range(1, k + 1):
                fitted += load(work, (_VALUES, i)) * load(work, (_SLOPES, k - i))
            store(
                out, k, load(work, (_SLOPES, k)) * (ones * q - zeros * p) - (ones + zeros) * fitted
            )


@kernel
def inverse_link(eta: Floats, link: int, out: Floats) -> None:
    """The inverse of a link g, and its slope.

        out[0] = p = g⁻¹(eta),    out[1] = dp / d eta

    g : `link`, one of LOGIT to IDENTITY. eta : (chunks, LANES). out : (2, chunks, LANES).

    Source: docs/methods.md, "Direct regression".
    Twin: `LINKS` in tests/naive/binomial.py.
    """
    for chunk in range(eta.shape[0]):
        p, _, slope, _ = curve(load(eta, chunk), link)
        store(out, (0, chunk), p)
        store(out, (1, chunk), slope)


@kernel
def weighted_predictions(
    rows: Floats, beta: Floats, link: int, weights: Floats, out: Floats
) -> None:
    """Add up weighted probabilities, for LANES sets r of coefficients and weights.

        out[0, r] += Σ_i w_ir g⁻¹(x_i'β_r)

    g : `link`. x : `rows` (n, p). β : `beta` (p, LANES). w : `weights` (n, LANES).
    out : (1, LANES).

    Source: docs/methods.md, "Direct regression".
    Twin: `weighted_predictions` in tests/naive/sweeps.py.
    """
    for i in range(rows.shape[0]):
        eta = spread(0.0)
        for j in range(rows.shape[1]):
            eta += load(beta, j) * rows[i, j]
        add_to(out, 0, curve(eta, link)[0] * load(weights, i))
