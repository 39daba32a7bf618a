"""How the errors, limits and bands of a result are to be made."""

import secrets
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from msengine.data.wording import check_choice, check_count
from msengine.results.corrections import NO_CORRECTION, Correction
from msengine.storage.classes import stored

# For (a group's values..., from, to), the effective numbers of units and of subjects. Without `to`
# they are those at risk in a state, and without `from` as well, all.
UnitCounts = dict[tuple[Hashable, ...], tuple[float, float]]

MODEL_BASED = ("greenwood", "aalen", "poisson")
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
    interval : {"auto", "normal", "percentile"}
        By default, limits and bands allow for the bounds of the estimate, for few events and for
        few clusters. The others give pointwise limits as estimate ± z se, or as quantiles of the
        replicates, and bands as estimate ± c se. Those need large samples.
    """

    n_resamples: int = 1000
    _: KW_ONLY
    seed: int | None = None
    kind: Literal["resample", "multiplier"] = "resample"
    interval: Literal["auto", "normal", "percentile"] = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_resamples", check_count("n_resamples", self.n_resamples, 2))
        object.__setattr__(self, "seed", checked_seed(self.seed))
        check_choice("kind", self.kind, ("resample", "multiplier"))
        check_choice("interval", self.interval, ("auto", "normal", "percentile"))

    _check = __post_init__


def checked_seed(seed: int | None) -> int:
    return secrets.randbits(32) if seed is None else check_count("seed", seed, 0)


@dataclass(frozen=True)
class Uncertainty:
    """The options of a call that say which errors it gives. A result keeps them."""

    variance: str | None
    bootstrap: Bootstrap | None
    confidence_level: float
    # What `Analysis` found in the sample.
    by: tuple[str, ...] = field(default=(), kw_only=True, compare=False)
    unit_counts: UnitCounts | None = field(default=None, kw_only=True, compare=False)

    def correction(self, label: Mapping[str, Any], parameters: float | None = None) -> Correction:
        """For few clusters, in the group and starting state of an estimate with this label.

        With the number of its `parameters`, it is for a model of the label's transition, which
        rests on the units that have events.
        """
        if not self.unit_counts or not self.takes_corrections:
            return NO_CORRECTION
        group = tuple(label.get(name) for name in self.by)
        origin = label.get("from")
        target = None if parameters is None else label.get("to")
        for ends in ((origin, target), (origin, None), (None, None)):
            if counts := self.unit_counts.get((*group, *ends)):
                return Correction.of(*counts, parameters or 0)
        return NO_CORRECTION

    @property
    def takes_corrections(self) -> bool:
        """Errors from a model need none, and a plain kind of interval stays as it was asked for."""
        if self.bootstrap is not None:
            return self.bootstrap.interval == "auto"
        return self.variance not in (*MODEL_BASED, "model")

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
        corrected = ", corrected for the number of clusters" if self._is_clustered else ""
        if boot is not None:
            kind = "" if boot.interval == "auto" else f" {boot.interval}"
            return [
                f"Bootstrap: {boot.n_resamples:,} replicates ({boot.kind}, seed {boot.seed}); "
                f"{level}{kind} limits and simultaneous bands{corrected}."
            ]
        if self.variance is None:
            return []
        return [f"Standard errors: {_VARIANCES[self.variance]}; {level} limits{corrected}."]

    @property
    def _is_clustered(self) -> bool:
        groups = (key[:-2] for key in self.unit_counts or () if key[-2] is None)
        label = dict(zip(self.by, next(groups, ()), strict=False))
        return self.correction(label).is_needed
