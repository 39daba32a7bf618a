"""Studies that are written out by hand."""

import pandas as pd

import msengine as ms


def lives(*groups, **options):
    """From (people, [(time, state or None if censored), ...], covariates). All begin well."""
    rows = []
    for person, (moves, covariates) in enumerate(
        (moves, covariates) for people, moves, covariates in groups for _ in range(people)
    ):
        for (start, origin), (stop, target) in zip([(0.0, "well"), *moves], moves, strict=False):
            stay = {"from": origin, "to": target, "start": start, "stop": float(stop)}
            rows.append({"id": person} | stay | covariates)
    return ms.Histories(pd.DataFrame(rows), **options)


def cohort(*groups, **options):
    """From (people, time, died, covariates)."""
    return lives(
        *((people, [(time, "dead" if died else None)], own) for people, time, died, own in groups),
        **options,
    )
