"""Indirect and direct standardisation: ratios to a population's rates, and rates at its ages."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from msengine.adjusted.population.cells import CellSums, WeightedRatios, cell_columns, cell_labels
from msengine.adjusted.population.errors import analysis_for
from msengine.adjusted.population.events import CountedEvents, Events
from msengine.adjusted.population.matching import (
    AnyLifeTable,
    Population,
    require_readings,
    require_scale,
    sample_and_table,
)
from msengine.adjusted.population.standards import AnyStandard, Standard
from msengine.adjusted.population.units import check_ages, percent, ratio_notes
from msengine.data.episodes import Episodes
from msengine.data.groups import By, MissingRows, about
from msengine.data.histories import Histories, sample_of
from msengine.data.scales import Pieces, as_breaks
from msengine.data.wording import check_number, counted, listed
from msengine.hazards.rates.design import readings_of
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner
from msengine.inference.rows import RowAnalysis
from msengine.inference.settings import Settings
from msengine.nonparametric.tabulation import Breaks
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import NO_AXIS, Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Floats, Positions

CountVariance = Literal["auto", "poisson", "jackknife"] | None


@labelled
def standardized_ratios(
    h: Histories,
    life_table: AnyLifeTable,
    *,
    by: By = None,
    breaks: Breaks = None,
    events: Events = None,
    age: str = "age",
    period: str = "period",
    variance: CountVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Divide the events by those that a population's rates predict: an SMR, or an SIR.

    Options that are not described here are as for `transition_probabilities`.

    Parameters
    ----------
    life_table : LifeTable, DataFrame or path
        A plain table needs the columns age and rate, and may have period and any strata that the
        histories have too, such as sex.
    by : str or list, optional
        Columns whose values may change during follow-up, or "state" for the current state.
    breaks : list or dict, optional
        Bands of the histories' own time, or of scales, as in {"age": [60, 70]}.
    events : state, transition or list, optional
        What is counted, all together. By default it is entry to the state that the life table's
        transition leads to, or else to the only absorbing state.
    age, period : str
        The names of those time scales, which are in the unit of the life table.
    variance : {"auto", "poisson", "jackknife", None}
        "poisson" gives exact limits and tests. "auto" takes it unless there are sampling weights
        or clusters.
    missing : {"error", "drop", "drop_rows"}
        Refuse a missing value, or leave out its subject, or only its row.

    Returns
    -------
    Result
        The `by` columns, the start of the band on each scale of `breaks`, estimate, se, lower,
        upper, p_value (for a ratio of 1), observed, expected and person_time.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> table = pd.DataFrame({"age": [0, 60, 80], "rate": [0.01, 0.03, 0.12]})
    >>> ms.standardized_ratios(h, table, by="state").to_frame()["observed"].tolist()
    [221.0, 407.0]
    """
    sample, table = sample_and_table(h, life_table, by)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_for(sample, None, missing, settings, "poisson", RowAnalysis)
    chosen = CountedEvents.of(sample.graph, events, table.transition)
    bands = as_breaks("breaks", breaks)
    analysis.require(cell_columns(sample, by, list(bands)), chosen.at_risk)
    scales = {"age": age, "period": period}
    population = Population.of(analysis, table, scales, chosen.at_risk, is_mortality=False)
    population.check_follow_up(analysis, chosen.at_risk)

    sums = CellSums.of(analysis, chosen, by, list(bands.items()), partial(_expected, population))
    cells = np.flatnonzero(sums.person_time)
    ratios = WeightedRatios(sums, cells[:, None], np.ones(1))
    curves = ratios.curves(cell_labels(sums.groups, bands, cells), null=1.0)
    ratios.add_errors(analysis, curves)
    observed = ratios.total(sums.events)
    expected = ratios.total(sums.exposure)
    if analysis.settings.analytic and analysis.settings.variance == "poisson":
        curves.columns["p_value"] = _exact_p_values(observed, expected)
    curves.columns.update(
        observed=observed, expected=expected, person_time=ratios.total(sums.person_time)
    )
    if not expected.all():
        analysis.problems.append("Ratios are missing where the life table expects no event.")
    rows = analysis.sample.episodes
    scale = rows.weight.mean() if sample.has_sampling_weights else 1.0
    analysis.problems += ratio_notes(table, observed.sum() / scale, expected.sum() / scale)
    return _result(analysis, f"Standardised ratios of {chosen.name}", "Observed / expected", curves)


def _expected(population: Population, rows: Episodes, pieces: Pieces) -> Floats:
    lives = population.lives(rows.row[pieces.row], pieces.begin, pieces.begin, pieces.end)
    return population.expected(lives)


def _exact_p_values(observed: Floats, expected: Floats) -> Floats:
    """Twice the smaller tail of the Poisson distribution, which agrees with the exact limits."""
    from scipy.special import gammainc, gammaincc

    at_least = np.where(observed > 0, gammainc(np.maximum(observed, 1), expected), 1.0)
    at_most = gammaincc(observed + 1, expected)
    return np.where(expected > 0, np.minimum(2 * np.minimum(at_least, at_most), 1), np.nan)


def _result(analysis: Analysis, title: str, quantity: str, curves: Curves) -> Result:
    """Poisson counts in different cells are independent, even if they share subjects."""
    heading, notes = analysis.describe(title)
    independent = curves.labels[0] if analysis.settings.variance == "poisson" else ()
    return Result(
        heading,
        notes,
        [curves],
        settings=analysis.settings,
        quantity=quantity,
        independent=independent,
        axis=NO_AXIS,
    )


@labelled
def standardized_rates(
    h: Histories,
    standard: AnyStandard,
    *,
    ages: Sequence[float] | None = None,
    per: float = 1,
    by: By = None,
    breaks: Breaks = None,
    events: Events = None,
    age: str = "age",
    variance: CountVariance = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """Average the rates in bands of attained age, with the weights of a standard population.

    Options that are not described here are as for `standardized_ratios`.

    Parameters
    ----------
    standard : str, dict or DataFrame
        "world", "who", "europe1976", "europe2013", "nordic" or "us2000"; or weights by band of
        age, as in {"40-59": 3, "60+": 2}, or a table of those two columns.
    ages : list, optional
        Truncates the standard: the age to start at, and perhaps the age to end at.
    per : number
        The person-time that rates are given per, such as 100_000.
    variance : {"auto", "poisson", "jackknife", None}
        "poisson" gives the gamma limits of Fay and Feuer.

    Returns
    -------
    Result
        The `by` columns, the start of the band on each scale of `breaks`, estimate, se, lower,
        upper, observed, person_time and crude, the rate without standardising.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1).add_scale("age", at_entry="age")
    >>> rates = ms.standardized_rates(h, "europe2013", ages=[50, 80], per=1000, by="sex")
    >>> rates.to_frame()["estimate"].round().tolist()
    [100.0, 101.0]
    """
    sample = sample_of(h, by)
    settings = Settings(variance, bootstrap, confidence_level, Runner(threads, progress, client))
    analysis = analysis_for(sample, None, missing, settings, "poisson", RowAnalysis)
    chosen = CountedEvents.of(sample.graph, events)
    weights = Standard.of(standard, ages)
    per = check_number("per", per, positive=True)
    bands = as_breaks("breaks", breaks)
    require_scale(sample, "age", age)
    if age in bands:
        raise ValueError(f"Rates are averaged over {age!r}. For some ages alone, use ages=.")
    require_readings(analysis, [*cell_columns(sample, by, list(bands)), age], chosen.at_risk)
    rows = analysis.sample.episodes
    rows = rows[chosen.at_risk(rows) & (rows.weight > 0)]
    if not len(rows):
        raise ValueError(f"Nobody is at risk of {chosen.name}.")
    edges = weights.edges[np.isfinite(weights.edges)]
    check_ages(analysis.sample, rows, age, readings_of(analysis.sample, rows, age), edges[-1])

    sums = CellSums.of(analysis, chosen, by, [*bands.items(), (age, edges)])
    cells = np.arange(sums.events.size).reshape(-1, edges.size + 2)[:, 1 : weights.shares.size + 1]
    outputs = np.flatnonzero(sums.person_time[cells].any(axis=1))
    labels = cell_labels(sums.groups, bands, outputs)
    _check_bands(analysis, weights, sums, cells[outputs], labels)
    ratios = WeightedRatios(sums, cells[outputs], per * weights.shares)
    curves = ratios.curves(labels, null=None)
    ratios.add_errors(analysis, curves)
    observed = ratios.total(sums.events)
    time = ratios.total(sums.person_time)
    curves.columns.update(observed=observed, person_time=time, crude=per * observed / time)
    title = f"Rates of {chosen.name}, standardised to {weights.description}"
    quantity = "Standardised rate" + (f" per {per:,.10g}" if per != 1 else "")
    return _result(analysis, title, quantity, curves)


def _check_bands(
    analysis: Analysis,
    standard: Standard,
    sums: CellSums,
    cells: Positions,
    labels: list[dict[str, object]],
) -> None:
    """Each band of the standard needs follow-up, and what lies outside them is reported."""
    followed = sums.person_time[cells] > 0
    if unseen := np.flatnonzero(~followed.any(axis=0)).tolist():
        seen = np.flatnonzero(followed.any(axis=0))
        advice = ""
        if seen.size and seen.size == seen[-1] - seen[0] + 1:
            ends = [edge for edge in standard.edges[[seen[0], seen[-1] + 1]] if np.isfinite(edge)]
            advice = f"Truncate the standard with ages=[{', '.join(f'{end:g}' for end in ends)}]. "
        raise ValueError(
            f"Nobody is followed at ages {listed(map(standard.band_name, unseen), 3)}. {advice}"
            "Every band of a standard needs follow-up; one of your own can have wider bands."
        )
    lacking = np.flatnonzero(~followed.all(axis=1))
    if lacking.size:
        band = standard.band_name(int(np.argmin(followed[lacking[0]])))
        note = (
            f"Nobody is followed at ages {band}, so the rate is missing "
            f"({counted(lacking.size, 'such row')} in all). Use fewer ages=, or wider bands."
        )
        analysis.problems.append(about(labels[lacking[0]], note))
    outside = 1 - sums.person_time[cells].sum() / sums.person_time.sum()
    if outside > 1e-12:
        analysis.remarks.append(
            f"{percent(outside)} of the person-time lies outside the standard's ages, and is "
            "left out with its events."
        )
