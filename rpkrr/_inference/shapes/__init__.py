"""The shape of a curve, from estimates at a row of places. See docs/derivations/shape.md."""
