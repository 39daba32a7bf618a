"""Adjusted probabilities, as users see them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.wording import check_choice
from msengine.inference.analysis import Analysis
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.storage.classes import stored
from msengine_kernels.compiling import Codes, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SubjectWeights(NamedTuple):
    """Those of one comparison, from which a table is made when it is asked for."""

    labels: list[dict[str, Any]]  # of each arm
    arm: Codes
    ids: pd.Index  # of the whole sample
    subject: Codes
    propensity: Floats
    weight: Floats

    def to_frame(self) -> pd.DataFrame:
        order = np.argsort(self.subject)
        labels = pd.DataFrame(self.labels).take(self.arm[order])
        return labels.assign(
            id=self.ids.take(self.subject[order]).array,
            propensity=self.propensity[order],
            weight=self.weight[order],
        )


@stored("adjusted_probabilities", private=True)
class AdjustedProbabilities(Result):
    """Curves under each treatment. `ms.adjusted_probabilities` makes it; users do not."""

    _weights: Sequence[SubjectWeights] | None = None  # They are never saved.

    def __init__(
        self,
        analysis: Analysis,
        blocks: list[Curves],
        *,
        title: str,
        quantity: str,
        balance: pd.DataFrame,
        summary: pd.DataFrame,
        weights: Sequence[SubjectWeights],
    ) -> None:
        super().__init__(
            *analysis.describe(title), blocks, quantity=quantity, **analysis.provenance
        )
        self._balance = balance
        self._summary = summary
        self._weights = weights

    @labelled
    def balance(self) -> pd.DataFrame:
        """The standardised differences in each column of the treatment model.

        A difference is the mean under a level less that under the first level, over the two
        groups' pooled standard deviation before weighting. `plot(kind="balance")` draws them.

        Returns
        -------
        DataFrame
            The `by` columns, the treatment, s, from, term, and the differences before and after
            weighting.
        """
        return self._balance.copy()

    @labelled
    def summary(self) -> pd.DataFrame:
        """How many have each level, and how many equally weighted subjects they are worth.

        Returns
        -------
        DataFrame
            The `by` columns, the treatment, s, from, subjects and effective_size.
        """
        return self._summary.copy()

    def weights(self) -> pd.DataFrame:
        """Each subject's fitted chance of the level that it has, and its treatment weight.

        Sampling weights, frequencies and censoring weights multiply that weight.

        Returns
        -------
        DataFrame
            The `by` columns, the treatment, s, from, id, propensity and weight.
        """
        if self._weights is None:
            raise ValueError(
                "A saved result holds no subject's weights. Call weights() before saving, or "
                "estimate again."
            )
        return pd.concat([part.to_frame() for part in self._weights], ignore_index=True)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: Literal["curves", "stacked", "balance"] | None = None,
        at_risk: bool | Sequence[float] | None = None,
    ) -> "Axes":
        """Draw the curves with a panel for each state, stacked probabilities, or the balance.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.balance import draw_balance

        check_choice("kind", kind, ("curves", "stacked", "balance", None))
        if kind == "balance":
            return draw_balance(self._balance, self._naming, ax)
        return super().plot(ax, kind=kind, at_risk=at_risk)
