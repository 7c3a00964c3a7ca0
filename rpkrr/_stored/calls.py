"""The stored form of the call that made an additive fit, which `check` repeats."""

from typing import Any

from rpkrr._api.additive_call import AdditiveCall
from rpkrr._bases.kernels.named import Gaussian, Matern, PeriodicSobolev, Sobolev
from rpkrr._stored.families import FAMILY
from rpkrr._stored.forms import VALUE, Choice, Form, by_name, each, record
from rpkrr._stored.inputs import RECIPE
from rpkrr._terms.specifications import Specification

_NAMED = Choice()
_NAMED.add("Gaussian", Gaussian, "length_scale")
_NAMED.add("Matern", Matern, "nu length_scale")
_NAMED.add("PeriodicSobolev", PeriodicSobolev, "order domain")
_NAMED.add("Sobolev", Sobolev, "order domain")


def _write_kernel(kernel: object) -> Any:
    """It is a public kernel, or else "auto" or a callable."""
    return _NAMED.write(kernel) if type(kernel) in _NAMED.types else VALUE.write(kernel)


def _read_kernel(stored: Any) -> Any:
    is_named = isinstance(stored, dict) and stored["type"] in _NAMED.types.values()
    return _NAMED.read(stored) if is_named else VALUE.read(stored)


_SPECIFICATION = record(
    Specification,
    "name kind columns most period by reduced slopes intercept shape",
    kernel=Form(_write_kernel, _read_kernel),
)


def _write_term(term: Specification) -> dict[str, Any]:
    return _SPECIFICATION.write(term) | {"argument": "covariates" if term.kind == "random" else "x"}


CALL = record(
    AdditiveCall,
    "adjust tolerance noise_var errors max_lag nan_policy rng",
    terms=each(Form(_write_term, _SPECIFICATION.read)).at("specified"),
    family=FAMILY,
    sketch_size=VALUE.at("size"),
    recipes=by_name(RECIPE),
)
