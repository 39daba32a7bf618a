"""What is written to files and to the console, on systems that are less than ideal."""

import csv
import errno
import io
import json
import os
import struct
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import msengine as ms
from commands import SMALL_PLAN, planned, run
from msengine.batch.folder import file_stem, only_run_in
from msengine.batch.record import write_record
from msengine.cli.main import main
from msengine.io.atomic import atomic
from msengine.io.writing import as_text, write_csv

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, links and locks")


@pytest.fixture(scope="module")
def result():
    return ms.nelson_aalen(ms.simulate_registry(100, seed=1), times=[5])


def failing_with(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def mode(path):
    return path.stat().st_mode & 0o777


def dying_of(label, folder):
    rows = f"id,from,to,start,stop\n1,well,{label},0,1\n2,well,,0,2\n"
    (folder / "data.csv").write_text(rows, encoding="utf-8")
    return folder / "data.csv"


@given(
    st.lists(st.text('a\r\n",=é', min_size=1), min_size=1, max_size=4),
    st.sampled_from([object, "string", "category", "string[pyarrow]"]),
)
def test_any_label_stays_in_its_cell(labels, dtype):
    table = pd.DataFrame({labels[0]: pd.Series(labels, dtype=dtype), "x": 0.5, "y": None})
    text, binary = io.StringIO(newline=""), io.BytesIO()
    for stream in (text, binary):
        write_csv([table, table], stream, table.columns)
    assert binary.getvalue().decode() == text.getvalue()
    assert text.getvalue().endswith(",0.5,\n")
    header, *rows = csv.reader(io.StringIO(text.getvalue(), newline=""))
    assert header == [as_text(labels[0]), "x", "y"]
    assert rows == [[as_text(label), "0.5", ""] for label in labels] * 2


@pytest.mark.parametrize(
    ("label", "console", "written"),
    [("décès", "cp1252", "cp1252"), ("śmierć", "cp1252", "utf-8"), ("décès", "ascii", "utf-8")],
)
def test_a_legacy_console_gets_every_label(tmp_path, label, console, written):
    file = dying_of(label, tmp_path)
    done = CliRunner(charset=console).invoke(main, ["check", str(file)])
    assert done.exit_code == 0
    assert pd.read_csv(io.BytesIO(done.stdout_bytes), encoding=written)["to"][0] == label
    assert (b"UTF-8" in done.stderr_bytes) == (written == "utf-8")


@pytest.mark.parametrize("command", [[], *([name] for name in main.commands)], ids=str)
def test_help_fits_any_console(command):
    assert run(*command, "--help").stdout.isascii()


@posix
@pytest.mark.parametrize("permissions", [0o600, 0o640, 0o666, 0o400])
def test_overwriting_keeps_the_permissions_from_the_first_byte(tmp_path, permissions):
    (file := tmp_path / "file").write_bytes(b"old")
    file.chmod(permissions)
    with atomic(file) as stream:
        assert os.fstat(stream.fileno()).st_mode & 0o777 == permissions
        stream.write(b"new")
    assert (file.read_bytes(), mode(file)) == (b"new", permissions)


@posix
def test_a_new_file_has_the_usual_permissions(tmp_path, result):
    (tmp_path / "usual").touch()
    result.save(tmp_path / "new")
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
def test_the_rights_of_a_group_pass_to_no_other(tmp_path, result, monkeypatch):
    (file := tmp_path / "file").touch()
    file.chmod(0o660)
    os.chown(file, 1234, 5678)
    result.save(file)
    assert (file.stat().st_uid, file.stat().st_gid, mode(file)) == (1234, 5678, 0o660)
    monkeypatch.setattr(os, "fchown", failing_with(errno.EPERM))
    result.save(file)
    assert mode(file) == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access lists")
def test_overwriting_keeps_an_access_list(tmp_path, result):
    (file := tmp_path / "file").touch()
    nobody = 2**32 - 1
    # The owner, user 1234, the group, the mask and the others, as in acl(5).
    entries = [(1, 6, nobody), (2, 4, 1234), (4, 0, nobody), (16, 4, nobody), (32, 0, nobody)]
    packed = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *own) for own in entries)
    try:
        os.setxattr(file, "system.posix_acl_access", packed)
    except OSError:
        pytest.skip("this file system has no access lists")
    result.save(file)
    assert os.getxattr(file, "system.posix_acl_access") == packed


@posix
def test_a_link_is_followed_and_a_pipe_is_not_replaced(tmp_path, result):
    (link := tmp_path / "link").symlink_to("target")
    result.save(link)
    assert link.is_symlink()
    assert ms.load(tmp_path / "target").to_frame().equals(result.to_frame())
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        run("check", dying_of("dead", tmp_path), "--out", pipe)
        assert reader.read().startswith(b"from,to")


@pytest.mark.parametrize(("ending", "start"), [("PNG", b"\x89P"), ("pdf", b"%P"), ("svg", b"<?")])
def test_a_plot_is_whole_or_the_old_one(tmp_path, monkeypatch, ending, start):
    plot = tmp_path / f"plot.{ending}"
    command = ("probabilities", dying_of("dead", tmp_path), "--occupation", "--plot", plot)
    run(*command)
    assert (whole := plot.read_bytes()).startswith(start)

    def fill_up(_, stream, **__):
        stream.write(b"half")
        failing_with(errno.ENOSPC)()

    monkeypatch.setattr(Figure, "savefig", fill_up)
    assert plot.name in run(*command, code=1).stderr
    assert plot.read_bytes() == whole
    assert len(list(tmp_path.iterdir())) == 2


@posix
def test_a_run_keeps_the_permissions_of_its_outputs_across_an_interruption(tmp_path, monkeypatch):
    plan, out = planned(tmp_path, SMALL_PLAN, n=100), tmp_path / "plan-results"
    run("run", plan)
    paths = [path for path in out.rglob("*") if "progress" not in path.relative_to(out).parts]
    for path in paths:
        path.chmod(0o700)
    with monkeypatch.context() as patch:
        patch.setattr("msengine.batch.running.write_outputs", failing_with(errno.ENOSPC))
        run("run", plan, code=1)
    assert not (out / "tables" / "curves.csv").exists()
    run("run", plan)
    assert [mode(path) for path in paths] == [0o700] * 11


@posix
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL])
def test_a_share_without_locks_modes_or_syncing_stops_nothing(tmp_path, monkeypatch, number):
    monkeypatch.setattr("fcntl.flock", failing_with(number))
    for name in ("fsync", "fchmod", "fchown"):
        monkeypatch.setattr(os, name, failing_with(errno.EOPNOTSUPP))
    said = []
    for attempt in range(2):
        with only_run_in(tmp_path, said.append):
            write_record(tmp_path, {"attempt": attempt})
    assert ["cannot be locked" in message for message in said] == [True, True]
    assert json.loads((tmp_path / "record.json").read_bytes()) == {"attempt": 1}


def test_a_second_run_is_kept_out(tmp_path):
    with (
        only_run_in(tmp_path, pytest.fail),
        pytest.raises(ValueError, match="Another run"),
        only_run_in(tmp_path, pytest.fail),
    ):
        pass


def test_only_the_names_of_devices_are_changed():
    names = ["aux", "NUL.predict", "com1", "lpt²", "auxiliary", "com10", "cox.aux", "aux_"]
    stems = ["aux+", "NUL+.predict", "com1+", "lpt²+", *names[4:]]
    assert list(map(file_stem, names)) == stems


def test_a_step_named_as_a_device_is_written_and_removed(tmp_path):
    plan = planned(tmp_path, SMALL_PLAN.replace("curves", "aux"), n=100)
    out = tmp_path / "plan-results"
    run("run", plan)
    assert sorted(path.name for path in out.rglob("aux*")) == [
        *("aux+", "aux+", "aux+.csv", "aux+.parquet")
    ]
    assert "tables/aux+.csv" in (out / "report.html").read_text(encoding="utf-8")
    plan.write_text(SMALL_PLAN)
    run("run", plan)
    assert not list(out.rglob("aux*"))


def test_a_record_holds_a_file_name_that_is_no_text(tmp_path):
    write_record(tmp_path, record := {"path": "pl\udce4n é.toml"})
    assert json.loads((tmp_path / "record.json").read_bytes()) == record
