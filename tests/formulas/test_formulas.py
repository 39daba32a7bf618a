"""A formula is learned once, and is then a fixed function of one row."""

import io
import json
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import msengine as ms
from msengine.data.histories import sample_of
from msengine.formulas.design import build_design

TEN = pd.DataFrame(
    {
        "id": range(10),
        "from": "alive",
        "to": ["dead" if died else None for died in [1, 1, 0, 1, 1, 1, 0, 1, 1, 0]],
        "start": 0,
        "stop": range(1, 11),
        "age": [70, 52, 61, 78, 45, 66, 58, 49, 73, 55],
        "sex": [0, 1, 0, 1, 1, 0, 1, 0, 1, 0],
        "smoker": [True, True, False, False, True, False, True, False, False, True],
        "place": list("nnssnsensn"),
        "stage": pd.Categorical(list("lhmmlhlmhm"), categories=list("olmh"), ordered=True),
    }
)
AGE = TEN["age"].to_numpy(dtype=float)
SEX = TEN["sex"].to_numpy(dtype=bool)
SMOKER = TEN["smoker"].to_numpy()
LEARNING = [
    "I(age - age.mean())",
    "I(age > np.median(age))",
    "I(age / age.std())",
    "C(np.digitize(age, np.quantile(age, [0.3, 0.6])))",
    "scale(np.where(age > 70, 70, age))",
    "center(age):place",
    "bs(age, df=4)",
    "cr(age, df=3, constraints='center')",
    "poly(age, 2)",
    "C(age // 20) + I(stage >= 'm')",
]


def design_of(formula, frame=TEN, **options):
    return build_design(sample_of(ms.Histories(frame, **options)), formula)


def estimates(result):
    return result.to_frame()["estimate"].to_numpy()


def hazard(model, **profile):
    return estimates(model.cumulative_hazards(pd.DataFrame(profile), times=[5]))


def reloaded(model, folder):
    model.save(folder / "model")
    return ms.load(folder / "model")


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.int64, "Int64", np.float32, object])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(age^2 / 100)", AGE**2 / 100),
        ("I((age + 1)^2)", (AGE + 1) ** 2),
        ("I(-age^2)", -(AGE**2)),
        ("I(age**-2)", AGE**-2),
        ("I(age**15)", AGE**15),
        ("np.power(age, 15)", AGE**15),
        ("I(age.pow(15))", AGE**15),
        ("I(age**6):I(age**7)", AGE**13),
        ("I(age - 100)", AGE - 100),
        ("exp10(age / 50)", 10 ** (AGE / 50)),
        ("np.exp(age > 60)", np.exp(1.0 * (AGE > 60))),
        ("I((age > 50) + (age > 60))", 1.0 * (AGE > 50) + (AGE > 60)),
        ("I(age & 4 > 0)", AGE.astype(int) & 4 > 0),
    ],
)
def test_arithmetic_is_in_floats(formula, expected, kind):
    frame = TEN.assign(age=TEN["age"].astype(kind))
    design = design_of(formula, frame)
    assert_allclose(design.matrix[:, 1], expected, rtol=1e-14)
    assert_allclose(design.coding.apply(frame)[:, 1], expected, rtol=1e-14)


def test_a_caret_is_a_power_as_in_r():
    model = ms.cox(ms.Histories(TEN), "age + I(age^2)")
    assert_allclose(estimates(model), [-0.7234550739, 0.0059856152], rtol=1e-5)  # survival 3.8
    assert model.test("I(age^2)").to_frame().equals(model.test("I(age ** 2)").to_frame())


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("I(~smoker)", ~SMOKER),
        ("I(~sex)", ~SEX),
        ("I(smoker & sex)", SMOKER & SEX),
        ("I(smoker | (age > 60))", SMOKER | (AGE > 60)),
        ("I(age > 60 & smoker)", (AGE > 60) & SMOKER),
        ("I(age > 60 & sex == 1 | place == 'e')", (AGE > 60) & SEX | (TEN["place"] == "e")),
        ("I(smoker and not sex)", SMOKER & ~SEX),
        ("I((age > 60) ^ (sex == 1))", (AGE > 60) != SEX),
        ("I(50 < age <= 61)", (AGE > 50) & (AGE <= 61)),
        ("I(place in ['n', 'e'])", TEN["place"] != "s"),
        ("age.where(smoker, 0)", AGE * SMOKER),
        ("I(stage >= 'm')", TEN["stage"] != "l"),
        ("I(stage > 'o')", np.ones(10)),
        ("C(smoker, levels=[True, False])", ~SMOKER),
    ],
)
def test_conditions_and_ordered_levels_keep_their_operators(formula, expected):
    design = design_of(formula)
    assert_array_equal(design.matrix[:, 1], expected)
    untyped = TEN.assign(stage=TEN["stage"].astype(object), smoker=1.0 * SMOKER)
    assert_array_equal(design.coding.apply(untyped)[:, 1], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("ph.ecog", "Age (yrs.)", "it's", 'a "b"', "class", "µg", "a:b", "a~b", "x^2", "2020"),
        *("Intercept", "np", "C", "center", "current_time (days)", "a\\b", "{x}", "100%", "年齢"),
    ],
)
def test_any_name_of_a_column_works(name, tmp_path):
    odd = ms.Histories(TEN.rename(columns={"age": name}))
    for template in ("{} + sex", "center(np.log({})) + C(sex)"):
        plain = ms.cox(ms.Histories(TEN), template.format("age"))
        for quoted in (f"`{name}`", f"Q({name!r})"):
            model = reloaded(ms.cox(odd, template.format(quoted)), tmp_path)
            assert_array_equal(estimates(model), estimates(plain))
            assert_allclose(hazard(model, sex=[1], **{name: 80}), hazard(plain, age=[80], sex=1))


def test_a_name_with_dots_needs_no_quotes(tmp_path):
    h = ms.Histories(TEN.rename(columns={"age": "ph.ecog"}))
    for formula in ("ph.ecog", "I(ph.ecog - ph.ecog.mean())"):
        model = reloaded(ms.cox(h, formula), tmp_path)
        assert_allclose(estimates(model), [0.0159848], rtol=1e-5)  # survival 3.8
        assert_allclose(hazard(model, **{"ph.ecog": [80]}), [0.71299667], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("formula", LEARNING)
@given(rows=st.lists(st.integers(0, 9), min_size=1, max_size=12))
def test_a_row_is_coded_alike_in_any_company(formula, rows):
    design = design_of(formula)
    assert_allclose(design.coding.apply(TEN.iloc[rows]), design.matrix[rows], atol=1e-13)


@pytest.mark.parametrize("formula", LEARNING)
def test_frequencies_are_learned_from_as_repeated_rows(formula):
    copies = np.array([3, 1, 0, 2, 1, 5, 0, 1, 1, 4])
    repeated = TEN.loc[TEN.index.repeat(copies)].assign(id=range(copies.sum()))
    counted = design_of(formula, TEN.assign(n=copies), weights="n", weight_kind="frequency")
    expected = design_of(formula, repeated)
    assert counted.coding.names == expected.coding.names
    assert_allclose(counted.coding.apply(repeated), expected.matrix, atol=1e-12)


@pytest.mark.parametrize("formula", [*LEARNING[:3], "I(stage >= 'm')"])
def test_what_is_learned_is_saved(formula, tmp_path):
    model = ms.cox(ms.Histories(TEN), formula)
    profile = {"age": [75], "stage": "h"}
    assert_array_equal(hazard(reloaded(model, tmp_path), **profile), hazard(model, **profile))


def test_a_summary_keeps_no_values_of_subjects():
    learned = design_of("I(age - age[sex == 1].mean())").coding.learned
    assert learned == {"age[sex == 1].mean()": {"value": pytest.approx(AGE[SEX].mean())}}


@pytest.mark.parametrize(
    "formula",
    [
        *("age.rank()", "np.cumsum(age)", "lag(age)", "age.cummax()", "I(age.values[::-1])"),
        *("I(age.groupby(sex).transform('mean'))", "place.duplicated()", "np.sort(age)"),
    ],
)
def test_what_depends_on_other_rows_is_refused(formula):
    with pytest.raises(ValueError, match="depends on other rows"):
        design_of(formula)


@pytest.mark.parametrize(
    ("formula", "age", "message"),
    [
        ("C(age // 10)", 95, "is 9 in row 'new', but the model knows only 4, 5, 6 and 7"),
        ("C(Q('age'))", 95, "'age' is 95 in row 'new'"),
        ("C(age > 100):sex", 101, "is True in row 'new'"),
        ("np.where(age > 90, 'oldest', np.where(age > 60, 'old', 'young'))", 95, "'oldest'"),
        ("bs(age, df=3)", 95, "row 'new': 95 is outside the spline's range, 45 to 78"),
    ],
)
def test_a_value_that_the_fit_did_not_see_is_refused(formula, age, message):
    with pytest.raises(ValueError, match=message):
        design_of(formula).coding.apply(pd.DataFrame({"age": age, "sex": 1}, index=["new"]))


def test_a_missing_level_is_not_the_reference():
    coding = design_of("C(np.floor(np.log(age - 40)))").coding
    assert np.isnan(coding.apply(pd.DataFrame({"age": [30]}))).all()
    with pytest.raises(ValueError, match="is nan for subject 6"):
        design_of("C(place.map({'n': 1, 's': 2}))")
    with pytest.raises(ValueError, match="is 'e' in row 6"):
        design_of("C(place, levels=['s', 'n'])")


def test_knots_may_come_in_any_order():
    in_order = design_of("bs(age, knots=[55, 65])").matrix
    assert_array_equal(design_of("bs(age, knots=[65, 55])").matrix, in_order)


def test_new_data_may_hold_numbers_as_objects():
    coding = design_of("age").coding
    assert_array_equal(coding.apply(pd.DataFrame({"age": [Decimal("61.5")]})), [[1, 61.5]])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("factor(sex)", r"C\(x\)"),
        ("as.factor(sex)", r"C\(x\)"),
        ("age + strata(sex)", "strata="),
        ("ns(age, 3)", r"cr\(x, df=3, constraints='center'\)"),
        ("age - offset(log(age))", "term of its own"),
        ("sqrt(age)", r"np\.sqrt"),
        ("C(sex, age)", r"C\(a\):C\(b\)"),
        ("age + age^2", r"I\(age\*\*2\)"),
        ("I(sex ^ smoker)", "a != b"),
        ("I(~age)", "Write a comparison"),
        ("I(place > 'n')", "no order"),
        ("np.log(age, 2)", "takes 1 argument"),
        ("poly(sex, 2)", "distinct values"),
        ("Age (yrs.)", r"backquotes: `Age \(yrs\.\)`"),
        ("I(smoker == TRUE)", "Write True"),
        ("stop ~ age", "covariates alone"),
        ("bs(age, df=100000)", "100,000 columns"),
    ],
)
def test_errors_say_what_to_write(formula, advice):
    with pytest.raises(ValueError, match=advice):
        design_of(formula, TEN.assign(**{"Age (yrs.)": AGE}))


def test_the_levels_of_an_expression_are_counted_before_they_are_coded():
    with pytest.raises(ValueError, match=r"'C\(age \* 12\)' has 600 levels"):
        ms.cox(ms.simulate_registry(600, seed=1), "C(age * 12)")


@pytest.mark.parametrize(
    ("formula", "old", "new"),
    [
        ("I(age^2)", "I(age ** 2)", "I(age ^ 2)"),
        ("exp10(age / 50)", '["exp10(age / 50)", {"dict": []}]', ""),
    ],
)
def test_a_model_of_a_misread_formula_opens_but_does_not_predict(formula, old, new, tmp_path):
    model = ms.cox(ms.Histories(TEN), formula)
    model.save(tmp_path / "model")
    with zipfile.ZipFile(io.BytesIO((tmp_path / "model").read_bytes())) as source:
        members = {name: source.read(name) for name in source.namelist()}
    text = json.dumps(json.loads(members["contents.json"]))
    assert old in text
    with zipfile.ZipFile(tmp_path / "model", "w") as target:
        for name, content in (members | {"contents.json": text.replace(old, new)}).items():
            target.writestr(name, content)
    loaded = ms.load(tmp_path / "model")
    assert_array_equal(estimates(loaded), estimates(model))
    with pytest.raises(ValueError, match="Fit it again"):
        hazard(loaded, age=[60])


@pytest.mark.parametrize("formula", [*LEARNING, "place"])
def test_nothing_is_learned_from_a_subject_of_weight_0(formula):
    weighted = design_of(formula, TEN.assign(w=1.0 * (TEN["place"] != "e")), weights="w")
    rest = TEN[TEN["place"] != "e"]
    assert_allclose(weighted.coding.apply(rest), design_of(formula, rest).matrix, atol=1e-12)


def test_titles_and_notes_count_frequencies():
    frame = TEN.assign(n=3, age=TEN["age"].mask(TEN["id"] == 2))
    h = ms.Histories(frame, weights="n", weight_kind="frequency")
    with pytest.warns(ms.DataWarning, match="Left out 3 subjects"):
        assert "27 subjects" in repr(ms.cox(h, "age", missing="drop"))


def test_a_design_that_is_made_in_pieces_is_the_same(monkeypatch):
    frame = ms.simulate_registry(100, seed=1).to_frame()
    sample = sample_of(
        ms.Histories(frame.assign(place=(frame["id"] // 40).astype(str), late=frame["id"] > 90))
    )
    formula = (
        "bs(age, df=4) * sex + poly(bmi, 2) + cr(bmi, df=3) + C(late, contr.sum):place + scale(age)"
    )
    whole = build_design(sample, formula)
    monkeypatch.setattr("msengine.formulas.coding._PIECE_VALUES", 500)
    in_pieces = build_design(sample, formula)
    assert in_pieces.coding.names == whole.coding.names
    assert np.array_equal(in_pieces.matrix, whole.matrix)
