"""Split records, Poisson regression and the forward equations, from their definitions."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats


def unsplit(frame, columns):
    """Join the rows of a stay that agree in the columns."""
    rows = []
    for row in frame.to_dict("records"):
        last = rows[-1] if rows else None
        if (
            last
            and pd.isna(last["to"])
            and last["stop"] == row["start"]
            and all(last[name] == row[name] for name in ["id", "from", *columns])
        ):
            last.update(stop=row["stop"], to=row["to"])
        else:
            rows.append(row)
    return pd.DataFrame(rows)


def split(frame, breaks):
    """`breaks` maps columns, which hold readings at each row's start, to where rows are cut."""
    pieces = []
    for row in frame.to_dict("records"):
        length = row["stop"] - row["start"]
        cuts = {
            round(b - row[name], 10)
            for name, at in breaks.items()
            for b in at
            if 1e-9 < b - row[name] < length - 1e-9
        }
        for a, b in pairwise([0, *sorted(cuts), length]):
            moved = {name: row[name] + a for name in {"start", "age", "since", *breaks} & set(row)}
            pieces.append(
                row | moved | {"stop": row["start"] + b, "to": row["to"] if b == length else None}
            )
    return pd.DataFrame(pieces)


def natural_basis(x, knots):
    """Truncated powers that span the natural cubic splines, less the constant."""

    def bent(k):
        return (np.maximum(x - knots[k], 0) ** 3 - np.maximum(x - knots[-1], 0) ** 3) / (
            knots[-1] - knots[k]
        )

    return np.column_stack([x, *(bent(k) - bent(-2) for k in range(len(knots) - 2))])


def poisson(x, events, exposure, weight):
    """The coefficients, the log likelihood, the information and each record's score."""
    beta = np.linalg.lstsq(x, np.full(len(x), np.log(weight @ events / (weight @ exposure))))[0]
    for _ in range(50):
        expected = np.exp(x @ beta) * exposure
        information = (x.T * weight * expected) @ x
        beta = beta + np.linalg.solve(information, x.T @ (weight * (events - expected)))
    return (
        beta,
        weight @ (events * (x @ beta) - expected),
        information,
        x * (weight * (events - expected))[:, None],
    )


def parametric_loglik(rate, begin, end, event):
    """`rate` maps times (rows, k) to rates. The integral is by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    inside = begin[:, None] + (end - begin)[:, None] * (nodes + 1) / 2
    return np.log(rate(end[:, None])[event]).sum() - (end - begin) @ rate(inside) @ weights / 2


def maximum(loglik, start):
    return optimize.minimize(
        lambda theta: -loglik(theta),
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-12},
    ).x


def forward(rates, states, s, t, breaks=()):
    """P(s, t) from state 0. `rates` maps pairs of states to functions of time."""

    def change(time, p):
        out = np.zeros(states)
        for (a, b), rate in rates.items():
            out[a], out[b] = out[a] - p[a] * rate(time), out[b] + p[a] * rate(time)
        return out

    p = np.eye(states)[0]
    for ends in pairwise([s, *sorted(at for at in breaks if s < at < t), t]):
        p = integrate.solve_ivp(change, ends, p, method="DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return p


def renewal(onset, healthy, surviving, t, breaks=()):
    """The chance of being ill at t, in a process without recovery.

    `onset` and `healthy` are the rate of illness and the chance of being healthy at a time, and
    `surviving(e, t)` is the chance that one who fell ill at e lives to t.
    """
    edges = [0, *sorted(at for at in breaks if 0 < at < t), t]
    return sum(
        integrate.quad(lambda e: healthy(e) * onset(e) * surviving(e, t), *ends, epsabs=1e-12)[0]
        for ends in pairwise(edges)
    )


def from_laplace(transform, t):
    """Invert a Laplace transform by Euler summation (Abate and Whitt, 1995), to about 1e-9."""
    damping = 22.0
    k = np.arange(40)
    terms = np.array([transform((damping + 2j * np.pi * n) / (2 * t)).real for n in k])
    sums = np.cumsum((-1.0) ** k * np.where(k == 0, 0.5, 1) * terms) * np.exp(damping / 2) / t
    return stats.binom.pmf(np.arange(13), 12, 0.5) @ sums[-13:]


def expected_changes(x, counts, shifts, expected):
    """x (records, columns) and counts (records, replicates), for shifts (columns, replicates)."""
    changes = np.zeros(shifts.shape)
    for record, drawn, events in zip(x, counts, expected, strict=True):
        changes += np.outer(record, drawn * events * np.expm1(record @ shifts))
    return changes
