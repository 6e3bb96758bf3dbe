"""Solvers for the linear programs of the paper's methods."""
