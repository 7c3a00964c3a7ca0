"""The calls that `release.py` times: one or more for each kind of benchmark.

Every call that takes `errors` names it, since the default may differ between the two sides. A row
is a name, a function that draws the arguments, and the call. `size` scales a number of rows.
"""

from functools import partial

import inputs

import rpkrr

#: However small the scale, a call has rows enough for its terms.
LEAST_ROWS = 1000

iid = partial(rpkrr.distance_test, errors="iid")


def _test(errors, x, y, *groups):
    return rpkrr.distance_test(x, y, errors=errors)


def _in_clusters(which, x, y, *groups):
    return rpkrr.distance_test(x, y, errors="cluster", groups=groups[which])


def _table(data, options, **more):
    return rpkrr.additive_model(data, "y", **options, **more).table


def _gam(formula, data, errors="iid", **options):
    return rpkrr.gam(formula, data, errors=errors, **options).table


def _drawn_table(n, columns, family="gaussian", law="uniform"):
    return inputs.table(n, columns, family, law), {"family": family}


def one_column(size):
    counts = 3000, 100_000
    for law in inputs.LAWS:
        draw = partial(inputs.with_groups, size(10**7), law, *counts)
        for errors in "iid", "robust", "hac":
            yield f"n = 1e7, {law}, {errors}", draw, partial(_test, errors)
        for which, count in enumerate(counts):
            yield f"n = 1e7, {law}, {count:,} clusters", draw, partial(_in_clusters, which)
    draw = partial(inputs.curve, size(10**7))
    yield "n = 1e7, adaptive_test, iid", draw, partial(rpkrr.adaptive_test, errors="iid")
    yield "n = 1e7, kernel_ridge, iid", draw, partial(rpkrr.kernel_ridge, errors="iid")


def few_rows(size):
    """Many sets, since the time of a call this small depends on its p-value."""

    def draw():
        return [inputs.curve(1000) for _ in range(20)]

    def each(errors, *sets):
        return [rpkrr.distance_test(x, y, errors=errors) for x, y in sets]

    for errors in "iid", "robust":
        yield f"n = 1,000, 20 calls, {errors}", draw, partial(each, errors)


def several_columns(size):
    n = size(10**6)
    yield "two columns, iid", lambda: (inputs.generator().random((n, 2)), inputs.curve(n)[1]), iid
    draw = partial(inputs.curve, size(300_000), 3)
    yield "three columns, iid", draw, iid
    yield "three columns, s = 125, iid", draw, partial(iid, sketch_size=125)
    yield (
        "100 responses, iid",
        lambda: (draw()[0], inputs.generator().standard_normal((size(300_000), 100))),
        iid,
    )
    yield (
        "10 covariates, iid",
        partial(inputs.with_covariates, size(3 * 10**6)),
        lambda x, y, z: iid(x, y, covariates=z),
    )


def factors(size):
    n = size(10**6)
    for levels in 1000, 100_000:
        yield (
            f"a factor of {levels:,} levels, iid",
            lambda levels=levels: [inputs.with_factor(n, min(levels, n // 10))],
            lambda data: iid(data["x"], data["y"], covariates=data["g"]),
        )

    def panel():
        return [inputs.panel(n)]

    yield "two absorbed factors, iid", panel, partial(_gam, "y ~ s(x) | a + b")
    yield "a random factor, iid", panel, partial(_gam, "y ~ s(x) + re(a)")
    yield (
        "InstEval, two random factors, iid",
        lambda: [inputs.lectures()[: size(30_000)]],
        partial(_gam, inputs.LECTURES),
    )


def families(size):
    draw = partial(inputs.events, size(10**6))
    for family in "binomial", "poisson":
        yield (
            f"{family} test and fit, iid",
            draw,
            lambda x, y, family=family: iid(x, y, family=family).fit,
        )


def tables(size):
    plain = partial(_table, errors="iid")
    for family, n in ("gaussian", 10**6), ("binomial", 250_000):
        for law in inputs.LAWS:
            draw = partial(_drawn_table, size(n), 8, family, law)
            yield f"eight columns, {family}, {law}, iid", draw, plain
    draw = partial(_drawn_table, size(250_000), 8)
    yield "eight columns, robust", draw, partial(_table, errors="robust")
    pairs = [("x0", "x1"), ("x2", "x3")]
    yield "eight columns, two interactions, iid", draw, partial(plain, interactions=pairs)
    yield "20 columns, iid", partial(_drawn_table, size(20_000), 20), plain
    draw = partial(_drawn_table, size(20_000), 100)
    yield "100 columns, each version's default errors", draw, _table
    yield (
        "screen, 100 columns, iid",
        lambda: [inputs.table(size(10**5), 100)],
        partial(rpkrr.screen, response="y", errors="iid"),
    )


def real_tables(size):
    clustered = partial(_table, errors="cluster", groups="cluster")
    yield "french_motor, iid", inputs.french_motor, partial(_table, errors="iid")
    yield "french_motor, clusters", inputs.french_motor, clustered
    yield "flights, iid", inputs.flights, partial(_table, errors="iid")
    yield "flights, robust", inputs.flights, partial(_table, errors="robust")
    yield (
        "gravity, three absorbed factors, clusters",
        lambda: [inputs.public("gravity.csv.gz")],
        partial(_gam, inputs.GRAVITY, family="poisson", errors="cluster", groups="pair_id"),
    )
    yield (
        "belgian_motor, Tweedie, iid",
        lambda: [inputs.belgian_motor()],
        partial(_gam, f"{inputs.BELGIAN} + s(long, lat)", family="tweedie", weights="expo"),
    )


def sparse_genes(size):
    yield (
        "500 sparse genes, iid",
        partial(inputs.spots, size(10**5), 500),
        lambda x, y, offset: iid(x, y, family="poisson", offset=offset),
    )


def dense_sketches(size):
    draw = partial(inputs.curve, size(16_384), 3)
    gram = partial(rpkrr.sketch_gram, kernel=rpkrr.Gaussian(), sketch="gaussian")
    for s in 12, 112:
        yield f"dense sketch, s = {s}", draw, partial(gram, sketch_size=s)
    yield (
        "dense sketch, one column, iid",
        partial(inputs.curve, size(10**6)),
        partial(iid, sketch="gaussian", sketch_size=44),
    )


def independence(size):
    def test(given, x, y):
        return rpkrr.independence_test(x[:, 0], y, x[:, 1 : 1 + given])

    draw = partial(inputs.curve, size(10_000), 3)
    for given in range(3):
        yield f"independence_test, {given} given", draw, partial(test, given)


KINDS = [
    one_column,
    few_rows,
    several_columns,
    factors,
    families,
    tables,
    real_tables,
    sparse_genes,
    dense_sketches,
    independence,
]


def rows(scale):
    """Each row's draw and call, by name."""

    def size(n):
        return max(round(scale * n), LEAST_ROWS)

    return {name: (draw, call) for kind in KINDS for name, draw, call in kind(size)}
