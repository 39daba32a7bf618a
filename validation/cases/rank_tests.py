"""The log-rank tests and the test of the Markov assumption."""

import msengine as ms
from validation.cases.case import Case, Findings, booted
from validation.designs import CLUSTERED, MARKOV, ONSET, REGRESSION, TIED
from validation.findings import size


def logrank(h: ms.Histories, seed: int) -> Findings:
    yield from size("two groups", ms.logrank(h, by="group"))
    yield from size("three groups, strata", ms.logrank(h, by="site", strata="x", transitions=ONSET))


def logrank_ties(h: ms.Histories, seed: int) -> Findings:
    for ties in ("hypergeometric", "breslow"):
        yield from size(ties, ms.logrank(h, by="group", ties=ties, transitions=ONSET))


def markov_test(h: ms.Histories, seed: int) -> Findings:
    for statistic, kind in (("mean", "multiplier"), ("max", "multiplier"), ("mean", "resample")):
        options = booted(seed, 199, kind=kind)
        result = ms.markov_test(h, s=[1, 2, 3, 4, 5], statistic=statistic, **options)
        yield from size(f"{statistic} {kind}", result)


CASES = [
    Case("logrank", REGRESSION, logrank),
    Case("logrank_ties", TIED, logrank_ties),
    Case("logrank_clustered", CLUSTERED, logrank),
    Case("markov_test", MARKOV, markov_test),
]
