"""How the follow-up of a sample ended, and the hazard of censoring that its weights assume."""

from dataclasses import dataclass

import numpy as np

from msengine_kernels.compiling import Bools, Floats, Positions


@dataclass(frozen=True, eq=False)
class FollowUpEnds:
    """Arrays have one entry for each subject of a regression."""

    end: Floats  # when the outcome settles or the subject is last seen
    settled: Bools
    censored: Bools  # at a time that affects an estimate
    strata: list[slice]  # each with a baseline hazard of censoring
    # Sorts each stratum by `end`, with the settled first in a tie. None if that is their order.
    order: Positions | None = None
    modelled: Floats | None = None  # (subjects, columns), the design of a Cox model for censoring
    relative_risk: Floats | None = None  # of censoring, under that model

    def baseline_hazard(self, weight: Floats, stratum: slice) -> Floats:
        """Breslow's cumulative hazard of censoring, at the end of each member's follow-up."""
        members = stratum if self.order is None else self.order[stratum]
        end = self.end[members]
        settled = self.settled[members]
        weight = weight[members]
        risk = weight if self.relative_risk is None else weight * self.relative_risk[members]
        censored = weight * self.censored[members]
        at_risk = np.cumsum(risk[::-1])[::-1]
        # Whoever settles at u is not at risk of censoring at u, and so not tied with the censored.
        tied = (end[1:] == end[:-1]) & (settled[1:] == settled[:-1])
        if tied.any():
            firsts = np.flatnonzero(np.append(True, ~tied))
            steps = np.add.reduceat(censored, firsts) / at_risk[firsts]
            hazard = np.repeat(np.cumsum(steps), np.diff(firsts, append=end.size))
        else:
            hazard = np.cumsum(censored / at_risk)
        if self.order is None:
            return hazard
        unsorted = np.empty_like(hazard)
        unsorted[self.order[stratum] - stratum.start] = hazard
        return unsorted
