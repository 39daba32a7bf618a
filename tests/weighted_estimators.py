"""Calls of the estimators that take sampling weights."""

from functools import partial

import pandas as pd

import msengine as ms

PROFILES = pd.DataFrame({"x": [-1, 0.5], "g": [0, 1]})


direct = partial(ms.direct_regression, formula="x + g", transition="H->D", times=[3, 5])


pseudo = partial(ms.pseudo_regression, formula="x + g", state="D", times=[3, 5])


ESTIMATORS = {
    **{
        method: partial(ms.transition_probabilities, s=1.5, method=method)
        for method in ("aalen_johansen", "landmark", "pepe", "km_weighted", "km_complement")
    },
    "occupation": partial(ms.state_occupation, by="g"),
    "prevalence": ms.prevalence,
    "pepe's prevalence": partial(ms.prevalence, method="pepe"),
    "time in state": ms.time_in_state,
    "mean events": ms.mean_events,
    "nelson_aalen": ms.nelson_aalen,
    "smoothed hazards": ms.smoothed_hazards,
    "occurrence_exposure": partial(ms.occurrence_exposure, breaks=[2, 4]),
    "gap times": ms.gap_times,
    "person_time": partial(ms.person_time, breaks=[2, 4]),
    "state_counts": partial(ms.state_counts, times=[0.5, 3, 9, 50]),
    "logrank": partial(ms.logrank, by="g"),
    "markov_test": lambda h: ms.markov_test(h, bootstrap=ms.Bootstrap(16, seed=1)).details(),
    "direct": direct,
    "direct path": partial(direct, times=None, constant="x", equation="likelihood"),
    "direct strata": partial(direct, censoring_strata="g", variance="asymptotic"),
    "direct cox": partial(direct, censoring_formula="x"),
    "censoring model": lambda h: direct(h, censoring_formula="x + g").censoring_model(),
    "direct predictions": lambda h: direct(h).predict(PROFILES),
    "direct standardised": lambda h: direct(h, censoring_formula="x").standardize({"g": [0, 1]}),
    "adjusted": partial(
        ms.adjusted_probabilities,
        treatment="g",
        times=[3, 5],
        **{f"{model}_formula": "x" for model in ("treatment", "outcome", "censoring")},
    ),
    "pseudo": pseudo,
    "pseudo, leaving one out": partial(pseudo, kind="leave_one_out"),
    "pseudo time": partial(pseudo, quantity="time_in_state", link="log"),
    "pseudo predictions": lambda h: pseudo(h, constant=False).predict(PROFILES),
    "pseudo standardised": lambda h: pseudo(h).standardize({"g": [0, 1]}),
}
