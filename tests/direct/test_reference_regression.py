"""Direct and pseudo-value regression against values computed with R."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, matches, quietly
from real_data import colon, expected

TERMS = {"intercept": "Intercept", "rxLev": "rx[T.Lev]", "rxLev+5FU": "rx[T.Lev+5FU]"}
VARIANCES = {"jackknife": "se_ij", "asymptotic": "se_psi", "fixed_weights": "se_fixed"}
FITS = pd.concat([expected("colon_direct_logit"), expected("colon_direct_links")]).replace(
    {"term": TERMS}
)
FITS = dict(list(FITS.groupby(["equation", "link", "s", "from", "to"])))


@pytest.mark.parametrize("key", FITS, ids=lambda key: "-".join(map(str, key)))
def test_direct_regression(key):
    (equation, link, s, *transition), wanted = key, FITS[key]
    for kind, se in VARIANCES.items():
        fit = ms.direct_regression(
            colon(),
            "age + sex + rx",
            transition=tuple(transition),
            s=s,
            times=wanted["time"].unique(),
            link=link,
            equation=equation,
            variance=kind,
        )
        matches(fit, wanted, se=se)


def test_the_full_path_passes_through_the_same_values():
    wanted = FITS["least_squares", "logit", 0, "healthy", "ill"]
    with quietly():
        path = ms.direct_regression(colon(), "age + sex + rx", transition="healthy->ill").to_frame()
    held = pd.merge_asof(
        wanted.astype({"time": float}).sort_values("time"),
        path.sort_values("time"),
        on="time",
        by="term",
    )
    close(held["estimate_y"], held["estimate_x"], 1e-6)
    close(held["se"], held["se_ij"], 1e-6)


@pytest.mark.parametrize("kind", ["asymptotic", "fixed_weights"])
def test_intercept_only(kind):
    for (s, *transition), wanted in expected("colon_direct_intercept_only").groupby(
        ["s", "from", "to"]
    ):
        fit = ms.direct_regression(
            colon(), "1", transition=tuple(transition), s=s, times=wanted["time"], variance=kind
        )
        matches(fit.predict(pd.DataFrame(index=[0])), wanted, se=VARIANCES[kind])


def test_responses_and_weights():
    for (s, *transition, time), wanted in expected("colon_direct_weights").groupby(
        ["s", "from", "to", "time"]
    ):
        table = ms.direct_regression(
            colon(), "1", transition=tuple(transition), s=s, times=time
        ).weights(time)
        matches(table.rename(columns={"weight": "estimate"}), wanted, estimate="weight")
        known = wanted[wanted["weight"] > 0]
        close(table.set_index("id").loc[known["id"], "response"], known["response"])
        close(table["weight"].sum(), len(table), 1e-9)


def test_pseudo_regression():
    for (state, kind, link), wanted in expected("colon_pseudo_regression").groupby(
        ["state", "pseudo", "link"]
    ):
        fit = ms.pseudo_regression(
            colon(),
            "age + sex + rx",
            state=state,
            times=[730, 1825, 2555],
            link=link,
            kind={"ij": "infinitesimal"}.get(kind, kind),
        )
        for name in ("estimate", "se"):
            ours = np.append(column(fit, name, term="Intercept"), column(fit, name, time=730)[1:])
            close(ours, wanted[name], 1e-8)
