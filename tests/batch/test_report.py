"""What the report says, and what it leaves folded."""

from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from commands import planned, run
from helpers import quietly
from msengine.batch.jobs import output_of
from msengine.batch.report_groups import taken_together
from msengine.batch.steps import Step
from msengine.data.numerals import with_limits

KEYS = ("sex", "s", "from", "to", "time")
INPUT = 'version = 2\n[input]\npath = "registry.parquet"\n'


class Text(HTMLParser):
    """The pieces of text of a page: those that show at once, and all."""

    def __init__(self, file):
        super().__init__()
        self.shown = []
        self.everything = []
        self.folds = 0
        self.feed(file.read_text(encoding="utf-8").partition("</head>")[2])

    def handle_starttag(self, tag, attrs):
        self.folds += tag == "details"

    def handle_endtag(self, tag):
        self.folds -= tag == "details"

    def handle_data(self, data):
        self.everything.append(data)
        if not self.folds:
            self.shown.append(data)


@pytest.fixture(autouse=True)
def without_plots_of_jobs(monkeypatch):
    monkeypatch.setattr("msengine.batch.jobs._picture", lambda _: None)  # They take the most time.


def report_of(folder, analyses, code=0, **options):
    run("run", planned(folder, INPUT + analyses, **options), code=code)
    return Text(folder / "plan-results" / "report.html")


def digest_of(function, h, **arguments):
    step = Step("it", function, arguments)
    return output_of(step, function(h, **arguments), [], False, h).digest


@pytest.fixture(scope="module")
def registry():
    return ms.simulate_registry(600, seed=1)


@pytest.mark.parametrize("function", [ms.state_occupation, ms.nelson_aalen, ms.mean_events])
def test_step_curves_are_read_at_round_times(registry, function):
    digest = digest_of(function, registry, by="sex")
    times = [float(heading) for heading in digest.short.headings[1:]]
    assert 2 <= len(times) <= 5
    assert all(time == round(time) for time in times)
    found = digest.rows.set_index([name for name in digest.rows if name in KEYS])
    with quietly():
        wanted = function(registry, by="sex", times=np.unique(digest.rows["time"]), extend=True)
    wanted = wanted.to_frame().set_index(found.index.names).loc[found.index]
    np.testing.assert_allclose(found["estimate"], wanted["estimate"], rtol=1e-12)
    np.testing.assert_allclose(found["se"].fillna(0), wanted["se"], rtol=1e-9)


def test_times_that_were_asked_for_are_kept_if_few_and_otherwise_the_round_ones(registry):
    def times_shown(times):
        return digest_of(ms.state_occupation, registry, times=times).short.headings[1:]

    assert times_shown([7, 1.25]) == ("1.25", "7")
    assert times_shown(np.linspace(0, 10, 41)) == ("2", "4", "6", "8", "10")
    assert times_shown(np.arange(10) + 0.3) == ("1.3", "3.3", "5.3", "7.3", "9.3")


def test_curves_with_times_of_their_own_are_given_near_round_ones(registry):
    short = digest_of(ms.smoothed_hazards, registry).short
    assert sum(row.kind == "section" for row in short.rows) == 3
    assert all(row.cells[1] for row in short.rows if row.kind == "indented")
    times = digest_of(ms.time_in_state, registry).short.headings[1:3]
    assert list(map(float, times)) == pytest.approx([5, 10], abs=0.1)


def test_a_model_opens_with_its_ratios_and_folds_the_rest(tmp_path):
    text = report_of(
        tmp_path,
        '[[analysis]]\nfunction = "cox"\nformula = "age + region"\n'
        '[[analysis.then]]\nfunction = "predict"\ntimes = [5]\nfrom_state = "healthy"\n'
        'newdata = [{age = 50, region = "north"}, {age = 70, region = "north"}]\n',
    )
    ratios = ms.cox(ms.read(tmp_path / "registry.parquet"), "age + region").hazard_ratios()
    for row in ratios.itertuples():
        assert with_limits(row.estimate, row.lower, row.upper) in text.shown
    shown = " ".join(text.shown)
    for words in ("Hazard ratio (95% CI)", "region: south against north", "age = 70"):
        assert words in shown
    assert "profile" not in shown
    for words in ("P value", "Its SHA-256", "formula"):
        assert words in text.everything
        assert words not in text.shown


def test_bands_are_named_by_both_ends(tmp_path):
    text = '[[prepare]]\nfunction = "add_scale"\nname = "years"\nat_entry = "age"\n'
    for function in ('"person_time"', '"poisson"\nformula = "sex"'):
        text += f"[[analysis]]\nfunction = {function}\nbreaks = {{years = [50, 70]}}\n"
    text += '[[analysis]]\nfunction = "occurrence_exposure"\nbreaks = [2, 5]\n'
    inside = report_of(tmp_path, "[export]\nminimum = 5\n" + text)
    assert {"50 to 70", "2 to 5"} < set(inside.shown)
    exported = Text(tmp_path / "plan-results" / "export" / "report.html")
    for report in (inside, exported):
        assert "50 to 70" in report.everything
        assert "-inf" not in " ".join(report.everything)
    assert not {"Data", "Settings", "The plan"} & set(exported.everything)


def test_groups_stand_side_by_side_at_a_time_that_they_share(tmp_path):
    text = report_of(
        tmp_path, '[[analysis]]\nfunction = "nelson_aalen"\nby = "region"\n', regions=list("abcd")
    )
    (caption,) = [each for each in text.shown if each.startswith("Cumulative hazard (95% CI)")]
    time = float(caption.rpartition("Time = ")[2])
    h = ms.read(tmp_path / "registry.parquet")
    wanted = ms.nelson_aalen(h, by="region", times=[time], extend=True).to_frame()
    cells = [each.partition(" ")[0] for each in text.shown if " to " in each and "(" in each]
    shown = pd.to_numeric(pd.Series(cells), errors="coerce").dropna()
    by_curve = wanted["estimate"].to_numpy().reshape(4, 3).T.ravel()
    np.testing.assert_allclose(shown, by_curve, atol=0.005)


def test_warnings_and_failures_show_at_once(tmp_path):
    text = report_of(
        tmp_path,
        '[[analysis]]\nfunction = "state_occupation"\nby = "region"\ntimes = [5, 99]\n'
        '[[analysis]]\nfunction = "logrank"\nby = "sex"\ngroups = "region"\n',
        code=3,
        regions=list("abcd"),
        change=lambda frame: frame.assign(sex=frame["sex"].where(frame["region"] != "c", 0)),
    )
    (warning,) = [each for each in text.shown if "past the end of follow-up" in each]
    assert warning.endswith("Likewise in 3 other groups.")
    assert any(each.startswith("region = c: logrank:") for each in text.shown)
    assert "P value" in text.shown


def test_messages_that_differ_in_more_than_numbers_are_all_told():
    messages = [("a", "Ends at 1.5."), ("b", "No events."), ("c", "Ends at 1,200.")]
    assert taken_together(messages) == [
        "a: Ends at 1.5. Likewise in 1 other group.",
        "b: No events.",
    ]
    assert taken_together([("", "From 1."), ("", "From 2.")]) == ["From 1.", "From 2."]
