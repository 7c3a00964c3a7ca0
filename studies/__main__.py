"""Run studies by name, or all of them: python -m studies [NAME ...]."""

import argparse
import importlib
import os
from pathlib import Path

from .common import Settings

NAMES = [
    "paper",
    "calibration",
    "rare",
    "families",
    "genes",
    "questions",
    "questions_power",
    "held_out",
    "components",
    "size",
    "power",
    "coverage",
    "stability",
    "repeats",
    "search",
    "dependence",
    "defaults",
    "levels",
    "mixed",
    "shapes",
    "decoys",
    "adequacy",
    "reports",
    "formulas",
    "agreement",
    "independence",
    "graphs",
]

parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
parser.add_argument(
    "--beijing", type=Path, help="the Beijing PM2.5 file; else its parts are skipped"
)
parser.add_argument(
    "--tables",
    type=Path,
    help="JSON with a table, response, columns and family for each of some Rdatasets, for defaults",
)
parser.add_argument("--out", type=Path, default=Path("build/studies"))
parser.add_argument("--scale", type=float, default=1.0, help="multiply the replications")
parser.add_argument("--processes", type=int, default=os.cpu_count())

if __name__ == "__main__":
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no study is named {', '.join(unknown)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    settings = Settings(
        arguments.out, arguments.beijing, arguments.scale, arguments.processes, arguments.tables
    )
    for name in arguments.names or NAMES:
        importlib.import_module(f".{name}", __package__).run(settings)
