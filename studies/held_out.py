"""The deviance of additive models on held-out rows of public tables, beside mgcv's."""

import shutil
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy.special

import rpkrr

from .common import generator, mgcv

_MGCV = """
for (name in strsplit(args[3], ",")[[1]]) if (name != "none") data[[name]] <- factor(data[[name]])
fit <- bam(as.formula(args[1]), family = args[2], data = data[data$held == 0, ], discrete = TRUE)
cat(predict(fit, data[data$held == 1, ], type = "response", discrete = FALSE))
"""

DEVIANCES = {
    "gaussian": lambda y, mu: (y - mu) ** 2,
    "poisson": lambda y, mu: 2 * scipy.special.kl_div(y, mu),
    "binomial": lambda y, mu: -2 * np.log(np.where(y, mu, 1 - mu)),
}


@dataclass(frozen=True)
class Model:
    """`curves` maps each numeric column to mgcv's k. The response is y, and any offset is o."""

    data: pd.DataFrame
    family: str
    curves: dict[str, int]
    factors: list[str] = field(default_factory=list)


def _ccpp(folder):
    data = pd.read_csv(folder / "ccpp.csv").rename(columns={"PE": "y"})
    return Model(data, "gaussian", dict.fromkeys(["AT", "V", "AP", "RH"], 40))


def _bike_hour(folder):
    data = pd.read_csv(folder / "bike_hour.csv").rename(columns={"cnt": "y"})
    curves = {"hr": 24, "mnth": 12, "temp": 20, "hum": 20, "windspeed": 20}
    data["weathersit"] = data["weathersit"].clip(upper=3)
    return Model(data, "poisson", curves, ["yr", "weekday", "weathersit"])


def _car_claims(folder):
    data = pd.read_csv(folder / "car_claims.csv.gz").rename(columns={"numclaims": "y"})
    data["o"] = np.log(data["exposure"])
    return Model(data, "poisson", {"veh_value": 20, "agecat": 6, "veh_age": 4}, ["area", "gender"])


def _flights(folder):
    data = pd.read_csv(folder / "flights.csv.zip").dropna(subset="arr_delay")
    data["y"], data["time"] = 1.0 * (data["arr_delay"] > 15), data["hour"] + data["minute"] / 60
    data["date"] = pd.to_datetime(data[["year", "month", "day"]]).dt.day_of_year
    return Model(data, "binomial", {"time": 40, "date": 80, "distance": 40}, ["carrier", "origin"])


MODELS = {"ccpp": _ccpp, "bike_hour": _bike_hour, "car_claims": _car_claims, "flights": _flights}


def _line(task):
    name, folder = task
    model = MODELS[name](folder)
    columns, offset = [*model.curves, *model.factors], ["o"] * ("o" in model.data)
    data = model.data[[*columns, "y", *offset]].astype(dict.fromkeys(model.factors, "category"))
    held = generator("held out", name).random(len(data)) < 0.25
    fit = rpkrr.additive_model(data[~held], "y", family=model.family, offset=offset or None)

    terms = [f's({column}, bs = "cr", k = {k})' for column, k in model.curves.items()]
    formula = "y ~ " + " + ".join(terms + model.factors + ["offset(o)"] * len(offset))
    table = {k: v.cat.codes if k in model.factors else v for k, v in data.items()} | {"held": held}
    theirs = mgcv(_MGCV, table, formula, model.family, ",".join(model.factors) or "none")

    y, deviance = data["y"][held].to_numpy(), DEVIANCES[model.family]
    ours, theirs = (deviance(y, mu).mean() for mu in (fit.predict(data[held]), theirs))
    return [
        f"`{name}`",
        model.family,
        f"{len(data):,}",
        f"{ours:.5g}",
        f"{theirs:.5g}",
        ours / theirs,
    ]


def run(settings):
    if settings.beijing is None or not shutil.which("Rscript"):
        print("The public data or Rscript were not found, so the held-out deviances are skipped.")
        return
    lines = settings.map(_line, [(name, settings.beijing.parent) for name in MODELS])
    settings.report("held_out", ["Data", "Family", "Rows", "rpkrr", "mgcv", "Ratio"], lines)
