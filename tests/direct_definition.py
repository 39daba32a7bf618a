"""The estimating equations of direct regression, and cohorts to solve them on."""

import numpy as np
from hypothesis import strategies as st

import msengine as ms
from naive import binomial as naive

links = st.sampled_from(list(naive.LINKS))


equations = st.sampled_from(["least_squares", "likelihood"])


class Definition:
    """The estimating equations at several times, stacked. `constant` pools the last column."""

    def __init__(self, frame, graph, s, pair, times, link, equation, strata=False, constant=False):
        parts = [naive.sample(frame, graph, s, *pair, t) for t in times]
        self.at_s, self.end, self.settled, _ = parts[0]
        self.times, self.model, self.weight = times, (link, equation), self.at_s["w"].to_numpy()
        self.strata = self.at_s["g"].to_numpy() * strata
        self.y = np.concatenate([p[3] for p in parts])
        x, eye = np.column_stack([np.ones(len(self.at_s)), self.at_s["x"]]), np.eye(len(times))
        shared = np.ones((len(times), 1)) if constant else eye
        self.x = np.hstack([np.kron(eye, x[:, :1]), np.kron(shared, x[:, 1:])])

    def weights(self, case):
        each = [
            naive.censoring_weights(self.end, self.settled, case, self.strata, t)
            for t in self.times
        ]
        return np.concatenate([case * weights for weights in each])

    def solve(self, start, factors=1):
        return naive.solve(self.x, self.y, self.weights(self.weight * factors), *self.model, start)

    def influence(self, beta, unit="id"):
        return naive.influence(
            self.x, self.y, self.weights, self.weight, self.at_s[unit].to_numpy(), beta, *self.model
        )


def build(frame, graph, unit="id"):
    return ms.Histories(
        frame, transitions=graph, weights="w", gaps="allow", cluster=None if unit == "id" else unit
    )


def awkward_registry(seed, n, shape):
    """The registry with covariates that strain an expansion."""
    frame, generator = ms.simulate_registry(n, seed=seed).to_frame(), np.random.default_rng(seed)
    extra = {
        "plain": {},
        "skewed": {"z": generator.lognormal(0, 1.2, n)},
        "outlying": {
            "z": np.where(
                np.arange(n) < 3, [400, -90, 60, *[0] * (n - 3)], generator.normal(size=n)
            )
        },
        "rare_level": {"z": np.arange(n) < 12},
        "wide": {f"z{k}": generator.normal(size=n) for k in range(17)},
    }[shape]
    frame = frame.assign(**{name: values[frame["id"] - 1] for name, values in extra.items()})
    return ms.Histories(frame), " + ".join(["age", "sex", *extra])
