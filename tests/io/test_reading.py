import bz2
import gzip

import pandas as pd
import pytest

import msengine as ms

TEXT = """id,from,to,start,stop,place
007,none,ill,0,1.5,Århus
007,ill,dead,1.5,4,Århus
7,none,,0,2.25,Ribe
"""
SEMICOLONS = TEXT.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "registry.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ms.read(path, **options).to_frame()


def test_ids_keep_their_zeros_and_none_is_a_state(tmp_path):
    frame = read(tmp_path, TEXT)
    assert frame["id"].tolist() == ["007", "007", "7"]
    assert frame["from"].tolist() == ["none", "ill", "none"]
    assert frame["stop"].tolist() == [1.5, 4, 2.25]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.encode(), mtime=0),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", ", "),
        TEXT.replace(",,", ",NA,"),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("id,from", " ID ,From"),
        TEXT.replace("\n7", "\n\n,,,,,\n  \n7"),
        "Registry export, 2020\n\n" + TEXT,
        "Registry export,,,,,\n" + TEXT,
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        TEXT.encode("utf-16-be"),
        bz2.compress(TEXT.encode()),
        TEXT.replace(",,", ",NA,").replace(",", "   "),
        "# made, by, an, export, tool, in, 2020\n# id, from, to: see the codebook\n" + TEXT,
        "Registry,Denmark,2020,final,v2,all\n" + TEXT,
        TEXT.replace("\n007,n", '\n"1",007,n')
        .replace("\n007,i", '\n"2",007,i')
        .replace("\n7", '\n"3",7'),
        TEXT.replace(",4,", ",\uff14,"),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    found = read(tmp_path, content).drop(columns="unnamed_0", errors="ignore")  # R's row names
    pd.testing.assert_frame_equal(found, read(tmp_path, TEXT))


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (TEXT.encode("cp1252"), "Line 2 .* encoding=", {"encoding": "cp1252"}),
        (
            SEMICOLONS.replace("1,5", "1,500").replace("2,25", "2,250"),
            "decimals or thousands",
            {"decimal": ","},
        ),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(tmp_path, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    pd.testing.assert_frame_equal(read(tmp_path, content, **options), read(tmp_path, TEXT))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        (TEXT.splitlines()[0], "no rows"),
        (TEXT + "Total,3\n", "one field for each column"),
        (TEXT.replace("place", "stop"), "More than one column"),
        (TEXT.replace("2.25", "2.2.5"), r"Subject '7' has 'stop' = '2.2.5' \(row 3\)"),
        (TEXT + "Total,,,,7.75,\n", "footer=1"),
        (TEXT.replace("007", "1.23457E+11"), "a spreadsheet has rounded them"),
        (b"PK\x03\x04", "workbook"),
        (b"PAR1 broken", "cannot be read as Parquet"),
    ],
)
def test_a_broken_file_says_what_is_wrong(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_parquet_with_the_id_as_its_index(tmp_path):
    frame = read(tmp_path, TEXT)
    frame.set_index("id").to_parquet(tmp_path / "registry.parquet")
    pd.testing.assert_frame_equal(ms.read(tmp_path / "registry.parquet").to_frame(), frame)


@pytest.mark.parametrize(
    ("written", "options", "value"),
    [
        ("1.400,5", {}, 1400.5),
        ("1 400,5", {}, 1400.5),
        ("1'400", {}, 1400),
        ("1.400", {"decimal": ","}, 1400),
        ("1,400", {}, 1.4),  # The other columns show decimal commas.
    ],
)
def test_marks_in_numbers(tmp_path, written, options, value):
    text = f"id;from;to;start;stop;x\n1;a;b;0;1,5;{written}\n2;a;;0;2;7\n3;a;;0;2;-\n"
    assert read(tmp_path, text, **options)["x"].fillna(0).tolist() == [value, 7, 0]


def test_whole_days_with_points_for_thousands_are_not_taken_for_decimals(tmp_path):
    text = "id;from;to;start;stop\n1;a;b;0;1.400\n2;a;;0;987\n"
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",")["stop"].tolist() == [1400, 987]


def test_a_footer_and_further_gaps(tmp_path):
    text = TEXT.replace("Ribe", "999").replace("\n7", "\n999") + "\nSource: a registry\n\n"
    frame = read(tmp_path, text, footer=1, missing_values=["999"])
    assert frame["id"].tolist() == ["007", "007", "999"]
    assert frame["place"].isna().tolist() == [False, False, True]


def test_labels_that_differ_in_case_name_the_option_that_joins_them(tmp_path):
    text = TEXT.replace("007,ill", "007,Ill")
    with pytest.raises(ValueError, match=r"relabel={'ill': 'Ill'}"):
        read(tmp_path, text)
    pd.testing.assert_frame_equal(
        read(tmp_path, text, relabel={"Ill": "ill"}), read(tmp_path, TEXT)
    )
    with pytest.warns(ms.DataWarning, match="'Århus' and 'århus'"):
        read(tmp_path, TEXT.replace("Ribe", "århus"))


def test_a_word_for_no_transition_is_not_silently_a_state(tmp_path):
    with pytest.warns(ms.DataWarning, match="censored='None'"):
        read(tmp_path, TEXT.replace("none", "well").replace(",,", ",None,"))


def test_covariates_are_found_in_any_letter_case(tmp_path):
    h = ms.simulate_registry(300, seed=1)
    h.to_frame().rename(columns=str.upper).to_csv(tmp_path / "loud.csv", index=False)
    loud = ms.read(tmp_path / "loud.csv")
    for estimate in (
        lambda h: ms.cox(h.subset("bmi > 20"), "age + C(sex)", by="smoker"),
        lambda h: ms.direct_regression(h, "age", transition="healthy->dead", times=[5], by="sex"),
        lambda h: ms.poisson(h.add_scale("years", at_entry="age"), "years + sex"),
    ):
        pd.testing.assert_frame_equal(estimate(loud).to_frame(), estimate(h).to_frame())
