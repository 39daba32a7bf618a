"""The cumulative incidence, 1 - exp(-H), from a subdistribution's cumulative hazard H."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from msengine.data.times import Times
from msengine.hazards.context import FitContext
from msengine.hazards.cox.linearisation import CoxLinearisation, UsedStratum
from msengine.hazards.cox.prediction import CoxPredictor
from msengine.hazards.fine_gray.first_entry import MODELLED
from msengine.hazards.profiles import Estimates, Hazards, Wanted
from msengine.hazards.tasks import Profiles, Task, cumulative_tasks
from msengine.inference.linearisation import Gradients, Variances
from msengine_kernels.compiling import Floats, Positions


class FineGrayLinearisation(CoxLinearisation):
    """Strata share their censoring curves, so one pass over the subjects serves them all."""

    def _used_strata(self, gradient: Floats) -> Iterator[UsedStratum]:
        ((baseline, jumps, _),) = self.fit.baselines
        yield UsedStratum(0, slice(0, baseline.times.size), gradient[jumps])


class FineGrayPredictor(CoxPredictor):
    def linearisation(self, group: int) -> CoxLinearisation:
        return FineGrayLinearisation(self.record.fits[group])


@dataclass(frozen=True, eq=False)
class _IncidenceGradients(Gradients[Floats]):
    of_hazards: Gradients[Floats]
    slopes: Floats  # (profiles, times)

    def of(self, curves: Positions, times: Positions) -> Floats:
        return self.of_hazards.of(curves, times) * self.slopes[curves, times]

    def along(self, shifts: Floats) -> Floats:
        return self.of_hazards.along(shifts) * self.slopes


def _variances(of_hazards: Variances, slopes: Floats, times: Positions) -> Floats:
    variances = of_hazards(times) if callable(of_hazards) else of_hazards[:, times]
    return variances * slopes[:, times] ** 2


def _incidence(hazards: Hazards, times: Floats, wanted: Wanted) -> Estimates:
    total, gradients, variance = hazards.cumulative(MODELLED, times, wanted)
    if gradients is None:
        return Estimates(-np.expm1(-total))
    slopes = np.exp(-total)
    return Estimates(
        -np.expm1(-total),
        _IncidenceGradients(gradients, slopes),
        None if variance is None else partial(_variances, variance, slopes),
    )


def beginning_of(context: FitContext) -> float:
    """The time from which the incidence counts."""
    return min(group.begin for group in context.groups)


def incidence_tasks(profiles: Profiles, times: Times) -> list[Task]:
    """One for each group, from where follow-up begins."""
    context = profiles.context
    s = beginning_of(context)
    move = {"s": s} | context.graph.labels(MODELLED)
    tasks = []
    for task in cumulative_tasks(profiles, [MODELLED], times):
        group = context.groups[task.group]
        followed = profiles.hazards[task.group].followed(MODELLED)
        late_start = followed.late_start_notes(s, task.grid.exact[-1]) if followed else []
        tasks.append(
            task._replace(
                labels=[group.labels | label | move for label in profiles.labels],
                compute=_incidence,
                ceiling=1.0,
                gap_notes=late_start + task.gap_notes,
            )
        )
    return tasks
