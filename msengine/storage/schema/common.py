"""The saved types that results and all models share."""

from msengine.storage.schema.kinds import Fields, Objects, Upgrade, kind, taken_apart

CURVE_FIELDS = "title notes blocks settings quantity independent stacked axis"
COEFFICIENT_FIELDS = "title notes table replicates summary"

KINDS = {
    "bootstrap": kind("n_resamples seed kind interval"),
    # Any result or model may have one more field, "labels", which refers to this.
    "labels": kind(
        "columns levels states time_unit factors references first_breaks bands profiles"
    ),
    "settings": kind("variance bootstrap confidence_level", by=(), unit_counts=None),
    "graph": kind("states transitions absorbing"),
    "grid": kind("times exact shown jumps"),
    "coding": kind("formula names terms variables levels text learned categories", order={}),
    "curves": kind(
        "labels times estimate floor ceiling",
        null=None,
        columns={},
        shown=None,
        start=None,
        end=None,
        inferred_at=None,
        replicates=None,
        usable=None,
        loadings=None,
        source=None,
        correction=None,
    ),
    "baseline_table": kind("title notes table groups"),
    "result": kind(CURVE_FIELDS, order=None),
    "tests": kind("title notes table details", effect="Log hazard ratio", smooths=None),
    "pseudo_values": kind("title notes table"),
    "basis": kind("centre mix to_coefficients kept null scale"),
    "solution": kind(
        "beta loglik score information penalty free null infinite converged",
        log_frailty=None,
        extras={},
    ),
    "steps": kind("breaks digits", earliest=0.0),
    "follow_up": kind("labels begin end"),
    "coverage": kind("begin end longest gap_stratum gaps"),
    "study": kind("graph groups settings independent tolerance typical"),
    "hazard_record": kind(
        "context pairs name fits", has_analytic_errors=True, refits=None, shifts=None
    ),
}


def with_hazard_record(fields: Fields, objects: Objects) -> Fields:
    """In version 1, what a hazard model predicts from stood among its own fields."""
    old, rest = taken_apart(fields, "study pairs name fitted refitted caveats")
    record = {
        "context": old["study"],
        "pairs": old["pairs"],
        "name": old["name"],
        "fits": old["fitted"],
        "has_analytic_errors": old["caveats"] is not None,
        "refits": old["refitted"],
    }
    return rest | {"hazards": objects.add("hazard_record", record)}


UPGRADES: dict[int, dict[str, Upgrade]] = {}
