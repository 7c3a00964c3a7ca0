"""How long Ctrl-C takes to stop a call."""

import os
import signal
import threading
import time

import numpy as np
import pytest

import rpkrr


def test_ctrl_c(record):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs start deaf to it.
    rng, waits = np.random.default_rng(1), []
    for n, options in [
        (10**7, {"sketch": "sparse"}),
        (10**5, {"sketch": "gaussian"}),
        (10**6, {"sketch_size": 2000, "kernel": rpkrr.Matern()}),
        (3000, {"sketch": "exact", "kernel": rpkrr.Matern()}),
    ]:
        x, y = rng.normal(size=(n, 3)), rng.normal(size=n)
        threading.Timer(2.0, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.perf_counter()
        with pytest.raises(KeyboardInterrupt):
            rpkrr.distance_test(x, y, **options)
        waits.append(time.perf_counter() - start - 2.0)
        for thread in threading.enumerate():
            if thread.name.startswith("rpkrr"):
                thread.join()
    record("seconds from Ctrl-C, worst of four routes", max(waits), most=1)
