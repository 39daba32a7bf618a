"""Discounting and values mean the same wherever time in state is given."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import msengine as ms
from commands import planned, run
from helpers import GRAPHS, close, column, matches, quietly, random_cohort
from naive import curves as naive
from real_data import expected, reference_file

RATE = 0.15
S = 0.5
TIMES = np.array([3.0, 8.0])
STATES = ["healthy", "ill", "dead"]
QALYS = {"healthy": 1, "ill": 0.6}
SIGNED = {"healthy": -2.0, "ill": 30.0, "dead": 5.0}
PEOPLE = pd.DataFrame({"sex": [0, 1], "age": [55.0, 70.0]})
ARMS = {"sex": [0, 1]}
IN_STATE = {"quantity": "time_in_state"}
LIMITS = ["estimate", "se", "lower", "upper"]


def discounted(times, rate=RATE, s=S):
    return (1 - np.exp(-rate * (times - s))) / rate


@cache
def registry(clock="plain"):
    """On the discounted clock, a plain mean time is a discounted one."""
    frame = ms.simulate_registry(200, seed=2).to_frame()
    frame["family"] = frame["id"] // 2
    if clock == "discounted":
        frame[["start", "stop"]] = discounted(frame[["start", "stop"]])
    return frame


@cache
def fitted(function, clock, cluster=None, **options):
    return function(ms.Histories(registry(clock), cluster=cluster), "age + sex", **options)


def curves(clock, **options):
    return ms.time_in_state(ms.Histories(registry(clock)), by="sex", **options)


def marginal(clock, from_state, **options):
    return curves(clock, marginal=True, **options)


def predicted(function, **fit):
    return lambda clock, **options: fitted(function, clock, **fit).time_in_state(PEOPLE, **options)


def standardised(function, population=None, **fit):
    def route(clock, **options):
        model = fitted(function, clock, **fit)
        return model.standardize(ARMS, population=population, **IN_STATE, **options)

    return route


def adjusted(clock, **options):
    h = ms.Histories(registry(clock))
    return ms.adjusted_probabilities(h, "sex", treatment_formula="age", **IN_STATE, **options)


def reset_cox(h, formula):
    """Whole quarters keep the lattice short."""
    rows = h.to_frame()
    rows[["start", "stop"]] = np.ceil(4 * rows[["start", "stop"]]) / 4
    rows.loc[rows["from"] == "ill", "stop"] += 0.25
    return ms.cox(ms.Histories(rows), formula, clock="reset")


def panel(h, formula):
    years = h.to_frame().merge(pd.DataFrame({"time": np.arange(25.0)}), how="cross")
    seen = years.query("start <= time < stop").rename(columns={"from": "state"})
    dead = h.to_frame().query("to == 'dead'").rename(columns={"stop": "time", "to": "state"})
    visits = ms.Visits(pd.concat([seen, dead])[["id", "time", "state", "age", "sex"]], exact="dead")
    return ms.panel(visits, formula, transitions=h.transitions, breaks=[4])


STEPS = {
    "aalen_johansen": curves,
    "landmark": partial(curves, method="landmark"),
    "marginal": marginal,
    "cox": predicted(ms.cox),
    "cox_robust": predicted(ms.cox, cluster="family"),
    "additive": predicted(ms.additive),
    "cox_standardised": standardised(ms.cox),
    "cox_given_population": standardised(ms.cox, PEOPLE[["age"]]),
    "additive_standardised": standardised(ms.additive),
    "weighted": partial(adjusted, censoring_formula="age"),
    "doubly_robust": partial(adjusted, outcome_formula="age"),
}
ROUTES = STEPS | {
    "cox_reset": predicted(reset_cox),
    "cox_reset_standardised": standardised(reset_cox, PEOPLE[["age"]]),
    "weibull": predicted(ms.parametric),
    "weibull_reset": predicted(ms.parametric, time_scale="time_in_state"),
    "weibull_standardised": standardised(ms.parametric),
    "panel": predicted(panel),
}


def ask(name, **options):
    defaults = {"s": S, "times": TIMES, "from_state": "healthy", "discount": RATE}
    with quietly():
        return ROUTES[name]("plain", **defaults | options)


@cache
def by_state(name):
    return ask(name)


@pytest.mark.parametrize("name", STEPS)
def test_discounting_a_step_curve_is_a_change_of_clock(name):
    with quietly():
        wanted = STEPS[name]("discounted", s=0, times=discounted(TIMES), from_state="healthy")
    close(column(by_state(name)), column(wanted), 1e-10)
    # The gradients of standardised curves are taken to be constant within a block of jumps.
    close(column(by_state(name), "se"), column(wanted, "se"), 1e-10, 2e-3 * ("stand" in name))


@pytest.mark.parametrize("name", ROUTES)
def test_a_total_has_the_covariances_between_the_states(name):
    """The three times have a fixed sum, so their variances give their covariances."""
    total = ask(name, state_values=SIGNED)
    means = np.array([column(by_state(name), to=state) for state in STATES])
    healthy, ill, dead = (column(by_state(name), "se", to=state) ** 2 for state in STATES)
    a, b = (SIGNED[state] - SIGNED["dead"] for state in ("healthy", "ill"))
    close(means.sum(axis=0), np.resize(discounted(TIMES), means.shape[1]), 1e-7)
    close(column(total), list(SIGNED.values()) @ means, 1e-10)
    variance = a * a * healthy + b * b * ill + a * b * (dead - healthy - ill)
    close(column(total, "se"), np.sqrt(variance), 0, 1e-6)
    close(column(total, "upper") - column(total), column(total) - column(total, "lower"), 1e-10)
    assert "to" not in total.to_frame()
    assert "A unit of time is worth -2 in 'healthy', 30 in 'ill', 5 in 'dead'." in total.notes
    assert "discounted total value" in repr(total).splitlines()[0].lower()


@pytest.mark.parametrize("name", ROUTES)
def test_a_value_for_one_state_scales_its_time_and_limits(name):
    costs = ask(name, state_values={"healthy": 0, "ill": 5000}).to_frame()
    ill = by_state(name).select(to_state="ill").to_frame()
    close(costs[LIMITS], 5000 * ill[LIMITS], 0, 1e-7)


@pytest.mark.parametrize("name", ["aalen_johansen", "cox", "cox_standardised", "doubly_robust"])
def test_a_total_that_cannot_vary_has_no_error(name):
    same = ask(name, state_values=dict.fromkeys(STATES, 2)).to_frame()
    close(same[["estimate", "lower", "upper"]].T, np.resize(2 * discounted(TIMES), (3, 4)), 1e-6)
    close(ask(name, state_values={"healthy": 0, "ill": 0}).to_frame()[LIMITS], 0)


def test_limits_before_any_event_respect_the_values():
    first = registry()["stop"].min() / 2
    h = ms.Histories(registry())
    ask = partial(ms.time_in_state, h, times=first, from_state="healthy")
    qalys = ask(state_values=QALYS).to_frame().iloc[0]
    assert qalys["lower"] < qalys["estimate"] == qalys["upper"] == first
    losses = ask(state_values={"healthy": -1, "ill": -3}).to_frame()
    close(losses[["estimate", "lower", "upper"]], -first)


@pytest.mark.parametrize("seed", range(len(GRAPHS)))
def test_totals_and_their_errors_follow_the_definition(seed):
    frame = random_cohort(seed, 25, GRAPHS[seed], late=True, weights=True)
    h = ms.Histories(frame, weights="w", cluster="family", transitions=GRAPHS[seed])
    worth = np.random.default_rng(seed).normal(size=len(h.states))
    knots = np.arange(1.0, 6.0)  # All jumps are at whole times.

    def total(weight):
        p = naive.aalen_johansen(frame, weight, list(h.states), 1.0, "H", knots[:-1])
        return worth @ p @ np.diff(discounted(knots, s=1.0))

    values = dict(zip(h.states, worth, strict=True))
    with quietly():
        found = ms.time_in_state(
            h, s=1, times=5, from_state="H", discount=RATE, state_values=values
        )
    close(column(found), total(frame["w"].to_numpy()))
    close(column(found, "se") ** 2, naive.jackknife(total, frame, "family")[1])


@pytest.mark.parametrize("rate", [1e-9, RATE, 40.0])
def test_constant_rates_give_the_closed_form(rate):
    rates = {"healthy->ill": 0.2, "healthy->dead": 0.05, "ill->dead": 0.4}
    q = np.array([[-0.25, 0.2, 0.05], [0, -0.4, 0.4], [0, 0, 0]])
    both = np.block([[q - rate * np.eye(3), np.eye(3)], [np.zeros((3, 6))]])
    wanted = np.array([expm(both * (t - S))[0, 3:] for t in TIMES]).T.ravel()
    options = {"s": S, "from_state": "healthy", "discount": rate}
    process = ms.MarkovProcess(rates)
    close(column(process.time_in_state(times=TIMES, **options)), wanted, 0, 1e-11)
    forever = np.linalg.inv(rate * np.eye(2) - q[:2, :2])[0]
    close(process.life_expectancy(**options)["estimate"], [*forever, forever.sum()], 0, 1e-11)
    qalys = process.life_expectancy(state_values=QALYS, **options)
    close(qalys["estimate"], forever @ [1, 0.6], 0, 1e-11)


@pytest.mark.parametrize("rate", [RATE, 6.0])
@pytest.mark.parametrize("scale", [None, "time_in_state"])
def test_smooth_rates_give_the_integral_of_the_discounted_probabilities(rate, scale):
    model = fitted(ms.parametric, "plain", **{"time_scale": scale} if scale else {})
    roots, weights = np.polynomial.legendre.leggauss(30)
    share = (roots + 1) / 2  # Time runs as its cube, which smooths the start.
    times = 4 * share**3
    p = model.predict(PEOPLE[:1], times=times, from_state="healthy")
    wanted = column(p).reshape(3, -1) @ (np.exp(-rate * times) * 6 * share**2 * weights)
    found = model.time_in_state(PEOPLE[:1], times=4, from_state="healthy", discount=rate)
    close(column(found), wanted, 1e-9)


def test_a_reset_clock_gives_the_discounted_sum_of_its_steps():
    model = fitted(reset_cox, "plain")
    quarters = np.arange(S, TIMES[0] + 0.1, 0.25)
    p = model.predict(PEOPLE, s=S, times=quarters[:-1], from_state="healthy")
    wanted = column(p).reshape(6, -1) @ np.diff(discounted(quarters))
    close(column(by_state("cox_reset"), time=TIMES[0]), wanted)


@pytest.mark.parametrize(
    ("function", "people"), [(ms.parametric, 8), (ms.parametric, 1200), (ms.cox, 20_000)]
)
def test_the_quick_ways_to_standardise_give_the_mean_prediction(function, people):
    """The mean over evenly spread ages is an integral, which a few predictions give."""
    model = fitted(function, "plain")
    options = {"s": S, "times": TIMES, "from_state": "healthy", "discount": RATE}
    options |= {"state_values": QALYS}
    population = pd.DataFrame({"age": 50 + 20 * (np.arange(people) + 0.5) / people})
    found = model.standardize({"sex": 1}, population=population, **IN_STATE, **options)
    roots, weights = np.polynomial.legendre.leggauss(4)
    few = pd.DataFrame({"age": 60 + 10 * roots, "w": weights}) if people > 8 else population
    each = column(model.time_in_state(few.assign(sex=1), **options)).reshape(len(few), -1)
    close(column(found), np.average(each, axis=0, weights=few.get("w")), 5e-6)
    if people > 8:
        exact = model.standardize(
            {"sex": 1}, population=few, population_weights="w", **IN_STATE, **options
        )
        close(column(found, "se"), column(exact, "se"), 0, 5e-3)


def test_the_panel_model_matches_msm():
    ends = ["well->mild", "well->dead", "mild->well", "mild->severe", "mild->dead"]
    visits = ms.Visits(pd.read_csv(reference_file("cav")), exact="dead")
    model = ms.panel(visits, transitions=[*ends, "severe->mild", "severe->dead"])
    ask = partial(model.time_in_state, times=[2, 10, 40], discount=np.log(1.035))
    wanted = expected("cav_discounted")
    matches(ask(), wanted.query("to != 'total'"), 2e-5)
    totals = ask(state_values={"well": 1, "mild": 0.8, "severe": 0.5})
    matches(totals, wanted.query("to == 'total'"), 2e-5, se="se")


@pytest.mark.parametrize("kind", ["resample", "multiplier"])
@pytest.mark.parametrize("name", ["curves", "cox", "standardised", "doubly_robust"])
def test_replicates_of_a_total_are_totals_of_the_replicates(name, kind):
    bootstrap = ms.Bootstrap(4, seed=1, kind=kind)
    route = {
        "curves": partial(curves, bootstrap=bootstrap),
        "cox": predicted(ms.cox, bootstrap=bootstrap),
        "standardised": standardised(ms.cox, bootstrap=bootstrap),
        "doubly_robust": partial(adjusted, outcome_formula="age", bootstrap=bootstrap),
    }[name]
    with quietly():
        route = partial(route, "plain", s=S, times=TIMES, from_state="healthy", discount=RATE)
        states = route().replicates().to_numpy().reshape(4, 2, 3, 2)
        total = route(state_values=SIGNED)
    close(total.replicates(), (list(SIGNED.values()) @ states).reshape(4, -1), 1e-8)
    assert (column(total, "band_lower") <= column(total, "lower")).all()


@pytest.mark.parametrize("name", ["aalen_johansen", "cox", "cox_standardised", "weighted", "panel"])
def test_totals_are_compared_saved_and_drawn(name, tmp_path):
    reference = {"profile" if name in ("cox", "panel") else "sex": 0}
    costs = ask(name, state_values={"healthy": 0, "ill": -100})
    costs.save(tmp_path / "costs")
    gain = ms.contrast(ms.load(tmp_path / "costs"), reference=reference)
    wanted = ms.contrast(by_state(name), reference=reference).select(to_state="ill")
    close(column(gain), -100 * column(wanted), 1e-9)
    close(column(gain, "p_value"), column(wanted, "p_value"), 1e-7)
    assert " ".join(gain.plot().get_ylabel().split()) == "Difference in discounted total value"
    assert "Discounted total value" in str(costs.table())


def test_discounted_time_keeps_its_unit():
    h = ms.Histories(registry()).label(time_unit="years")
    years = ms.time_in_state(h, times=TIMES, from_state="healthy", discount=RATE)
    assert years.plot().get_ylabel() == "Discounted mean time (years)"


def test_fine_gray_discounts_and_values_the_time_since_the_event():
    def lost(clock, times, **options):
        model = fitted(ms.fine_gray, clock, transition="healthy->dead")
        return model.standardize(ARMS, times=times, **IN_STATE, **options)

    found = lost("plain", TIMES, discount=RATE, state_values={"dead": 3})
    wanted = lost("discounted", discounted(TIMES))
    back_to_0 = 3 * np.exp(-RATE * S)
    close(column(found), back_to_0 * column(wanted), 1e-10)
    close(column(found, "se"), back_to_0 * column(wanted, "se"), 0, 2e-3)
    with pytest.raises(ValueError, match="can name that state alone"):
        lost("plain", TIMES, state_values=QALYS)


@pytest.mark.parametrize("kind", ["infinitesimal", "leave_one_out"])
def test_pseudo_values_of_a_total(kind):
    options = {"from_state": "healthy", "kind": kind} | IN_STATE
    h = ms.Histories(registry())
    found = ms.pseudo_values(h, s=S, times=TIMES, discount=RATE, state_values=SIGNED, **options)
    h = ms.Histories(registry("discounted"))
    states = column(ms.pseudo_values(h, s=0, times=discounted(TIMES), **options))
    close(column(found), (list(SIGNED.values()) @ states.reshape(-1, 3, 2)).ravel(), 1e-9)
    assert list(found.to_frame()) == ["id", "s", "from", "time", "estimate"]
    assert found.plot().get_title(loc="left") == "Total value"


def test_a_regression_of_totals_is_least_squares_on_their_pseudo_values(tmp_path):
    h = ms.Histories(registry())
    options = {"s": S, "times": 8, "from_state": "healthy", "discount": RATE} | IN_STATE
    options |= {"state_values": {"healthy": -2e4, "ill": 300}}
    people = ms.pseudo_values(h, **options).to_frame()
    people = people.merge(registry().drop_duplicates("id")[["id", "sex"]])
    x = np.column_stack([np.ones(len(people)), people["sex"]])
    inverse = np.linalg.pinv(x)
    beta = inverse @ people["estimate"]
    with quietly():
        fit = ms.pseudo_regression(h, "sex", **options)
    close(column(fit), beta, 0, 1e-9)
    residuals = people["estimate"] - x @ beta
    close(column(fit, "se"), np.sqrt(inverse**2 @ residuals**2), 0, 1e-7)
    fit.save(tmp_path / "fit")
    for means in (ms.load(tmp_path / "fit").predict(PEOPLE), fit.standardize(ARMS)):
        assert (column(means, "lower") < column(means)).all()
        assert (column(means, "upper") < 0).all()
    assert fit.summary()["subjects"].item() == len(people)
    assert len(fit.export().to_frame()) == 2
    assert " ".join(fit.plot(kind="curves").get_ylabel().split()).startswith("Baseline discounted")


@pytest.mark.parametrize("name", ["aalen_johansen", "cox", "cox_standardised", "weighted"])
def test_an_export_says_what_was_counted(name):
    total = ask(name, s=0, state_values=QALYS)
    exported = total.export()
    close(exported.to_frame()[LIMITS], total.to_frame()[LIMITS])
    title = repr(exported).splitlines()[0]
    assert title.endswith("the rate 0.15, added up with the values healthy = 1, ill = 0.6")


def test_an_export_of_plain_time_says_nothing_of_either():
    exported = ms.time_in_state(ms.simulate_registry(400, seed=2), times=5).export()
    assert repr(exported).splitlines()[0] == "Mean time in each state"


def test_a_discount_that_singles_out_the_first_death_is_not_exported():
    h = ms.Histories(registry())
    steep = ms.time_in_state(h, times=5, from_state="healthy", discount=500)
    assert steep.export().to_frame().empty
    assert "discounting is so steep" in steep.export().withheld[0]


def test_plans_and_commands_take_both_options(tmp_path):
    options = "times = [5]\ndiscount = 0.03\nstate_values = {healthy = 1, ill = 0.6}\n"
    plan = '[input]\npath = "registry.parquet"\n[[analysis]]\nname = "qalys"\n'
    run(
        "run",
        planned(tmp_path, f'{plan}function = "time_in_state"\n{options}'),
        "--out",
        tmp_path / "out",
    )
    h = ms.read(tmp_path / "registry.parquet")
    asked = {"times": 5, "discount": 0.03, "state_values": QALYS}
    found = pd.read_csv(tmp_path / "out" / "tables" / "qalys.csv")
    close(found[LIMITS], ms.time_in_state(h, **asked).to_frame()[LIMITS], 1e-9)
    command = ["adjusted", tmp_path / "registry.parquet", "--treatment", "sex", "--times", 5]
    command += ["--treatment-formula", "age", "--quantity", "time_in_state", "--discount", 0.03]
    run(*command, "--state-values", "healthy=1, ill=0.6", "--out", tmp_path / "arms.csv")
    wanted = ms.adjusted_probabilities(h, "sex", treatment_formula="age", **IN_STATE, **asked)
    close(pd.read_csv(tmp_path / "arms.csv")[LIMITS], wanted.to_frame()[LIMITS], 1e-9)
    assert "as in healthy=1" in run(*command, "--state-values", "healthy", code=2).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": -0.1}, "0 or more"),
        ({"discount": "3.5%"}, "discount must be a finite number"),
        ({"state_values": [1, 0.6]}, "maps states to numbers"),
        ({"state_values": {}}, "maps states to numbers"),
        ({"state_values": {"ill": 1}}, "lacks 'healthy'"),
        ({"state_values": QALYS | {"Dead": 0}}, "Did you mean 'dead'"),
        ({"state_values": QALYS | {"dead": np.nan}}, "The value of 'dead' must be a finite"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.time_in_state(ms.Histories(registry()), **options)


def test_options_that_do_not_go_together_are_refused():
    h = ms.Histories(registry())
    regression = partial(ms.pseudo_regression, h, "sex", times=5, **IN_STATE)
    process = ms.MarkovProcess({"ill->dead": 1})
    for call, message in (
        (partial(fitted(ms.cox, "plain").standardize, ARMS, discount=RATE), "Add quantity="),
        (partial(ms.pseudo_values, h, state_values=QALYS), "Add quantity="),
        (partial(ms.pseudo_values, h, state="ill", state_values=QALYS, **IN_STATE), "Leave out"),
        (partial(regression, state="ill", state_values=QALYS), "Leave out state="),
        (partial(regression, transition="ill->dead", from_state="ill"), "Leave out from_state="),
        (partial(regression, link="log", state_values=SIGNED), "link='identity'"),
        (partial(process.life_expectancy, state_values={"ill": 1, "dead": 1}), "time_in_state"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
