"""The radios, simulated and real, behind one interface."""
