"""Small inputs, random cohorts, and comparisons."""

import io
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msengine as ms
from msengine.data.histories import sample_of
from msengine.inference.bootstrap import draw

ILLNESS_DEATH = [("H", "I"), ("H", "D"), ("I", "D")]
GRAPHS = [
    ILLNESS_DEATH,
    [("H", "D")],
    [("H", "I"), ("H", "D")],
    [*ILLNESS_DEATH, ("I", "H")],
    [*ILLNESS_DEATH, ("H", "H"), ("I", "J"), ("J", "H"), ("J", "D")],
]


def frame_of(rows, *extra):
    """From 'id,from,to,start,stop | ...'."""
    text = "\n".join(row.strip() for row in rows.split("|"))
    names = ["id", "from", "to", "start", "stop", *extra]
    return pd.read_csv(io.StringIO(text), names=names)


def histories(rows, *extra, **options):
    return ms.Histories(frame_of(rows, *extra), **options)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.MsengineWarning)
        yield


def column(result, name="estimate", **labels):
    table = result.to_frame()
    for key, value in labels.items():
        table = table[table[{"from_state": "from"}.get(key, key)] == value]
    return table[name].to_numpy()


def variance(result, **labels):
    return column(result, "se", **labels) ** 2


def close(actual, desired, atol=1e-12, rtol=0):
    assert np.size(actual)
    assert_allclose(actual, desired, rtol=rtol, atol=atol)


def matches(result, wanted, atol=1e-8, **columns):
    """Every wanted row is in the result. `columns` maps our names to the wanted ones."""
    table = result if isinstance(result, pd.DataFrame) else result.to_frame()
    keys = [
        key
        for key in ("group", "id", "s", "from", "to", "term", "time")
        if key in wanted and key in table
    ]
    table = table.astype(dict.fromkeys({"s", "time"} & set(keys), float))
    wanted = wanted.astype(dict.fromkeys({"s", "time"} & set(keys), float))
    both = wanted.merge(
        table.rename(columns=lambda c: c if c in keys else f"our_{c}"), on=keys, validate="1:1"
    )
    assert len(both) == len(wanted) > 0
    for ours, theirs in ({"estimate": "estimate"} | columns).items():
        close(both[f"our_{ours}"], both[theirs], atol)


def draws_of(bootstrap, h):
    """(replicates, units): the counts or multipliers of each replicate."""
    firsts = range(0, bootstrap.n_resamples, draw(bootstrap, sample_of(h).units, 0).values.shape[1])
    return (
        np.hstack([draw(bootstrap, sample_of(h).units, first).values for first in firsts])
        .T[: bootstrap.n_resamples]
        .astype(float)
    )


def random_cohort(
    seed, n, graph, *, tied=True, late=False, weights=False, mixed_start=False, gaps=False
):
    """Episodes with split rows, two covariates, a group and a cluster."""
    generator, rows = np.random.default_rng(seed), []

    def wait():
        return float(generator.integers(1, 4)) if tied else generator.exponential(2)

    transient = sorted({a for a, _ in graph})
    for subject in range(n):
        state = str(generator.choice(transient)) if mixed_start and subject else "H"
        now = wait() if late and subject and generator.random() < 0.4 else 0.0
        fixed = {
            "x": generator.normal(),
            "g": generator.integers(2),
            "family": generator.integers(max(n // 3, 2)),
        }
        weight = (
            float(generator.integers(1, 4)) / (1 if weights == "whole" else 1.7) if weights else 1.0
        )
        while state in transient:
            stop, luck = now + wait(), generator.random()
            to = str(generator.choice([b for a, b in graph if a == state])) if luck < 0.65 else None
            rows.append(
                {"id": subject, "from": state, "to": to, "start": now, "stop": stop, "w": weight}
                | fixed
            )
            if luck > 0.8 or luck < 0.03:
                break
            state, now = to or state, stop + (wait() if gaps and generator.random() < 0.15 else 0)
            if weights == "changing" and generator.random() < 0.3:
                weight += 0.5
    return pd.DataFrame(rows)


@st.composite
def cohorts(draw, graphs=GRAPHS, sizes=(1, 40), **fixed):
    """A frame and its graph."""
    graph = draw(st.sampled_from(graphs))
    options = {name: draw(st.booleans()) for name in ("tied", "late", "mixed_start", "gaps")}
    options["weights"] = draw(st.sampled_from([False, True, "changing"]))
    seed, n = draw(st.integers(0, 2**32)), draw(st.integers(*sizes))
    return random_cohort(seed, n, graph, **options | fixed), graph
