"""Candidate statistics and their null laws, from small matrices alone."""
