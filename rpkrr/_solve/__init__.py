"""Factorisations, penalised least squares and the choice of penalties, from sums alone."""
