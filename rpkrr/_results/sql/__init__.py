"""A fit's prediction as one SQL expression. It needs sqlglot, so it is imported on first use."""
