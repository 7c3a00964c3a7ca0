"""Does trade fall as a power of distance? A gravity model, with thousands of fixed effects.

    python examples/gravity.py gravity.csv.gz [picture.png]

The table is from Yotov and others (2016). Needs pandas, formulaic and matplotlib.
"""

import sys

import pandas as pd

import rpkrr

#: Each exporter and each importer has an effect in each year.
COUNTRIES = "exporter:year + importer:year"


def main(path, picture="gravity.png"):
    flows = pd.read_csv(path)
    options = {"family": "poisson", "errors": "cluster", "groups": "pair_id"}
    print("What does a trade agreement add, within a pair of countries?")
    print(rpkrr.gam(f"trade ~ rta | {COUNTRIES} + pair_id", flows, **options))

    print("\nIs the effect of distance linear in its logarithm?")
    abroad = flows[flows["exporter"] != flows["importer"]]
    formula = f"trade ~ s(log(dist), k=10) + cntg + lang + clny + rta | {COUNTRIES}"
    fit = rpkrr.gam(formula, abroad, **options)
    print(fit)
    ax = fit.plot("dist", reference=1000, scale="ratio")
    ax.set(xscale="log", xlabel="distance (km)")  # On these axes a power is a line.
    ax.figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
