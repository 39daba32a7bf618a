"""What the coefficients of a regression over time are, by its link."""

from msengine.direct.record import RegressionRecord
from msengine.direct.solver import LINKS

_OF_PROBABILITIES = {
    "logit": "Log odds ratio",
    "log": "Log risk ratio",
    "cloglog": "Log subdistribution hazard ratio",
    "identity": "Risk difference",
}


def effect_name(record: RegressionRecord) -> str:
    used = {path.coefficients.link for path in record.paths if path.coefficients is not None}
    link = next((name for name, code in LINKS.items() if code in used), None)
    if link is None:
        return record.quantity
    mean = record.predicts.lower()
    of_means = {"log": f"Log ratio of {mean}s", "identity": f"Difference in {mean}"}
    names = _OF_PROBABILITIES if record.predicts == "Probability" else of_means
    return names.get(link, f"Coefficient on the {link} scale")
