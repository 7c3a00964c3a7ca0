"""What a call leaves in memory."""

import gc
import tracemalloc

import pytest

import rpkrr


@pytest.mark.parametrize("errors", ["auto", "iid"])
@pytest.mark.parametrize("call", [rpkrr.distance_test, rpkrr.kernel_ridge])
def test_a_dense_sketchs_table_is_freed_without_the_collector(rng, call, errors):
    n, size = 100_000, 40
    x, y = rng.random(n), rng.normal(size=n)
    options = {"sketch": "gaussian", "sketch_size": size, "errors": errors}
    call(x[:9000], y[:9000], **options)  # This fills the caches that calls share.
    gc.disable()
    tracemalloc.start()
    try:
        call(x, y, **options)
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < 8 * n * size / 2 < peak
