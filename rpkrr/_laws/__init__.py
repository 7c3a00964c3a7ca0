"""Candidate statistics, their null laws and the calibrated search, from small matrices alone."""
