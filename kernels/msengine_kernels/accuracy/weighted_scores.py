"""Scores of predicted probabilities under censoring weights: their influence and replicates.

The subjects of a stratum are in the order in which they leave, with the censored last in a tie.
Kaplan-Meier's factors for a tie then telescope, so each censored subject has a factor of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, kernel
from msengine_kernels.simd.lanes import LANES, add_to, load, prefetch, spread, store

# The rows of the totals that `ranked_sums` gives.
PAIRS, SQUARES, PREDICTED, EVERYBODY = range(4)
_AHEAD = 12  # Subjects lie in no order of their ranks, so they are fetched so many places early.


class Departures(NamedTuple):
    """R_i is the weight of subject i and of all who follow in the stratum."""

    weight: Floats
    censored: Bools  # never the last of a stratum
    share: Floats  # w_i / R_i for the censored, and else 0
    per_follower: Floats  # share_i / R_{i+1}
    first: Positions  # (strata + 1,)


class RankedSubjects(NamedTuple):
    """In ascending order of their predictions."""

    subject: Codes
    ends_tie: Bools  # The next prediction is higher.
    risk: Floats
    group: Codes  # of the calibration curve


class Responses(NamedTuple):
    """At one time, in the subjects' own order."""

    weight: Floats
    known: Bools
    is_case: Bools
    slot: Codes  # the row of the table of censoring weights


@kernel
def add_censoring_influence(leaving: Departures, first_open: Positions, terms: Floats) -> None:
    """Add to weighted terms a_k their sum's derivative in log w_k through Kaplan-Meier's curve.

        a_k += share_k S_k - w_k Σ_{j<k} per_follower_j S_j,    S_j = Σ_{i>j} a_i

    terms : (sums, subjects). first_open : (strata,) censoring from there on is after the time.

    Source: the derivative of the estimator of Gerds and Schumacher (2006) in the case weights;
    docs/methods.md, "Accuracy".
    Twin: `influence` in tests/naive/accuracy.py.
    """
    for row in range(len(terms)):
        values = terms[row]
        for stratum in range(first_open.size):
            begin = leaving.first[stratum]
            end = leaving.first[stratum + 1]
            later = 0.0
            for i in range(begin, end):
                later += values[i]
            taken = 0.0
            for i in range(begin, first_open[stratum]):
                later -= values[i]
                values[i] += later * leaving.share[i] - leaving.weight[i] * taken
                taken += later * leaving.per_follower[i]
            for i in range(first_open[stratum], end):
                values[i] -= leaving.weight[i] * taken


@kernel
def replicate_weights(leaving: Departures, drawn: NDArray[Any], out: Floats) -> None:
    """1 / G just before each subject leaves, with its weight multiplied by its draws.

        out_i = Π_{censored j<i} R_j / R_{j+1}

    drawn, out : (subjects, LANES). A weight is missing once censoring has left nobody.

    Source: Kaplan-Meier's curve of censoring; docs/methods.md, "Accuracy".
    Twin: `censoring_weights` in tests/naive/accuracy.py.
    """
    running = np.empty(LANES)
    for stratum in range(leaving.first.size - 1):
        begin = leaving.first[stratum]
        end = leaving.first[stratum + 1]
        running[:] = 0.0
        for i in range(end - 1, begin - 1, -1):
            weight = leaving.weight[i]
            for lane in range(LANES):
                out[i, lane] = running[lane]
                running[lane] += weight * drawn[i, lane]
        running[:] = 1.0
        for i in range(begin, end):
            weight = leaving.weight[i] * leaving.censored[i]  # a factor, as it is unpredictable
            for lane in range(LANES):
                following = out[i, lane]
                lost = weight * drawn[i, lane]
                out[i, lane] = running[lane]
                growth = 1.0 + lost / (following if following > 0 else 1.0)
                running[lane] *= np.nan if lost > 0 and following == 0 else growth


@kernel
def ranked_sums(
    ranked: RankedSubjects,
    responses: Responses,
    drawn: NDArray[Any],
    table: Floats,
    classes: Floats,
    totals: Floats,
) -> None:
    """Add up all that the measures of LANES replicates are made of.

        u_i = w_i drawn_i table[slot_i] if the response Y_i is known, and else 0
        PAIRS = Σ_ij u_i u_j Y_i (1 - Y_j) (1[p_i > p_j] + 1[p_i = p_j] / 2)
        SQUARES = Σ u_i (Y_i - p_i)²,    PREDICTED = Σ w_i drawn_i p_i,    EVERYBODY = Σ w_i drawn_i

    classes : (groups, 2, LANES), Σ u_i for the controls and the cases. totals : (4, LANES).

    Source: Gerds and Schumacher (2006); Blanche, Dartigues and Jacqmin-Gadda (2013);
    docs/methods.md, "Accuracy".
    Twin: `measures` in tests/naive/accuracy.py.
    """
    count = ranked.subject.size
    below = spread(0.0)
    tied = np.zeros((2, LANES))
    for place in range(count):
        later = ranked.subject[min(place + 2 * _AHEAD, count - 1)]
        prefetch(responses.weight, later)
        prefetch(responses.slot, later)
        prefetch(responses.known, later)
        prefetch(responses.is_case, later)
        prefetch(drawn, (later, 0))
        slot = responses.slot[ranked.subject[min(place + _AHEAD, count - 1)]]
        prefetch(table, (slot, 0))
        prefetch(table, (slot, LANES // 2))
        prefetch(table, (slot, LANES - 1))

        i = ranked.subject[place]
        risk = ranked.risk[place]
        own = responses.weight[i] * load(drawn, i)
        add_to(totals, EVERYBODY, own)
        add_to(totals, PREDICTED, own * risk)
        if responses.known[i]:
            response = np.int64(responses.is_case[i])
            weighted = own * load(table, responses.slot[i])
            add_to(tied, response, weighted)
            add_to(totals, SQUARES, weighted * (response - risk) ** 2)
        if ranked.ends_tie[place]:
            controls = load(tied, 0)
            cases = load(tied, 1)
            add_to(totals, PAIRS, cases * (below + controls * 0.5))
            below = below + controls
            add_to(classes, (ranked.group[place], 0), controls)
            add_to(classes, (ranked.group[place], 1), cases)
            store(tied, 0, 0.0)
            store(tied, 1, 0.0)
