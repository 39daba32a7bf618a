"""How far B1 and B2 are from what the processor allows, and which kernels use its vectors."""

import json
import math
import re
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numba import njit
from numba.core.dispatcher import Dispatcher

import msengine as ms
from bench import panel_cases
from bench import workloads as w
from bench.measure import Line, run_python, timed
from msengine.inference.batches import usable_cores
from msengine_kernels.simd.lanes import LANES


@njit(nogil=True, error_model="numpy")
def _divide(rounds):
    values = np.linspace(1, 2, 1024)
    for _ in range(rounds):
        for i in range(values.size):
            values[i] = 3 / values[i]
    return values


@njit(nogil=True)
def _count(positions, rounds):
    counts = np.zeros(1024, np.uint32)
    for _ in range(rounds):
        for position in positions:
            counts[position] += np.uint32(1)
    return counts


def _per_second(work, operations):
    """The best rate of all cores together."""
    cores = usable_cores()
    with ThreadPoolExecutor(cores) as pool:
        best = min(timed(lambda: list(pool.map(work, range(cores))))[0] for _ in range(5))
    return cores * operations / best


def _peaks():
    """Divisions, increments in cache, single-precision multiply-adds and bytes, per second."""
    positions = np.random.default_rng(1).integers(1024, size=1024, dtype=np.uint16)
    square, large = np.ones((2048, 2048), np.float32), np.ones((usable_cores(), 2, 2**27), np.int8)
    return (
        _per_second(lambda _: _divide(10**5), 1024 * 10**5),
        _per_second(lambda _: _count(positions, 10**5), 1024 * 10**5),
        2048**3 / min(timed(lambda: square @ square)[0] for _ in range(3)),
        _per_second(lambda core: np.copyto(*large[core]), 2 * 2**27),
    )


def limits():
    n, h = 10**5, w.registry(10**5)
    curves, refits = timed(lambda: w.curves(h), 15)[0], timed(lambda: w.refits(h), 3)[0]
    divisions, increments, multiply_adds, traffic = _peaks()
    frame = h.to_frame()
    rows = frame[frame["stop"] <= w.CURVE_TIMES[-1]]
    censored = frame.loc[frame["to"].isna(), "stop"]
    known = sum(n - (censored <= time).sum() for time in w.EFFECT_TIMES)
    columns = 1 + len(w.COVARIATES)
    moments = math.comb(columns + 3, 3) - 1
    drawing = n / 11 / increments
    floors = {
        # A replicate counts one draw in 11 singly, and divides once for each transition.
        "B1 against arithmetic": (curves, 1000 * (drawing + rows["to"].count() / divisions)),
        # It writes a byte for each subject and reads one for each row.
        "B1 against memory": (curves, 1000 * (n + len(rows)) / traffic),
        # A replicate adds each known outcome to each moment up to degree 3.
        "B2 against arithmetic": (refits, 200 * (drawing + known * moments / multiply_adds)),
        # A batch of replicates reads the covariates once, and writes and reads its draws.
        "B2 against memory": (refits, 200 * n * (2 + 8 * columns / LANES) / traffic),
    }
    for work, (seconds, floor) in floors.items():
        yield Line(
            "limits", work, seconds / floor, "x", detail=f"{seconds:.3g} s; floor {floor:.2g} s"
        )
    peaks = {"divisions": divisions, "increments": increments}
    for what, rate in (peaks | {"multiply-adds": multiply_adds, "bytes": traffic}).items():
        yield Line("limits", f"billions of {what}", rate / 1e9, "/s", higher_is_better=True)


def count_instructions():
    """Run the workloads, and print each kernel's arithmetic: vector, then scalar. For x86."""
    h = w.registry(20_000)
    w.curves(h), w.refits(h, 16), w.effects(h, variance=None), w.jackknife(h.to_frame()), w.cox(h)
    w.constant_lives(1000)
    visits = ms.Visits(panel_cases.registry_visits(1000), exact="dead")
    ms.panel(visits, "sex", transitions=list(w.CONSTANT_RATES))
    found = {}
    for module in [m for name, m in sys.modules.items() if name.startswith("msengine_kernels.")]:
        for each in vars(module).values():
            if isinstance(each, Dispatcher) and each.targetoptions.get("nogil") and each.signatures:
                code = each.inspect_asm(each.signatures[0])
                kinds = re.findall(r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])[sd]\b", code)
                name = f"{each.py_func.__module__.split('.')[1]}.{each.py_func.__name__}"
                found[name] = kinds.count("p"), kinds.count("s")
    print(json.dumps(found))


def vectors():
    with tempfile.TemporaryDirectory() as empty:  # Code from the cache cannot be inspected.
        script = "from bench.limits import count_instructions; count_instructions()"
        found = json.loads(run_python(script, NUMBA_CACHE_DIR=empty))
    for name, (vector, scalar) in sorted(found.items()):
        if vector + scalar:
            detail = f"{vector} vector and {scalar} scalar instructions"
            share = 100 * vector / (vector + scalar)
            yield Line("vectors", name, share, "%", detail=detail, higher_is_better=True)
