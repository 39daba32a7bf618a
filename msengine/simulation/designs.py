"""Two illness-death designs with a known truth: a registry, and that of Azarang et al. (2017)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msengine.data.histories import Histories
from msengine.data.scales import MOST_ROWS
from msengine.data.wording import check_count, check_number
from msengine.inference.bootstrap import stream_key
from msengine.results.uncertainty import checked_seed
from msengine.simulation.constant_rates import simulate_stays
from msengine_kernels.compiling import Floats
from msengine_kernels.constant_rate_lives import Rates

STATES = ("healthy", "ill", "dead")
TRANSITIONS = ("healthy->ill", "healthy->dead", "ill->dead")


@dataclass(frozen=True, eq=False)
class IllnessDeath:
    """Each of TRANSITIONS has the rate (level + slope u) exp(effects'(x - centre)).

    u is the time of entry to the state that is left.
    """

    centre: dict[str, float]
    level: tuple[float, float, float]
    slope: tuple[float, float, float]
    effects: list[list[float]]

    @property
    def rates(self) -> Rates:
        return Rates(
            first_exit=np.array([0, 2, 3, 3], np.int32),
            target=np.array([1, 2, 2], np.int32),
            level=np.array(self.level),
            slope=np.array(self.slope),
            effects=np.array(self.effects),
        )

    def centred(self, covariates: pd.DataFrame) -> Floats:
        return np.column_stack([covariates[name] - float(at) for name, at in self.centre.items()])


REGISTRY = IllnessDeath(
    centre={"age": 60, "bmi": 27, "sex": 0, "smoker": 0},
    level=(0.10, 0.04, 0.15),
    slope=(0.0, 0.0, 0.015),
    effects=[[0.03, 0.03, 0.2, 0.0], [0.06, 0.0, 0.0, 0.4], [0.04, 0.0, 0.0, 0.3]],
)
AZARANG = IllnessDeath(
    centre={"x": 0},
    level=(1.0, 0.1, 0.0),
    slope=(0.0, 0.0, 0.7),
    effects=[[np.log(1.5)], [0.0], [np.log(0.3 / 0.7)]],
)


def _histories(
    design: IllnessDeath, covariates: pd.DataFrame, censoring: Floats, seed: int
) -> Histories:
    stays = simulate_stays(design.rates, design.centred(covariates), censoring, stream_key(seed))
    assert stays is not None
    frame = covariates.take(stays.life).reset_index(drop=True)
    frame["id"] = stays.life + 1
    frame["start"] = stays.start
    frame["stop"] = stays.stop
    frame["from"] = pd.Categorical.from_codes(stays.origin, STATES)
    frame["to"] = pd.Categorical.from_codes(stays.target, STATES)
    return Histories(frame, transitions=TRANSITIONS, time_tolerance=0)


def _checked_size(n: int) -> int:
    if check_count("n", n, 1) > MOST_ROWS // 2:
        raise ValueError(f"That is {n:,} subjects, and the limit is {MOST_ROWS // 2:,}.")
    return int(n)


def simulate_registry(n: int = 100_000, *, seed: int | None = None) -> Histories:
    """Simulate a non-Markov illness-death registry, in years, with age, bmi, sex and smoker.

    Censoring is uniform on (0, 25). The manual gives the rates.

    Returns
    -------
    Histories
        On the states healthy, ill and dead, with the covariates age, bmi, sex and smoker.
    """
    n = _checked_size(n)
    seed = checked_seed(seed)
    generator = np.random.default_rng(seed)
    covariates = pd.DataFrame(
        {
            "age": generator.normal(60, 10, n),
            "bmi": generator.normal(27, 4, n),
            "sex": generator.binomial(1, 0.5, n),
            "smoker": generator.binomial(1, 0.3, n),
        }
    )
    return _histories(REGISTRY, covariates, 25 * (1 - generator.random(n)), seed)


def simulate_azarang(n: int = 500, *, censoring: float = 11, seed: int | None = None) -> Histories:
    """Simulate the design of Azarang, Scheike and de Uña-Álvarez (2017), section 3.

    The covariate is `x`, 0 or 1. Censoring is uniform on (0, `censoring`): 64 censors 15% of the
    subjects, and 11 censors 46%.

    Returns
    -------
    Histories
        On the states healthy, ill and dead, with the covariate x.
    """
    n = _checked_size(n)
    seed = checked_seed(seed)
    check_number("censoring", censoring, positive=True)
    generator = np.random.default_rng(seed)
    covariates = pd.DataFrame({"x": generator.binomial(1, 0.5, n)})
    return _histories(AZARANG, covariates, censoring * (1 - generator.random(n)), seed)
