import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close, quietly
from msengine.formulas.sandbox import check_expression, check_formula
from msengine.storage import classes, schema
from msengine.storage.schema.kinds import renamed, taken_apart
from msengine.storage.upgrading import with_upgrades
from saved_examples import BOOT, MAKE, PROFILES, answers, numbers, registry

KEPT = Path(__file__).parents[1] / "saved"


def reloaded(result, folder):
    result.save(folder / "result.msengine")
    return ms.load(folder / "result.msengine")


@pytest.mark.parametrize("name", MAKE)
def test_a_loaded_result_gives_the_same_answers(tmp_path, name):
    with quietly():
        result = MAKE[name](registry())
    loaded = reloaded(reloaded(result, tmp_path), tmp_path)
    assert (type(loaded), repr(loaded), loaded.notes) == (type(result), repr(result), result.notes)
    for found, wanted in zip(answers(loaded), answers(result), strict=True):
        assert_frame_equal(found, wanted, rtol=1e-13)
    assert loaded.plot() is not None
    with zipfile.ZipFile(tmp_path / "result.msengine") as archive:
        assert (b"P00" in archive.read("contents.json")) == (name == "pseudo_values")


@pytest.mark.parametrize("version", range(1, schema.VERSION + 1))
def test_the_files_of_every_version_open_and_predict(version):
    files = sorted((KEPT / str(version)).glob("*.msengine"))
    assert len(files) >= 15
    for file in files:
        loaded = ms.load(file)
        wanted = np.load(file.with_suffix(".npy"))
        if version == 1 and isinstance(loaded, ms.RateModel):
            # Release 0.2.0 predicted on a coarse lattice, and its rates ignored the bootstrap.
            first, last = (
                own.select_dtypes("number").size for own in (loaded.to_frame(), loaded.summary())
            )
            with quietly():
                wanted[first:-last] = numbers(MAKE[file.stem](registry()))[first:-last]
        if version == 1 and isinstance(loaded, ms.RegressionFit | ms.AdditiveModel):
            # These had no summary.
            wanted = np.append(wanted, loaded.summary().select_dtypes("number"))
        close(numbers(loaded), wanted, atol=1e-9, rtol=1e-6)


def test_the_kept_files_hold_every_kind_of_object():
    seen = set()
    for file in (KEPT / str(schema.VERSION)).glob("*.msengine"):
        with zipfile.ZipFile(file) as archive:
            seen |= {own["type"] for own in json.loads(archive.read("contents.json"))["objects"]}
    assert seen == {tag for tag in schema.KINDS if not tag.startswith("plan_")}


@pytest.mark.parametrize("name", ["cox", "poisson"])
def test_a_loaded_model_simulates_the_same_lives(tmp_path, name):
    model = MAKE[name](registry())
    options = {"n": 200, "times": [5], "parameter_draws": 3, "seed": 1}
    counts = [
        ms.simulate_counts(m, PROFILES, **options) for m in (model, reloaded(model, tmp_path))
    ]
    assert_frame_equal(counts[0].to_frame(), counts[1].to_frame())


def test_loaded_replicates_serve_contrasts_and_tests(tmp_path):
    h = registry()
    fit = ms.direct_regression(
        h, "age", transition="healthy->dead", times=[4, 8], by="sex", bootstrap=BOOT
    )
    for use in (lambda own: own.test_effects(), lambda own: ms.contrast(own, reference={"sex": 0})):
        assert_frame_equal(use(reloaded(fit, tmp_path)).to_frame(), use(fit).to_frame())


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("cox", lambda model: model.residuals()),
        ("cox", lambda model: model.test()),
        ("cox", lambda model: model.markov_test()),
        ("direct", lambda fit: fit.standardize({"age": 60})),
        ("direct", lambda fit: fit.test_effects()),
        ("panel", lambda model: model.observed_expected()),
    ],
)
def test_what_needs_the_data_says_so(name, use):
    with pytest.raises(ValueError, match="needs the subjects' data"):
        use(ms.load(KEPT / "1" / f"{name}.msengine"))


def test_replicates_that_are_too_large_are_left_out_with_a_warning(tmp_path, monkeypatch):
    model = ms.cox(registry(), "age", bootstrap=ms.Bootstrap(BOOT.n_resamples, seed=1))
    with monkeypatch.context() as patch:
        patch.setattr("msengine.hazards.prediction.MOST_BYTES", 100)
        with pytest.warns(ms.EstimationWarning, match="too large to save"):
            loaded = reloaded(model, tmp_path)
    with pytest.warns(ms.EstimationWarning, match="without limits"):
        table = loaded.predict(PROFILES, times=[5]).to_frame()
    assert "se" not in table
    close(table["estimate"], model.predict(PROFILES, times=[5]).to_frame()["estimate"])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("cox", '"version": 1', '"version": 99', "version 99.*Upgrade"),
        ("cox", '"formula": "age + np.log(bmi)"', '"formula": "I(open(1))"', "not allowed"),
        ("cox", '"type": "graph"', '"type": "os.system"', "intact.*unknown type"),
        ("cox", '"float64"', '"object"', "damaged"),
        ("cox", '{"tuple": [1, 2]}', '{"tuple": [1, 7]}', "states that it lacks"),
        ("poisson", '"names": ["ns(years)[1]", ', '"names": [', "pieces do not fit"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, name, old, new, message):
    with zipfile.ZipFile(KEPT / "1" / f"{name}.msengine") as kept:
        text, block = kept.read("contents.json").decode(), kept.read("numbers.bin")
    assert old in text
    with zipfile.ZipFile(tmp_path / "changed", "w") as archive:
        archive.writestr("contents.json", text.replace(old, new))
        archive.writestr("numbers.bin", block)
    with pytest.raises(ValueError, match=message):
        ms.load(tmp_path / "changed")


def test_a_cut_or_flipped_file_is_refused(tmp_path):
    whole = (KEPT / "1" / "cox.msengine").read_bytes()
    for content in (b"", whole[:-100], whole[:-500] + bytes([whole[-500] ^ 1]) + whole[-499:]):
        (tmp_path / "broken").write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            ms.load(tmp_path / "broken")


def test_a_model_whose_formula_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="not allowed"):
        ms.cox(registry(), "np.arctan(age)").save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "formula",
    [
        "I(__import__('os'))",
        "{open('x')}",
        "np.load('x')",
        "I(age.to_csv('x'))",
        "I(age.__class__)",
        "I(np.log.__class__)",
        "I([x for x in age])",
        "I((lambda: 1)())",
        "I(f'{age}')",
        "I(age[0])",
        "C(age, contrasts=np)",
        "bs(age, df=3, _state=age)",
        "I(`a'` + open(1) + `'`)",
        "I(9**9**9)",
        "I('a' * 10000000000)",
        "poly(age, 100000)",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        "(a + b + c + d + e + f + g + h)**20",
    ],
)
def test_a_formula_from_a_file_is_only_arithmetic(formula):
    with pytest.raises(ValueError, match=r"not allowed|far over|cannot be read|not a valid"):
        check_formula(formula)


def test_ordinary_formulas_and_conditions_pass():
    formula = "(age + sex + bmi)**2 + bs(age, df=4):C(place, contr.treatment('north')) + log(`bmi`)"
    formula += " + I((age - 60)**2 / 100) + {np.maximum(age, 50)} + I(place.isin(['south'])) - 1"
    assert check_formula(formula) is check_expression("age > 60 and place in ['a', 'b']") is None


def test_sizes_past_the_limits_are_refused_with_the_size():
    frame = ms.simulate_registry(2000, seed=1).to_frame()
    h = ms.Histories(frame.assign(a=frame["id"] % 300, b=frame["id"] % 299))
    with pytest.raises(ValueError, match=r"89,103 columns or more.*GB"):
        ms.cox(h, "C(a):C(b)")
    with pytest.raises(ValueError, match=r"1,800,000,000 estimates.*GB"):
        ms.transition_probabilities(h, times=np.linspace(1, 2, 10**6), by="a")
    with pytest.raises(ValueError, match="301 states"):
        ms.simulate({(k, k + 1): 1.0 for k in range(300)}, n=1, horizon=1)


def rewritten(folder, name, change):
    """A copy of a kept file, after `change` has edited its list of objects."""
    with zipfile.ZipFile(KEPT / "1" / f"{name}.msengine") as kept:
        contents = json.loads(kept.read("contents.json"))
        block = kept.read("numbers.bin")
    change(contents["objects"])
    with zipfile.ZipFile(folder / "changed", "w") as archive:
        archive.writestr("contents.json", json.dumps(contents))
        archive.writestr("numbers.bin", block)
    return folder / "changed"


@pytest.mark.parametrize("name", ["occupation", "cox", "poisson", "panel"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda objects: objects[-1]["fields"].pop("title"), "lacks the field 'title'"),
        (lambda objects: objects[-1]["fields"].update(colour=1), "unknown field 'colour'"),
        (lambda objects: objects[-1].update(type="future"), "unknown type 'future'"),
        (lambda objects: objects[-1]["fields"].update(title={"ink": []}), "unknown type 'ink'"),
    ],
)
def test_a_file_that_does_not_fit_is_not_called_damaged(tmp_path, name, change, message):
    with pytest.raises(
        ValueError, match=f"intact, but does not fit.*{message}.*wrote it"
    ) as caught:
        ms.load(rewritten(tmp_path, name, change))
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


def test_a_field_with_a_default_may_be_absent(tmp_path):
    def forget(objects):
        for entry in objects:
            entry["fields"].pop("loadings", None)

    found = ms.load(rewritten(tmp_path, "occupation", forget))
    assert_frame_equal(found.to_frame(), ms.load(KEPT / "1" / "occupation.msengine").to_frame())


def test_a_class_can_gain_a_field_and_rename_another(monkeypatch):
    monkeypatch.setattr(classes, "BY_TAG", {})
    monkeypatch.setattr(classes, "BY_TYPE", {})

    @classes.stored("follow_up", attributes={"end": "last_exit"})
    @dataclass
    class Changed:
        labels: dict
        begin: float
        last_exit: float
        colour: str = "red"

    binding = classes.BY_TAG["follow_up"]
    fields = {"labels": {}, "begin": 0.0, "end": 9.0}
    assert binding.build(fields) == Changed({}, 0.0, 9.0, "red")
    assert binding.fields_of(binding.build(fields)) == fields


def test_an_upgrade_can_rename_fields_and_add_objects_and_leaves_its_input_alone():
    def nested(fields, objects):
        inner, rest = taken_apart(fields, "x")
        return rest | {"inner": objects.add("inner", inner)}

    entries = [
        {"type": "a", "fields": {"x": 1, "y": 2}},
        {"type": "b", "fields": {"old": {"tuple": [{"object": 0}, 3]}}},
    ]
    before = json.dumps(entries)
    assert with_upgrades(entries, {"a": nested, "b": renamed(old="new")}) == [
        {"type": "inner", "fields": {"x": 1}},
        {"type": "a", "fields": {"y": 2, "inner": {"object": 0}}},
        {"type": "b", "fields": {"new": {"tuple": [{"object": 1}, 3]}}},
    ]
    assert json.dumps(entries) == before


def test_every_type_of_the_schema_has_a_class():
    assert [classes.binding_of(tag).tag for tag in schema.KINDS] == list(schema.KINDS)
