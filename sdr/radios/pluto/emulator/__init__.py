"""An emulated ADALM-Pluto: an iiod server on loopback that the real libiio talks to."""
