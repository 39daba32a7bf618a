"""The report as Chromium lays it out, from a local file. MSENGINE_BROWSER can name the program."""

import os
import re
import shutil

import pytest

from commands import planned, run

NAMES = (os.environ.get("MSENGINE_BROWSER"), "chromium", "chromium-browser", "google-chrome")
BROWSER = next(filter(None, map(shutil.which, filter(None, NAMES))), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(BROWSER is None, reason="There is no Chromium."),
    pytest.mark.xdist_group("browser"),
]
playwright = pytest.importorskip("playwright.sync_api")

PLAN = f"""
title = "A title with a long word, {"x" * 90}"
[input]
path = "registry.parquet"

[[analysis]]
function = "transition_probabilities"

[[analysis]]
function = "cox"
formula = "age + sex + bmi"
[[analysis.then]]
function = "predict"
newdata = [{{age = 50, sex = 1, bmi = 25}}, {{age = 70, sex = 1, bmi = 25}}]
times = [2, 5, 10]

[[analysis]]
function = "person_time"
breaks = "1:12:12"

[[analysis]]
name = "hazards"
function = "nelson_aalen"
by = "region"
times = [5, 99]
"""
GROUPS = 40
UNFOLD = "document.querySelectorAll('details').forEach(fold => fold.open = true)"
HEIGHT = "document.documentElement.scrollHeight"
OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A copy, alone in its folder."""
    from msengine.batch import jobs

    folder = tmp_path_factory.mktemp("run")
    plan = planned(folder, PLAN, n=4000, regions=[f"region {k}" for k in range(GROUPS)])
    pictures = {}
    draw = jobs._picture

    def first_of_its_kind(result):
        """To draw each group would take most of the time."""
        if (kind := result._title.partition(";")[0]) not in pictures:
            pictures[kind] = draw(result)
        return pictures[kind]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jobs, "_picture", first_of_its_kind)
        run("run", plan)
    alone = tmp_path_factory.mktemp("alone") / "report.html"
    return shutil.copyfile(folder / "plan-results" / "report.html", alone)


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield (chromium := driver.chromium.launch(executable_path=BROWSER))
        chromium.close()


@pytest.fixture
def page(browser, report):
    context = browser.new_context(viewport={"width": 1280, "height": 800}, offline=True)
    page = context.new_page()
    page.goto(report.as_uri())
    yield page
    context.close()


def test_it_is_short_even_with_many_groups(page):
    assert page.evaluate(HEIGHT) < 6000
    assert page.locator("section:has(#analysis-3)").bounding_box()["height"] < 1200
    assert page.locator("nav").bounding_box()["y"] < 300
    rows = page.locator("table:visible").evaluate_all("all => all.map(table => table.rows.length)")
    assert len(rows) >= 4
    assert max(rows) <= 17
    assert page.locator(".warning:visible", has_text="past the end of follow-up").count() == 1


def test_folds_open_and_the_contents_lead_to_the_analyses(page):
    assert page.locator("details[open]").count() == 0
    page.get_by_role("link", name="hazards", exact=True).click()
    section = page.locator("section:has(#analysis-3)")
    assert 0 <= section.locator("h2").bounding_box()["y"] + 1 < 800
    assert section.locator("table:visible").count() == 0
    section.get_by_text(f"Each of the {GROUPS} groups").click()
    section.locator("summary", has_text="region = region 17").click()
    assert section.locator("table:visible").count() == 1
    assert section.locator("img:visible").count() == 2


@pytest.mark.parametrize("width", [360, 768, 1280])
def test_nothing_overflows_the_window(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate(OVERFLOW) == 0
    page.evaluate(UNFOLD)
    assert page.evaluate(OVERFLOW) == 0


def test_images_are_drawn_in_proportion_and_described(page):
    assert page.locator("img:visible").count() >= 5
    page.evaluate(UNFOLD)
    images = page.locator("img").evaluate_all(
        "all => all.map(i => [i.alt, i.naturalWidth, i.naturalHeight, i.width, i.height])"
    )
    assert len(images) > GROUPS
    for text, own_width, own_height, width, height in images:
        assert text
        assert 250 < width <= own_width
        assert height / width == pytest.approx(own_height / own_width, rel=0.01)


def test_it_asks_for_nothing_but_itself(page, report):
    requests = []
    complaints = []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))  # as of a blocked request
    page.reload()
    page.evaluate(UNFOLD)
    page.wait_for_load_state("networkidle")
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    assert complaints == []
    assert page.locator("script").count() == 0


def test_it_prints_on_a_few_pages_and_nothing_is_cut_off(page):
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4"))) <= 8
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 680, "height": 800})  # A4, less its margins
    page.evaluate(UNFOLD)
    assert page.evaluate(OVERFLOW) == 0
