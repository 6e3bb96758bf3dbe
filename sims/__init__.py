"""Turning samples into figures: counts, intervals, sweeps, plots and benchmarks."""
