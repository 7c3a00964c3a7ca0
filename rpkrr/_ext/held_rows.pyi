from rpkrr._ext.local import Rows
from rpkrr._runtime.types import Array

class HeldRows:
    def __init__(self, coded: Rows | None, dense: Array) -> None: ...
