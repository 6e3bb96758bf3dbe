"""Copies of the signals for other tools."""
