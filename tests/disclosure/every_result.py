"""A call of each estimator and of each method that follows one, on a large study."""

from functools import cache

import pandas as pd

import msengine as ms
from helpers import quietly
from saved_examples import ILLNESS_DEATH

TIMES = [2, 4, 6]
PEOPLE = pd.DataFrame({"age": [55.0, 70.0], "sex": [0, 1], "years": 60.0})
TABLE = pd.DataFrame({"age": [0, 60, 80], "rate": [0.005, 0.01, 0.03]})
ILL = {"transition": "healthy->ill"}
AGE = {"age": "years"}
NEVER = {"pseudo_values", "gap_times"}


@cache
def histories():
    return ms.simulate_registry(800, seed=3).add_scale("years", at_entry="age")


def visits(h):
    stays = h.to_frame()
    opening = stays[stays["start"] == 0].assign(time=0.0, state="healthy")
    closing = stays.assign(time=stays["stop"], state=stays["to"].fillna(stays["from"]))
    return ms.Visits(pd.concat([opening, closing])[["id", "time", "state", "sex"]], exact="dead")


MAKE = {
    "transition_probabilities": lambda h: ms.transition_probabilities(h, s=[0, 2], by="sex"),
    "state_occupation": lambda h: ms.state_occupation(h, by="sex"),
    "prevalence": ms.prevalence,
    "ever_visited": lambda h: ms.ever_visited(h, state="ill"),
    "time_in_state": ms.time_in_state,
    "mean_events": ms.mean_events,
    "nelson_aalen": ms.nelson_aalen,
    "adjusted_probabilities": lambda h: ms.adjusted_probabilities(
        h, "sex", treatment_formula="age", times=TIMES
    ),
    "net_survival": lambda h: ms.net_survival(h, TABLE, times=TIMES, **AGE),
    "expected_survival": lambda h: ms.expected_survival(h, TABLE, times=TIMES, **AGE),
    "life_years_lost": lambda h: ms.life_years_lost(h, times=TIMES),
    "accuracy": lambda h: ms.accuracy("age", h, times=TIMES, measures="auc", **ILL),
    "direct_regression": lambda h: ms.direct_regression(h, "sex", times=TIMES, **ILL),
    "pseudo_regression": lambda h: ms.pseudo_regression(h, "sex", times=TIMES, state="dead"),
    "additive": lambda h: ms.additive(h, "sex"),
    "state_counts": lambda h: ms.state_counts(h, [60, 70], time_scale="years"),
    "cox": lambda h: ms.cox(h, "age + C(sex)"),
    "fine_gray": lambda h: ms.fine_gray(h, "age + sex", **ILL),
    "poisson": lambda h: ms.poisson(h, "sex", breaks={"years": [60, 70]}),
    "parametric": lambda h: ms.parametric(h, "age + sex"),
    "excess_hazards": lambda h: ms.excess_hazards(h, TABLE, "sex", **AGE),
    "panel": lambda h: ms.panel(visits(h), "sex", transitions=list(ILLNESS_DEATH)),
    "person_time": lambda h: ms.person_time(h, {"years": [60]}, by="sex"),
    "occurrence_exposure": lambda h: ms.occurrence_exposure(h, breaks=[2, 5]),
    "standardized_ratios": lambda h: ms.standardized_ratios(h, TABLE, by="state", **AGE),
    "standardized_rates": lambda h: ms.standardized_rates(
        h, {"0-64": 1, "65+": 1}, by="sex", **AGE
    ),
    "baseline_table": lambda h: ms.baseline_table(h, ["age", "smoker"], by="sex"),
    "logrank": lambda h: ms.logrank(h, by="sex"),
    "gray_test": lambda h: ms.gray_test(h, by="sex", **ILL),
    "markov_test": ms.markov_test,
    "concordance": lambda h: ms.concordance(made("cox"), h),
    "pseudo_values": lambda h: ms.pseudo_values(h, times=[5]),
    "time_to_state": lambda h: ms.time_to_state(h, state="dead"),
    "gap_times": lambda h: ms.gap_times(h, times=[1]),
    "smoothed_hazards": ms.smoothed_hazards,
}
FOLLOW = {
    "select": lambda: made("state_occupation").select(to_state="ill", sex=1),
    "contrast": lambda: ms.contrast(made("adjusted_probabilities"), reference={"sex": 0}),
    "ratios of profiles": lambda: ms.contrast(
        made("cox").predict(PEOPLE), reference={"profile": 0}
    ),
    "ratios": lambda: made("poisson").hazard_ratios(),
    "balance": lambda: made("adjusted_probabilities").balance(),
    "arms": lambda: made("adjusted_probabilities").summary(),
    "outcomes": lambda: made("accuracy").summary(),
    "calibration": lambda: ms.accuracy(
        made("cox"), histories(), times=[5], calibration_groups=4, **ILL
    ).calibration(),
    "curve of ratios": lambda: made("cox").hazard_ratios("age", reference=60, values=[50, 70]),
    "life_expectancy": lambda: made("panel").life_expectancy(PEOPLE),
    "summary": lambda: made("cox").summary(),
    "proportionality": lambda: made("cox").test_proportionality(),
    "standardize": lambda: made("cox").standardize({"sex": [0, 1]}, times=TIMES),
    "standardize directly": lambda: made("direct_regression").standardize({"sex": [0, 1]}),
    "cumulative_hazards": lambda: made("cox").cumulative_hazards(PEOPLE),
    **{
        f"{name}.{method}": lambda name=name, method=method: (
            made(name).test() if method == "test" else made(name).predict(PEOPLE, times=TIMES)
        )
        for name in ("cox", "fine_gray", "poisson", "additive", "direct_regression", "panel")
        for method in ("predict", "test")
    },
}


@cache
def made(name):
    with quietly():
        return MAKE[name](histories()) if name in MAKE else FOLLOW[name]()


@cache
def exported(name):
    return ms.export(made(name), minimum=5)
