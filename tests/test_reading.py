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
        gzip.compress(TEXT.encode()),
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
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), read(tmp_path, TEXT))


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
