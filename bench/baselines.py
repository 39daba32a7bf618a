"""Careful NumPy, which beats the packages at the bootstrap.

Each class sorts once. A replicate is a vector of counts.
"""

from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from bench.workloads import COVARIATES


def resamples(n, count):
    generator = np.random.default_rng(1)
    return (np.bincount(generator.integers(n, size=n), minlength=n) for _ in range(count))


def all_resamples(n, count):
    """(subjects, replicates)"""
    return np.array([counts.astype(np.int8) for counts in resamples(n, count)]).T.copy()


class SideBySide:
    """Aalen-Johansen for any graph and ties: a loop over times, with replicates in the arrays.

    All subjects begin at time 0 in the first state.
    """

    def __init__(self, frame, states, times):
        last = frame.drop_duplicates("id", keep="last")
        lost = last[last["to"].isin(frame["from"])]  # on the day of a transition
        frame = pd.concat([frame, lost.assign(**{"from": lost["to"], "to": None})])
        moves = frame[["stop"]].assign(
            **{end: pd.Categorical(frame[end], states).codes for end in ("from", "to")}
        )
        subject, self.states = frame["id"].factorize()[0], len(states)
        members = moves.groupby(["stop", "from", "to"]).indices
        self.steps = [
            [
                (a, b, subject[rows] if rows.size > 1 else int(subject[rows[0]]))
                for (_, a, b), rows in own
            ]
            for _, own in groupby(sorted(members.items()), lambda move: move[0][0])
        ]
        self.ends = np.searchsorted(np.unique(frame["stop"]), times, side="right")

    def __call__(self, counts):
        mass, size = (list(np.zeros((self.states, counts.shape[1]))) for _ in range(2))
        mass[0] += 1
        size[0] += counts.sum(axis=0)
        found = []
        for begin, end in pairwise([0, *self.ends]):
            for step in self.steps[begin:end]:
                flows = []
                for a, b, who in step:
                    moved = counts[who] if isinstance(who, int) else counts[who].sum(axis=0)
                    moved = moved.astype(float)
                    flows.append(
                        (a, b, moved, None if b < 0 else mass[a] * moved / (size[a] + 1e-30))
                    )
                for a, b, moved, amount in flows:
                    size[a] -= moved
                    if b >= 0:
                        size[b] += moved
                        mass[a] -= amount
                        mass[b] += amount
            found.append(np.array(mass))
        return np.transpose(found, (2, 1, 0)).reshape(counts.shape[1], -1)


class AalenJohansen:
    """For untied times."""

    def __init__(self, frame, times):
        subject, order = frame["id"].factorize()[0], np.argsort(frame["stop"].to_numpy())
        rows = frame.iloc[order]
        healthy, ill = (rows["from"] == "healthy").to_numpy(), (rows["from"] == "ill").to_numpy()
        falls_ill, moves = (rows["to"] == "ill").to_numpy(), rows["to"].notna().to_numpy()
        self.healthy, self.leaves = subject[order][healthy], moves[healthy].astype(float)
        self.onset = np.flatnonzero(falls_ill[healthy])
        both = ill | falls_ill
        self.ill, self.sign = subject[order][both], np.where(falls_ill[both], 1.0, -1.0)
        self.dies, self.entry = (ill & moves)[both].astype(float), np.flatnonzero(falls_ill[both])
        stop = rows["stop"].to_numpy()
        self.at = [
            np.searchsorted(stop[which], times, side="right") - 1 for which in (healthy, both)
        ]

    def __call__(self, counts):
        counts = counts.astype(float)
        weight = counts.take(self.healthy)
        hazard = weight * self.leaves / np.maximum(np.cumsum(weight[::-1])[::-1], 1)
        healthy = np.cumprod(1 - hazard)
        weight = counts.take(self.ill)
        before = np.cumsum(weight * self.sign) + weight
        # The floor keeps the product invertible where the last ill subject dies.
        stays = np.cumprod(np.maximum(1 - weight * self.dies / np.maximum(before, 1), 1e-30))
        inflow = np.zeros(stays.size)
        inflow[self.entry] = np.append(1.0, healthy).take(self.onset) * hazard.take(self.onset)
        ill = (stays * np.cumsum(inflow / stays))[self.at[1]]
        return np.concatenate([healthy[self.at[0]], ill, 1 - healthy[self.at[0]] - ill])


class DirectRegression:
    """healthy->dead by warm-started Gauss-Newton, to a step of 1e-6."""

    def __init__(self, frame):
        last = frame.drop_duplicates("id", keep="last")
        self.order = np.lexsort((last["to"] != "dead", last["stop"]))  # Deaths precede censorings.
        last = last.iloc[self.order]
        x = last[COVARIATES].to_numpy(dtype=float)
        centre, scale = x.mean(axis=0), x.std(axis=0)
        self.x = np.ascontiguousarray(np.vstack([np.ones(len(x)), ((x - centre) / scale).T]))
        self.back = np.diag(np.append(1, 1 / scale))
        self.back[0, 1:] = -centre / scale
        self.end, self.died = last["stop"].to_numpy(), (last["to"] == "dead").to_numpy(float)

    def censoring(self, counts):
        counts = counts.take(self.order).astype(float)
        at_risk = np.maximum(np.cumsum(counts[::-1])[::-1], 1)
        g = np.maximum(np.cumprod(1 - counts * (1 - self.died) / at_risk), 1e-300)
        return counts, counts * self.died / g, g

    def solve(self, censoring, time, beta):
        counts, settled, g = censoring
        cut = np.searchsorted(self.end, time, side="right")
        weight = np.concatenate([settled[:cut], counts[cut:] / g[cut - 1]])
        for _ in range(100):
            p = 1 / (1 + np.exp(-beta @ self.x))
            slope = p * (1 - p)
            pull = weight * slope
            p[:cut] -= 1
            step = np.linalg.solve((self.x * (pull * slope)) @ self.x.T, self.x @ (pull * -p))
            beta = beta + step
            if np.abs(step).max() < 1e-6:
                return beta
        raise RuntimeError(f"The baseline does not converge at time {time}.")

    def path(self, censoring, times, starts=None):
        betas = [np.array([-2.0, 0, 0, 0, 0])]
        for j, time in enumerate(times):
            betas.append(self.solve(censoring, time, betas[-1] if starts is None else starts[j]))
        return np.array(betas[1:])

    def coefficients(self, betas):
        """In the order of our tables: by term, then time."""
        return (self.back @ betas.T).ravel()


def illness_death(n, to_ill, to_dead, ill_to_dead, longest):
    """Episode arrays (id, from, to, start, stop), in no particular order."""
    generator = np.random.default_rng(1)
    end, leaves = generator.uniform(0, longest, n), generator.exponential(1 / (to_ill + to_dead), n)
    target = np.where(generator.random(n) < to_ill / (to_ill + to_dead), np.int32(1), np.int32(2))
    target[leaves >= end] = -1
    ill = np.flatnonzero(target == 1)
    onset, ill_end = leaves[ill], end[ill]
    dies = onset + generator.exponential(1 / ill_to_dead, ill.size)
    healthy = np.arange(n), np.zeros(n, np.int32), target, np.zeros(n), np.minimum(leaves, end)
    sick = (
        ill,
        np.ones(ill.size, np.int32),
        np.where(dies < ill_end, np.int32(2), np.int32(-1)),
        onset,
        np.minimum(dies, ill_end),
    )
    return [np.concatenate(parts) for parts in zip(healthy, sick, strict=True)]
