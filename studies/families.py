"""Size and power under each family: of linearity on the link's scale, and for sparse genes."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.special

import rpkrr

from . import designs
from .calibration import rate_cells
from .common import batches, generator

THETA = 2.0
LAWS = {
    "binomial": lambda rng, eta: 1.0 * (rng.random(eta.shape) < scipy.special.expit(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(rng.gamma(THETA, np.exp(eta) / THETA)),
    "gamma": lambda rng, eta: rng.gamma(THETA, np.exp(eta) / THETA),
}
#: Rows in a cluster.
CLUSTER = 20


@dataclass(frozen=True)
class Row:
    """η = intercept + slope · x for a normal x. A signal adds `amplitude` · `designs.wave`."""

    case: str
    family: str
    n: int
    amplitude: float
    intercept: float = 0.0
    slope: float = 0.5
    offsets: float = 1.0
    errors: str = "iid"
    law: str | None = None

    def draw(self, rng, k, signal):
        x, options = rng.standard_normal(self.n), {}
        if self.errors == "cluster":
            options["groups"] = groups = np.arange(self.n) // CLUSTER
            x = (x + rng.standard_normal(self.n // CLUSTER)[groups]) / 2**0.5
        eta = self.intercept + self.slope * x + signal * self.amplitude * designs.wave(x)
        if self.offsets > 1:
            options["offset"] = np.log(self.offsets) * (rng.random(self.n) - 1)
            eta += options["offset"]
        eta = np.repeat(eta[:, None], k, axis=1)
        if self.errors != "cluster":
            return x, LAWS[self.law or self.family](rng, eta), options
        # A normal copula keeps each row's mean logistic. Half its variance is the cluster's.
        latent = rng.standard_normal((self.n // CLUSTER, k))[groups] + rng.standard_normal(
            eta.shape
        )
        return x, 1.0 * (scipy.special.ndtr(latent / 2**0.5) < scipy.special.expit(eta)), options


ROWS = [
    Row("plain", "binomial", 200, 0.7),
    Row("plain", "binomial", 5000, 0.14),
    Row("plain", "poisson", 200, 0.33),
    Row("plain", "poisson", 5000, 0.066),
    Row("θ = 2", "negative_binomial", 200, 0.42),
    Row("θ = 2", "negative_binomial", 5000, 0.084),
    Row("shape 2", "gamma", 200, 0.25),
    Row("shape 2", "gamma", 5000, 0.05),
    Row("1% events", "binomial", 5000, 0.8, intercept=-4.7),
    Row("1% events", "binomial", 2000, 1.3, intercept=-4.7),
    Row("slope 4", "binomial", 200, 2.5, slope=4.0),
    Row("slope 4", "binomial", 5000, 0.5, slope=4.0),
    Row("offsets from 0.01 to 1", "poisson", 200, 0.8, offsets=100.0),
    Row("offsets from 0.01 to 1", "poisson", 5000, 0.15, offsets=100.0),
    Row("θ = 2", "poisson", 2000, 0.15, errors="robust", law="negative_binomial"),
    Row("100 clusters", "binomial", 2000, 0.35, errors="cluster"),
]


def linearity(task):
    row, batch, k, signal = task
    x, y, options = row.draw(generator("families", *task), k, signal)
    options |= {"family": row.family, "errors": row.errors, "rng": batch}
    return rpkrr.distance_test(x, y, null="linear", **options).pvalue


def _linearity_line(settings, row):
    found = []
    for signal, replications in enumerate([2000, 300]):
        sizes = batches(settings.replications(replications), 50)
        tasks = [(row, batch, k, signal) for batch, k in enumerate(sizes)]
        found.append(np.hstack(list(settings.map(linearity, tasks)))[None])
    return [row.family, row.case, row.n, row.errors, *rate_cells(*found)]


def genes(task):
    """Genes with 10 to 1,000 counts, seen in at least ten spots whose totals vary tenfold or more.

    The alternative triples a gene's rate in a disc that holds an eighth of the spots.
    """
    spots, law, _batch, k, signal = task
    rng = generator("genes", *task)
    x, totals = rng.random((spots, 2)), rng.lognormal(sigma=0.8, size=spots)
    rates = totals * (1 + 2 * signal * (np.linalg.norm(x - [0.3, 0.6], axis=1) < 0.2))
    # A batch of one gene gets the most counts, so that it is not left out as unseen.
    counts = np.geomspace(10, 1000, k) if k > 1 else [1000]
    y = LAWS[law](rng, np.log(np.outer(rates / rates.sum(), counts)))
    seen = scipy.sparse.csr_array(y[:, np.count_nonzero(y, axis=0) >= 10])
    return rpkrr.distance_test(x, seen, family="poisson", offset=np.log(totals)).pvalue


def _genes_line(settings, spots, law):
    found = []
    for signal, replications in enumerate([10_000, 500]):
        sizes = batches(settings.replications(replications), 500)
        tasks = [(spots, law, batch, k, signal) for batch, k in enumerate(sizes)]
        found.append(np.hstack(list(settings.map(genes, tasks)))[None])
    return [spots, law, *rate_cells(*found)]


def run(settings):
    rates = ["At 0.05", "At 0.001", "Power"]
    cases = itertools.product([300, 20_000], ["poisson", "negative_binomial"])
    settings.report(
        "genes", ["Spots", "Counts", *rates], (_genes_line(settings, *c) for c in cases)
    )
    header = ["`family`", "Case", "n", "`errors`", *rates]
    settings.report("families", header, (_linearity_line(settings, row) for row in ROWS))
