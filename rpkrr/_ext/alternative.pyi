from collections.abc import Sequence
from typing import Any

BIAS_SHARE: float

class Tested:
    def __init__(self, beside: Any, kernels: Sequence[Any], components: Sequence[Any]) -> None: ...
    def run(self, variance: float, is_whitened: bool) -> tuple[Any, ...] | None: ...
