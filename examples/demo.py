"""The main job, on the two simulated designs of Liu, Shang and Cheng."""

import time

import rpkrr


def show(title, x, y, **options):
    start = time.perf_counter()
    result = rpkrr.distance_test(x, y, **options)
    verdict = "rejected" if result.pvalue < 0.05 else "not rejected"
    print(f"{title}\n{result}")
    print(f"  The null is {verdict} at level 0.05 ({time.perf_counter() - start:.2f} s).\n")


rpkrr.show_config()
print()
show("Pure noise.", *rpkrr.datasets.make_beta_mixture(1_000_000, c=0, rng=1))
x, y = rpkrr.datasets.make_beta_mixture(1_000_000, c=0.002, rng=1)
show("Two faint bumps, 0.004% of the variance. Does y depend on x?", x, y)
show("Is that dependence linear?", x, y, null="linear")
show(
    "A faint polynomial in three columns.", *rpkrr.datasets.make_polynomial(100_000, c=0.01, rng=1)
)
