"""What we rely on in Numba: its cache, its count of threads, and its interpreter mode."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import spomlib as sp
from spomlib.engine.numerics import jit, threads


def run(code, folder, **variables):
    environment = {**os.environ, "SPOMLIB_QUIET": "", **variables}
    command = [sys.executable, "-B", "-c", code]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    )


def test_an_edit_to_another_file_recompiles_and_only_compiling_is_announced(tmp_path):
    (package := tmp_path / "toy").mkdir()
    header = "from spomlib.engine.numerics.jit import compiled, jitable\n"
    (package / "top.py").write_text(
        header + "from .middle import part\n@compiled\ndef whole():\n    return part()\n"
    )
    (package / "middle.py").write_text("from .low import part\n")
    results = []
    for value in (1, 1, 2):
        (package / "low.py").write_text(header + f"@jitable\ndef part():\n    return {value}\n")
        done = run("from toy.top import whole; print(whole())", tmp_path)
        results.append((int(done.stdout), "compiling" in done.stderr))
    assert results == [(1, True), (1, False), (2, True)]


def test_the_cache_follows_imports_across_folders_and_layers(root):
    sweeps = root / "spomlib/engine/one_stage/lattice/sweeps.py"
    found = {path.relative_to(root / "spomlib").as_posix() for path in jit._imports(sweeps)}
    assert {"common/types.py", "engine/limits.py", "engine/numerics/pmfs.py"} <= found


def threads_used():
    def work(share):
        time.sleep(0.02)
        return threading.get_ident()

    return len(set(threads.over_sites(work, np.arange(8), piece=1)))


def test_the_number_of_threads_is_numbas():
    most = numba.config.NUMBA_NUM_THREADS
    code = (
        "import numba; from spomlib.engine.numerics.threads import thread_count as n\n"
        "print(n()); numba.set_num_threads(2); print(n())"
    )
    assert run(code, None, NUMBA_NUM_THREADS="3").stdout.split() == ["3", "2"]
    assert min(most, 2) <= threads_used() <= most


def test_a_worker_keeps_to_its_own_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads_used).result() == 1


def test_a_dask_worker_keeps_to_its_own_thread():
    dask = pytest.importorskip("dask")
    assert dask.compute(dask.delayed(threads_used)(), scheduler="threads") == (1,)


@pytest.mark.parametrize("sites", [0, 1, 7, 1000])
def test_each_site_is_given_out_once(sites):
    shares = threads.over_sites(lambda share: share, np.arange(sites), piece=100)
    assert sorted(np.concatenate(shares)) == list(range(sites))
    assert max(map(len, shares)) <= 100


def test_an_error_in_a_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.over_sites(lambda share: 1 // 0, np.arange(4))


@pytest.mark.skipif(sys.platform == "win32", reason="the signal is sent the POSIX way")
def test_an_interrupt_does_not_wait_for_the_work_and_drops_the_rest():
    begun, finished, release = [], [], threading.Event()

    def work(share):
        begun.append(share)
        if share[0] == 0:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait(30)
        finished.append(share)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        threads.over_sites(work, np.arange(1000), piece=1)
    signal.signal(signal.SIGINT, previous)
    assert not finished
    release.set()
    time.sleep(0.1)
    assert len(begun) <= threads.thread_count()


CASES = [
    "sp.OpenPopulation('constant').log_likelihood([[[4], [6], [0]]], abundance=5, survival=0.5, "
    "recruitment=2, detection=0.7)",
    "sp.OpenPopulation('ricker').log_likelihood([[[4], [6], [0]]], abundance=5, growth=0.5, "
    "capacity=6, detection=0.7)",
    "sp.OpenPopulation('ricker').posterior([[[4], [6], [0]]], abundance=5, growth=0.5, "
    "capacity=6, detection=0.7).mean[0, 1]",
    "sp.OpenPopulation('notrend').log_likelihood([[[5000], [5100]]], abundance=1e4, survival=0.5, "
    "detection=0.5)",
    "sp.StagePopulation.juvenile_adult().log_likelihood([[[[1, 2]], [[2, 1]]]], births=0.5, "
    "abundance_juvenile=1, abundance_adult=2, maturing=0.3, survival_juvenile=0.5, "
    "survival_adult=0.7, detection_juvenile=0.8, detection_adult=0.8)",
    "sp.PatchOccupancy().gradient([[[1, 0], [0, 0]]], occupancy=0.5, survival=0.8, "
    "colonization=0.3, detection=0.6)['detection'].item()",
]


def test_the_routines_run_uncompiled():
    code = f"import spomlib as sp; print({', '.join(CASES)})"
    done = run(code, None, NUMBA_DISABLE_JIT="1")
    expected = [eval(case, {"sp": sp}) for case in CASES]
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected, rtol=1e-12)
    assert "compiling" not in done.stderr
