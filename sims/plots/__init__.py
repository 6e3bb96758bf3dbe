"""Plots fit for a paper, drawn without pyplot, so that no window or global state is touched."""
