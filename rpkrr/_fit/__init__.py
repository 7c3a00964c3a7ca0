"""The iteration that fits a model, and the growth of its terms until they are adequate."""
