"""The validation command, and the tests that it showed to be wrong."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close
from validation.__main__ import main
from validation.findings import Finding
from validation.trials import summarise


def test_the_command_is_reproducible(tmp_path, capsys):
    for name in "ab":
        main(["gap_times", "--trials", "4", "--sizes", "200", "--out", str(tmp_path / name)])
    table = pd.read_csv(tmp_path / "a")
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    assert table["measure"].tolist() == ["limits"] * 4 + ["band"]
    assert (table["failed"] == 0).all()
    assert (table["rate"] >= 0.5).all()
    assert "gap_times, n = 200, 4 trials" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["gaps"])
    assert "no case starts with 'gaps'" in capsys.readouterr().err


def test_resamples_change_the_errors_but_not_the_samples(tmp_path):
    def table(*options):
        out = str(tmp_path / "table.csv")
        main(["cox_multiplier", "--trials", "3", "--sizes", "200", "--out", out, *options])
        return pd.read_csv(out)

    fewer, own, same = table("--resamples", "50"), table(), table("--resamples", "200")
    assert own.equals(same)
    assert own["bias"].equals(fewer["bias"])
    assert (own["mean_se"] != fewer["mean_se"]).all()


def test_failures_are_counted_and_misses_flagged():
    outcomes = [[Finding("limits", "a", k >= 15), Finding("size", "b", k < 5)] for k in range(100)]
    table = summarise([*outcomes, [Finding("limits", "a", np.nan)], "ValueError: no events"])
    assert table[["failed", "rate", "miss"]].to_numpy().tolist() == [
        [2, 0.85, True],
        [2, 0.05, False],
    ]
    close(table["mc_error"], [np.sqrt(0.95 * 0.05 / 100)] * 2, 1e-12)
    assert table["raised"][0] == "1 x ValueError: no events"


def cohort(seed, n=400):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(n), "from": "H", "to": "D", "start": 0})
    return frame.assign(stop=random.exponential(size=n), z=random.uniform(-1, 1, n))


@pytest.mark.parametrize("smoothing", [5.0, "aic", "mixed"])
def test_spline_p_values_match_a_simulated_null(smoothing):
    model = ms.cox(ms.Histories(cohort(1)), "z", splines={"z": ms.PSpline(smoothing=smoothing)})
    (fit,) = model._handle.joint_fits
    information = fit.solution.information
    roughness = fit.smooths[0].roughness
    scores = np.random.default_rng(0).multivariate_normal(np.zeros(12), information, 40_000)
    criteria, gains, walds = [], [], []
    for weight in np.exp(np.arange(-8, 14, 0.5)) if isinstance(smoothing, str) else [smoothing]:
        inverse = np.linalg.inv(information + weight * roughness)
        beta = scores @ inverse
        walds.append((beta * scores).sum(axis=1))
        gains.append(2 * walds[-1] - (beta @ information * beta).sum(axis=1))
        volume = -np.linalg.slogdet(inverse)[1] - 11 * np.log(weight)
        aic = gains[-1] - 2 * np.trace(inverse @ information)
        criteria.append(aic if smoothing == "aic" else walds[-1] - volume)
    gain, wald = (np.array(each)[np.argmax(criteria, 0), range(40_000)] for each in (gains, walds))
    line = np.arange(1, 13)
    curvature = gain - (scores @ line) ** 2 / (line @ information @ line)
    found = pd.concat([model.smoothing(), model.test("z").to_frame()])
    wanted = (np.array([curvature, wald, wald, gain]) >= found[["statistic"]].to_numpy()).mean(1)
    assert wanted.max() < 0.3  # Well clear of the straight line that a criterion often chooses.
    close(found["p_value"], wanted, 0.005)


@pytest.mark.parametrize(
    "options", [{}, {"variance": "robust"}, {"bootstrap": ms.Bootstrap(40, seed=1)}]
)
def test_hazard_ratios_allow_for_a_penalty_that_was_chosen(options):
    h = ms.Histories(cohort(3, 1500).eval("stop = stop * exp(0.4 * z ** 2)"))

    def fit(smoothing, **options):
        model = ms.cox(h, "z", splines={"z": ms.PSpline(smoothing=smoothing)}, **options)
        ratios = model.hazard_ratios("z", reference=0, values=[0.7], variance="sandwich")
        estimate, se = ratios.to_frame().loc[0, ["estimate", "se"]]
        weight, df = model.smoothing().loc[0, ["smoothing", "effective_df"]]
        return np.log(estimate), (se / estimate) ** 2, weight, model.summary()["loglik"][0] - df

    chosen, variance, weight, _ = fit("aic", **options)
    others, _, _, gains = np.transpose([fit(15 * np.exp(k)) for k in np.arange(-12.0, 15)])
    added = np.average((others - chosen) ** 2, weights=np.exp(gains - gains.max()))
    assert added > variance / 20
    # The library works on a quadratic model, where this test refits.
    close(variance - fit(weight, **options)[1], added, 0, rtol=0.05)


def test_a_robust_wald_test_of_a_spline_keeps_its_size_and_has_power():
    def p_value(frame):
        h = ms.Histories(frame.eval("family = id // 2"), cluster="family")
        model = ms.cox(h, "z", splines={"z": ms.PSpline(smoothing=5.0)})
        return model.test("z").to_frame()["p_value"][0]

    close(np.mean([p_value(cohort(seed)) for seed in range(30)]), 0.5, 3 / np.sqrt(12 * 30))
    assert p_value(cohort(1).eval("stop = stop * exp(2 * z ** 2)")) < 1e-6


def test_the_robust_test_of_proportionality_follows_its_definition():
    frame = cohort(2, 60).eval("family = id // 3").assign(w=np.tile([1.0, 4.0], 30))
    frame["stop"] = np.ceil(frame["stop"] * 5)
    model = ms.cox(ms.Histories(frame, cluster="family", weights="w"), "z", ties="breslow")
    t, z, w = (frame[name].to_numpy() for name in ("stop", "z", "w"))
    risk = w * np.exp(model.to_frame()["estimate"][0] * z)
    residuals, information = np.zeros((60, 2)), np.zeros(2)
    for u in np.unique(t):
        share, events = risk * (t >= u) / (risk @ (t >= u)), w * (t == u)
        centred = z - share @ z
        residuals += np.outer(centred * (events - share * events.sum()), [1, u])
        information += events.sum() * (share @ centred**2) * np.array([1, u])
    efficient = np.bincount(frame["family"], residuals @ [-information[1] / information[0], 1])
    wanted = efficient.sum() ** 2 / (efficient @ efficient)
    close(model.test_proportionality("identity").to_frame()["statistic"], [wanted] * 2, 1e-6)
