"""What is beyond reach, refused before anything large is allocated. See docs/input.md."""

SKETCH_SIZE = 4096
DENSE_ENTRIES = 2**28
KERNEL_VALUES = 2.5e11
NULL_TERMS = 2000
MODEL_TERMS = 6500
MAGNITUDE = 1e100
WEIGHT = 1e40

LINEAR = 'use sketch="nystrom" or "sparse", which are linear in n'


def require_within(amount: float, limit: float, subject: str, unit: str, way_out: str) -> None:
    """Refuse a request, naming the limit and the way out."""
    if amount > limit:
        needed = f"{amount:,.0f}" if amount < 1e18 else "more than 1e18"
        raise ValueError(
            f"{subject} needs {needed} {unit}, above the limit of {limit:,.0f}; {way_out}"
        )
