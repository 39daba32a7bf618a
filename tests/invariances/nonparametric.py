"""The entries for estimators without covariate effects."""

import msengine as ms
from invariances.entries import (
    COMMON_START,
    COMPARES_GROUPS,
    DRAWN,
    MODEL_BASED,
    RECURRENT,
    SIMPLE,
    Answer,
    Change,
    Estimator,
    Exempt,
    bootstrap,
    calls,
    curves,
    table,
)


def probabilities(method, **entry):
    return Estimator(
        ms.transition_probabilities, method, lambda d: curves(d) | {"method": method}, **entry
    )


def quartiles(d):
    return {"quantiles": [0.25, 0.1], "s": d.at(1), "from_state": "H"}


def since_landmark(result, d):
    table = result.to_frame()
    points = [name for name in table if name.endswith(("estimate", "lower", "upper"))]
    return table.assign(**{name: table[name] - float(d.at(1)) for name in points})


SINCE_LANDMARK = {"to_frame": Answer(since_landmark, power=1)}


def characteristics(d):
    return {"columns": d.name("sex"), "medians": d.name("age"), "by": d.name("arm")}


def without_names(result, _):
    return result.to_frame().select_dtypes("number").fillna(0)


NONPARAMETRIC = [
    Estimator(
        ms.baseline_table,
        options=characteristics,
        answers={"to_frame": Answer(without_names)},
        exempt=[COMPARES_GROUPS],
    ),
    Estimator(ms.transition_probabilities, "jumps", lambda d: {"s": d.at(1)}, cohorts=RECURRENT),
    probabilities("aalen_johansen"),
    probabilities("landmark", cohorts=RECURRENT),
    probabilities("pepe"),
    probabilities("km_weighted", cohorts=COMMON_START),
    probabilities("km_complement", cohorts=COMMON_START),
    Estimator(
        ms.transition_probabilities,
        "greenwood",
        lambda d: curves(d) | {"variance": "greenwood"},
        cohorts=SIMPLE,
        exempt=[MODEL_BASED],
    ),
    Estimator(
        ms.transition_probabilities,
        "bootstrap",
        lambda d: curves(d) | {"bootstrap": bootstrap()},
        exempt=[DRAWN],
    ),
    Estimator(ms.state_occupation, options=lambda d: {"times": d.times}),
    Estimator(ms.prevalence, options=lambda d: {"times": d.times}),
    Estimator(
        ms.time_in_state,
        options=curves,
        answers=table(power=1),
        tolerance=1e-6,  # Where a variance cancels to 0, the error is the root of its rounding.
    ),
    Estimator(ms.ever_visited, options=lambda d: {"times": d.times}, cohorts=RECURRENT),
    Estimator(
        ms.ever_visited,
        "returns",
        lambda d: curves(d) | {"from_state": ["H", "I"], "method": "aalen_johansen"},
        cohorts=RECURRENT,
    ),
    Estimator(ms.time_to_state, options=quartiles, answers=SINCE_LANDMARK, cohorts=RECURRENT),
    Estimator(
        ms.time_to_state,
        "bootstrap",
        lambda d: quartiles(d) | {"bootstrap": bootstrap("multiplier")},
        SINCE_LANDMARK,
        exempt=[DRAWN],
    ),
    Estimator(ms.mean_events, options=lambda d: {"times": d.times}, cohorts=RECURRENT),
    Estimator(ms.nelson_aalen, options=lambda d: {"times": d.times}),
    Estimator(
        ms.nelson_aalen,
        "on_scale",
        data=lambda d: d.with_scale.on_scale(d.name("attained")),
        answers=table(durations=True),
    ),
    Estimator(
        ms.nelson_aalen,
        "since_illness",
        data=lambda d: d.histories.add_scale("ill_for", since="I").on_scale("ill_for"),
        answers=table(durations=True),
    ),
    Estimator(
        ms.smoothed_hazards,
        options=lambda d: {"times": d.times, "bandwidth": d.lasting(2)},
        answers=table(power=-1),
    ),
    Estimator(
        ms.smoothed_hazards,
        "defaults",
        answers=table(power=-1),
        exempt=[Exempt([Change.SUBSET], "All groups share the default bandwidth and times.")],
    ),
    Estimator(
        ms.occurrence_exposure,
        options=lambda d: {"breaks": d.at([2, 4])},
        answers=table(power=-1, totals=("events", "person_time")),
        exempt=[
            Exempt(
                [Change.SUBSET],
                "The outer bands reach as far as any group's follow-up.",
                columns=("band_start", "time"),
            )
        ],
    ),
    Estimator(
        ms.person_time,
        options=lambda d: {
            "breaks": {"current_time": d.at([2, 4]), d.name("attained"): d.lasting([50, 60])}
        },
        answers=table(totals=("events", "person_time")),
        data=lambda d: d.with_scale,
        exempt=[Exempt([Change.SAVING], "It gives a plain DataFrame.")],
    ),
    Estimator(
        ms.state_counts, options=lambda d: {"times": d.times}, answers=table(totals=("count",))
    ),
    Estimator(
        ms.gap_times,
        options=lambda d: {"times": d.lasting(d.asked_times), "earlier": [d.lasting([1, 2])]},
        answers=table(durations=True),
    ),
    Estimator(ms.gap_times, "jumps", answers=table(durations=True)),
    Estimator(
        ms.logrank,
        options=lambda d: {"by": d.name("arm"), "strata": d.name("place")},
        answers=table() | calls("details", totals=("observed", "expected")),
        exempt=[
            COMPARES_GROUPS,
            Exempt([Change.WEIGHT_SCALE], "It is that of a total.", columns=("variance",)),
        ],
    ),
    Estimator(
        ms.markov_test,
        options=lambda d: {"bootstrap": bootstrap("multiplier")},
        answers=calls("to_frame", "details"),
        exempt=[Exempt(DRAWN.changes, DRAWN.reason, columns=("p_value",))],
    ),
    Estimator(ms.pseudo_values, options=lambda d: {"times": d.times}),
    Estimator(
        ms.pseudo_values,
        "leave_one_out",
        lambda d: {"times": d.times, "kind": "leave_one_out", "quantity": "time_in_state"},
        table(power=1),
    ),
    Estimator(
        ms.contrast,
        options=lambda d: {"reference": {d.name("arm"): 0}, "kind": "ratio"},
        data=lambda d: ms.state_occupation(d.histories, times=d.times, by=d.name("arm")),
        cohorts={"clustered": [False]},
        exempt=[COMPARES_GROUPS],
    ),
]
