"""What the coefficients of a regression over time are, by its link."""

from msengine.direct.record import RegressionRecord
from msengine.direct.solver import LINKS

_OF_PROBABILITIES = {
    "logit": "Log odds ratio",
    "log": "Log risk ratio",
    "cloglog": "Log subdistribution hazard ratio",
    "identity": "Risk difference",
}
_OF_MEAN_TIMES = {"log": "Log ratio of mean times", "identity": "Difference in mean time"}


def effect_name(record: RegressionRecord) -> str:
    used = {path.coefficients.link for path in record.paths if path.coefficients is not None}
    link = next((name for name, code in LINKS.items() if code in used), None)
    if link is None:
        return record.quantity
    names = _OF_PROBABILITIES if record.predicts == "Probability" else _OF_MEAN_TIMES
    return names.get(link, f"Coefficient on the {link} scale")
