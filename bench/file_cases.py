"""The benchmarks of start-up, reading, plans and data on disk."""

import shutil
import tempfile
from pathlib import Path

import pyarrow.csv

import msengine as ms
from bench import workloads as w
from bench.measure import Line, gap, peak_memory, ratio, run_python, run_r, skipped, timed


def _command(*arguments):
    words = [str(argument) for argument in arguments]
    return f"from msengine.cli.main import main; main({words}, standalone_mode=False)"


def startup():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        demo, cache = _command("demo", "--out", folder / "demo"), str(folder / "cache")
        cold, warm = (
            timed(lambda: run_python(demo, NUMBA_CACHE_DIR=cache), warm=False)[0] for _ in range(2)
        )
        yield Line("startup", "first demo, with compilation", cold, "s", "<= 60 s", cold <= 60)
        yield Line("startup", "second demo", warm, "s")
        w.registry(1000).to_frame().to_csv(small := folder / "small.csv", index=False)
        command = _command("probabilities", small, "--times", "1,5,10")
        ours = timed(lambda: run_python(command, NUMBA_CACHE_DIR=cache), 3)[0]
        in_r = timed(lambda: run_r("survival", "aalen_johansen.R", "survival", small), 3)
    imports = timed(lambda: run_python("import numba, pandas, scipy.stats"), 3)[0]
    work, detail = "a small command against three imports", f"{ours:.2f} s; {imports:.2f} s"
    yield Line("startup", work, ours / imports, "x", "<= 2x", ours <= 2 * imports, detail)
    if in_r[1] is None:
        yield skipped("startup", "R survival")
    else:
        work, detail = "that command against a script in R", f"{ours:.2f} s; R {in_r[0]:.2f} s"
        yield Line("startup", work, in_r[0] / ours, "x", detail=detail, higher_is_better=True)


def files():
    with tempfile.TemporaryDirectory() as folder:
        w.registry(10**6).to_frame().to_csv(path := Path(folder) / "registry.csv", index=False)
        missing = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
        ours, h = timed(lambda: ms.read(path), 5)
        theirs, plain = timed(
            lambda: ms.Histories(pyarrow.csv.read_csv(path, convert_options=missing).to_pandas()), 5
        )
    difference = gap(h.to_frame()["stop"], plain.to_frame()["stop"])
    yield ratio(
        "files",
        "CSV to histories, n = 1e6",
        ours,
        "Arrow, then Histories",
        theirs,
        None,
        difference,
        0,
    )


def plan():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "registry").mkdir()
        for part in range(10):
            frame = w.recorded_frame(10**6, seed=part + 1, prefix=f"P{part}-")
            frame["region"] = frame["id"].factorize()[0] % 40
            frame.to_parquet(folder / "registry" / f"{part}.parquet")
        del frame
        path = shutil.copy(Path(__file__).with_name("registry_plan.toml"), folder)
        yield peak_memory("plan", "a plan of 121 jobs, n = 1e7", _command("run", path), 8)
        code = f"curves(ms.scan({str(folder / 'registry')!r}), 200, CURVE_DAYS)"
        yield peak_memory("plan", "Aalen-Johansen on disk, n = 1e7, 200 resamples", code, 2)
