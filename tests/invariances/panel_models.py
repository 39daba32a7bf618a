"""The entries for models of visits."""

import msengine as ms
from helpers import ILLNESS_DEATH
from invariances.entries import (
    DENSITY,
    PREDICTIONS,
    SMOOTH_HAZARDS,
    Answer,
    Change,
    Estimator,
    Exempt,
    calls,
    covariates,
    from_start,
    needs_data,
    per_unit_of_time,
)

PANEL = calls("to_frame", "summary", "hazard_ratios", "test") | PREDICTIONS | SMOOTH_HAZARDS
PANEL |= {
    "intensities": Answer(lambda model, d: model.intensities(d.profiles, times=d.times), power=-1),
    "cumulative_incidence": Answer(
        lambda model, d: model.cumulative_incidence(d.profiles, **from_start(d))
    ),
    "sojourn_times": Answer(lambda model, d: model.sojourn_times(d.profiles, s=d.at(1)), power=1),
    "life_expectancy": Answer(
        lambda model, d: model.life_expectancy(d.profiles, s=d.at(1)), power=1
    ),
    "observed_expected": Answer(lambda model, d: model.observed_expected(d.at([2, 4]))),
}
FROM_BIRTH = {
    "prevalence": Answer(lambda model, d: model.prevalence(d.profiles, times=d.times)),
    "population_prevalence": Answer(lambda model, d: model.population_prevalence(d.profiles)),
    "prevalence_odds": Answer(
        lambda model, d: model.prevalence_odds(d.profiles, state="I", versus="H")
    ),
    "age_distribution": Answer(
        lambda model, d: model.age_distribution(d.profiles, times=d.times), power=-1
    ),
    "survivor_intensities": Answer(
        lambda model, d: model.survivor_intensities(d.profiles, times=d.times, alive_at=d.at(40)),
        power=-1,
    ),
    "logistic_limits": Answer(
        lambda model, d: model.logistic_limits(d.profiles, d.name("sex"), state="I", versus="H")
    ),
}

PANEL_MODELS = [
    Estimator(
        ms.panel,
        options=lambda d: (
            covariates(d, "sex") | {"transitions": ILLNESS_DEATH, "breaks": {"H->I": d.at([2])}}
        ),
        answers=PANEL | FROM_BIRTH,
        data=lambda d: d.visits,
        exempt=[
            DENSITY,
            per_unit_of_time("Intercept"),
            needs_data("observed_expected", "test"),
            Exempt([Change.ORIGIN], "Time 0 is birth.", answers=tuple(FROM_BIRTH)),
            Exempt(
                [Change.OTHER_PROFILES],
                "The profiles together are the population.",
                answers=("logistic_limits",),
            ),
            Exempt(
                [Change.SPLIT_ROWS],
                "A visit that follows a set of states is not counted.",
                answers=("observed_expected",),
            ),
        ],
        tolerance=1e-6,  # The information comes from differences of the gradient.
    )
]
