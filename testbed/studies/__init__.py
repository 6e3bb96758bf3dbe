"""Ready-made experiments, each behind one command."""
