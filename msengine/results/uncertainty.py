"""How the errors, limits and bands of a result are to be made."""

import secrets
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from msengine.data.wording import check_choice, check_count
from msengine.storage.classes import stored

_VARIANCES = {
    "jackknife": "infinitesimal jackknife",
    "greenwood": "Greenwood",
    "aalen": "Aalen",
    "poisson": "Poisson",
    "fixed_weights": "sandwich, censoring weights taken as known",
    "asymptotic": "sandwich with the expected Jacobian, allowing for estimated weights",
    "sandwich": "sandwich",
    "simulation": "Monte Carlo",
    "model": "inverse information",
    "robust": "robust sandwich",
}


@stored("bootstrap")
@dataclass(frozen=True)
class Bootstrap:
    """How to bootstrap. Every estimator takes one as `bootstrap=`.

    Parameters
    ----------
    n_resamples : int
        The number of replicates.
    seed : int, optional
        One seed gives one result, for any thread count and row order. Without it a seed is drawn
        and kept in this attribute.
    kind : {"resample", "multiplier"}
        Draw subjects, or clusters, with replacement and redo the whole estimate; or add up their
        influence values with random signs, which needs no refit.
    interval : {"normal", "percentile"}
        Pointwise limits as estimate ± z se, or as quantiles of the replicates.
    """

    n_resamples: int = 1000
    _: KW_ONLY
    seed: int | None = None
    kind: Literal["resample", "multiplier"] = "resample"
    interval: Literal["normal", "percentile"] = "normal"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_resamples", check_count("n_resamples", self.n_resamples, 2))
        object.__setattr__(self, "seed", checked_seed(self.seed))
        check_choice("kind", self.kind, ("resample", "multiplier"))
        check_choice("interval", self.interval, ("normal", "percentile"))

    _check = __post_init__


def checked_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else check_count("seed", seed, 0)


@dataclass(frozen=True)
class Uncertainty:
    """The options of a call that say which errors it gives. A result keeps them."""

    variance: str | None
    bootstrap: Bootstrap | None
    confidence_level: float

    @property
    def analytic(self) -> bool:
        return self.variance is not None and self.bootstrap is None

    @property
    def wanted(self) -> bool:
        return self.variance is not None or self.bootstrap is not None

    @property
    def columns(self) -> list[str]:
        if self.bootstrap is not None:
            return ["se", "lower", "upper", "band_lower", "band_upper"]
        return ["se", "lower", "upper"] if self.wanted else []

    def describe(self) -> list[str]:
        level = f"{100 * self.confidence_level:g}%"
        boot = self.bootstrap
        if boot is not None:
            return [
                f"Bootstrap: {boot.n_resamples:,} replicates ({boot.kind}, seed {boot.seed}); "
                f"{level} {boot.interval} limits and simultaneous bands."
            ]
        if self.variance is None:
            return []
        return [f"Standard errors: {_VARIANCES[self.variance]}; {level} limits."]
