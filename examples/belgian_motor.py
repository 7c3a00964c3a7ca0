"""What should a year of motor insurance cost? A pure premium, with its map.

    python examples/belgian_motor.py belgian_motor.csv.gz [picture.png]

The table is beMTPL97 (Denuit and Lang, 2004). Needs pandas, formulaic and matplotlib.
"""

import sys

import pandas as pd

import rpkrr

# A tariff may not charge less for a worse record, so the bonus-malus level has a rising curve.
TERMS = 's(ageph) + s(bm, shape="increasing") + s(power) + coverage + fuel + s(long, lat)'


def main(path, picture="belgian_motor.png"):
    policies = pd.read_csv(path).eval("premium = amount / expo")
    # Most policies cost nothing, and a few cost a great deal, as under Tweedie's law.
    fit = rpkrr.gam(f"premium ~ {TERMS}", policies, family="tweedie", weights="expo")
    print(fit)
    fit.plot(scale="ratio").savefig(picture, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(*sys.argv[1:])
