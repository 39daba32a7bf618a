"""Every kind of result has its place in a report, as it is and as it is exported."""

import io

import pytest
from every_result import FOLLOW, MAKE, exported, histories, made

import msengine as ms
from helpers import quietly
from msengine.batch.report_digest import digest_of
from msengine.batch.report_groups import GroupDigest, side_by_side
from msengine.batch.steps import Step
from msengine.results.report import Report
from msengine.storage.archive import dump


def digest(result):
    frame = result.to_frame() if isinstance(result, Report) else result
    return digest_of(Step("it", ms.person_time, {}), result, frame, histories())


# The predictions and tests of all models are laid out alike.
@pytest.mark.slow
@pytest.mark.parametrize("name", [*MAKE, *(n for n in FOLLOW if "." not in n or "cox" in n)])
def test_its_table_is_short_and_groups_can_be_compared(name, monkeypatch):
    monkeypatch.setattr("msengine.batch.report_markup.drawn", lambda *_: "")
    with quietly():
        digests = [digest(made(name)), digest(exported(name))]
    assert (digests[0].short is None) == (name == "pseudo_values")
    for each in digests:
        dump(each, io.BytesIO())
        if each.short is None:
            continue
        assert 0 < len(each.short.rows) <= 28
        assert len({row.cells for row in each.short.rows if row.kind == "plain"}) == sum(
            row.kind == "plain" for row in each.short.rows
        )
        groups = [
            GroupDigest(f"site = {k}", {"site": k}, each._replace(rows=shifted(each.rows, k)))
            for k in range(3)
        ]
        assert ("<table" in "".join(side_by_side(groups))) == (name != "baseline_table")


def shifted(rows, by):
    return rows.assign(estimate=rows["estimate"] * (1 + by / 100)) if "estimate" in rows else rows
