"""The arguments that the estimators share."""

import numpy as np
from sklearn.utils import check_array, check_random_state

from rpkrr._runtime.types import Array, Data, Seed


def seed(random_state: Seed | np.random.RandomState) -> Seed:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return random_state


def checked_column(name: str, values: Data, n: int) -> Array:
    given = np.full(n, values) if np.isscalar(values) else values
    column = check_array(given, ensure_2d=False, dtype=np.float64, input_name=name)
    if column.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},); got {column.shape}")
    return np.asarray(column)


def checked_weights(sample_weight: Data, n: int) -> Array:
    weights = checked_column("sample_weight", sample_weight, n)
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative; the least is {weights.min():g}")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row")
    return weights
