"""A call behaves the same whatever the variables, the container, the thread and the rounding."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import rpkrr
from rpkrr._runtime.processors import cpu_quota
from rpkrr._runtime.threads import libraries, serial_blas


def test_tqdm_can_be_disabled():
    code = (
        "from rpkrr._runtime.progress import Bar; bar = Bar(True); "
        "bar.show('one', 0, 2); bar.show('two', 1, 3); bar.close()"
    )
    variables = os.environ | {"TQDM_DISABLE": "1"}
    done = subprocess.run([sys.executable, "-P", "-c", code], env=variables, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_bar_in_a_notebook_needs_no_widgets_and_fixes_no_start_method():
    code = (
        "import multiprocessing, sys, unittest.mock, rpkrr; "
        "sys.modules['ipykernel.zmqshell'] = sys.modules['IPython'] = unittest.mock.Mock(); "
        "sys.modules['ipywidgets'] = None; "
        "rpkrr.distance_test(*rpkrr.datasets.make_polynomial(20_000, rng=0), progress=True); "
        "print(multiprocessing.get_start_method(allow_none=True))"
    )
    done = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "None"
    assert "part/s" in done.stderr
    assert "Warning" not in done.stderr


def test_a_quota_whose_controllers_are_mounted_in_another_order(tmp_path):
    files = {
        "proc/self/cgroup": "4:cpuacct,cpu:/job\n",
        "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "300\n",
        "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "200\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == 1.5


def limits():
    return {library.num_threads for library in libraries()}


@pytest.mark.skipif(not libraries(), reason="threadpoolctl controls no BLAS here")
def test_blas_is_limited_while_another_thread_holds_a_limit():
    def call():
        with serial_blas():
            return limits()

    before = limits()
    with ThreadPoolExecutor(1) as other, threadpool_limits(3, "blas"):
        assert other.submit(call).result() == {1}
        assert limits() == {3}
    assert limits() == before


@pytest.mark.skipif(not libraries(), reason="threadpoolctl controls no BLAS here")
def test_a_limit_that_ends_during_a_call_does_not_come_back():
    call = serial_blas()
    with ThreadPoolExecutor(1) as other, threadpool_limits(2, "blas"):
        with threadpool_limits(3, "blas"):
            other.submit(call.__enter__).result()
        other.submit(call.__exit__, None, None, None).result()
        assert limits() == {2}


@pytest.mark.filterwarnings("ignore::rpkrr.RPKRRWarning")
@pytest.mark.parametrize("kernel", [rpkrr.Gaussian(), rpkrr.Sobolev(6)], ids=str)
def test_rounding_does_not_choose_the_eigen_sketch(rng, kernel):
    """These kernels have fewer eigenvalues above the rounding error than the sketch has rows."""
    x = rng.random(60)
    y = np.cos(6 * x) + rng.normal(size=60)
    first, *others = (
        rpkrr.distance_test(x * (1 + k * 1e-14), y, kernel=kernel, sketch="eigen").log_pvalue
        for k in range(4)
    )
    assert_allclose(others, first, rtol=1e-4)
