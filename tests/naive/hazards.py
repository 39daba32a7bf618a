"""Cox and additive models from their definitions, for one transition's rows."""

import numpy as np
from scipy.linalg import expm


def risk_sets(rows):
    """(time, at risk, failing) within each stratum. `rows` has start, stop, event and stratum."""
    start, stop, event, stratum = (
        rows[name].to_numpy() for name in ("start", "stop", "event", "stratum")
    )
    for own, time in sorted(set(zip(stratum[event], stop[event], strict=True))):
        at_risk = (stratum == own) & (start < time) & (time <= stop)
        yield time, at_risk, at_risk & event & (stop == time)


def partial_likelihood(rows, x, weight, beta, efron):
    """The log likelihood, score and information. `x` is an array, or a function of the time."""
    loglik, score, information = 0, 0, 0
    for time, at_risk, failing in risk_sets(rows):
        z = x(time) if callable(x) else x
        risk, count = weight * np.exp(z @ beta), failing.sum()
        loglik, score = loglik + (weight * failing) @ z @ beta, score + (weight * failing) @ z
        for step in range(count):
            shares = risk * (at_risk - failing * efron * step / count)
            each, mean = weight[failing].sum() / count, shares @ z / shares.sum()
            loglik, score = loglik - each * np.log(shares.sum()), score - each * mean
            information = information + each * ((z - mean).T * shares) @ (z - mean) / shares.sum()
    return loglik, score, information


def breslow(rows, x, beta):
    """The event times, the baseline's jumps, and their variances."""
    found = [
        (time, failing.sum(), np.exp(x @ beta)[at_risk].sum())
        for time, at_risk, failing in risk_sets(rows)
    ]
    times, events, sizes = np.array(found).reshape(-1, 3).T
    return times, events / sizes, events / sizes**2


def weighted_breslow(rows, x, weight, beta, stratum):
    """One stratum's jumps by time."""
    risk = weight * np.exp(x @ beta)
    return {
        time: weight[failing].sum() / risk[at_risk].sum()
        for time, at_risk, failing in risk_sets(rows)
        if (rows["stratum"].to_numpy()[failing] == stratum).all()
    }


def newton(rows, x, weight, efron, start, steps):
    """The coefficients after so many steps."""
    beta = start
    for _ in range(steps):
        _, score, information = partial_likelihood(rows, x, weight, beta, efron)
        beta = beta + np.linalg.solve(information, score)
    return beta


def additive(rows, x, weight):
    """(time, what each event adds to the coefficients), where the design has full rank."""
    for time, at_risk, failing in risk_sets(rows):
        if np.linalg.matrix_rank(x[at_risk]) == x.shape[1]:
            squares = (x.T * weight * at_risk) @ x
            yield time, np.linalg.solve(squares, x[failing].T * weight[failing]).T


def markov_path(increment, pairs, states, s, t, exponential):
    """P(0, .) after each whole time from s to t. increment(pair, time, entered) is a number."""
    path = [np.eye(states)[0]]
    for time in range(s + 1, t + 1):
        step = np.zeros((states, states))
        for a, b in pairs:
            step[a, b] += (size := increment((a, b), time, None))
            step[a, a] -= size
        path.append(path[-1] @ (expm(step) if exponential else np.eye(states) + step))
    return np.array(path)


def semi_markov_path(increment, pairs, states, s, t, exponential):
    """The same, keeping apart the mass by when its state was entered. State 0 was entered at 0."""
    masses, path = {(0, 0): 1.0}, [np.eye(states)[0]]
    for time in range(s + 1, t + 1):
        for (state, entered), mass in list(masses.items()):
            sizes = {b: increment((a, b), time, entered) for a, b in pairs if a == state}
            total = sum(sizes.values())
            for target, size in sizes.items():
                moved = mass * size * ((1 - np.exp(-total)) / total if exponential and total else 1)
                masses[state, entered] -= moved
                masses[target, time] = masses.get((target, time), 0) + moved
        path.append(
            [sum(m for (own, _), m in masses.items() if own == state) for state in range(states)]
        )
    return np.array(path)
