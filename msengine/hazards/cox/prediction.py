"""What predictions need to know of a Cox model in particular."""

from msengine.data.new_data import NewData
from msengine.hazards.cox.fitted import FittedCox
from msengine.hazards.cox.hazards import CoxHazards
from msengine.hazards.cox.linearisation import CoxLinearisation
from msengine.hazards.prediction import Predictor
from msengine_kernels.compiling import Floats

_FRAILTY_ERRORS = "Predictions with a frailty get their errors from the bootstrap alone."
_OLD_ROBUST_ERRORS = (
    "This model was saved by msengine 0.2.0, so only the coefficients' part of these errors is "
    "robust. Fit it again for errors that allow for weights and clusters throughout."
)


class CoxPredictor(Predictor[FittedCox]):
    """Predicts from Breslow baselines and proportional hazards."""

    def hazards(self, group: int, fit: FittedCox, newdata: NewData) -> CoxHazards:
        return CoxHazards(self.context.graph, fit, newdata)

    def linearisation(self, group: int) -> CoxLinearisation:
        return CoxLinearisation(self.record.fits[group])

    def parameters(self) -> int:
        return sum(fit.parameters for fit in self.record.fits)

    def jump_times(self) -> list[Floats]:
        return [placed.baseline.times for fit in self.record.fits for placed in fit.baselines]

    def error_notes(self) -> list[str]:
        if not self.record.has_analytic_errors:
            return [_FRAILTY_ERRORS]
        is_robust = self.context.settings.variance == "robust"
        if is_robust and self.record.fits[0].joint_covariance is None:
            return [_OLD_ROBUST_ERRORS]
        return []
