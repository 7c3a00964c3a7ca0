"""What every layer shares: threads, progress, limits, argument checks, errors and warnings."""
