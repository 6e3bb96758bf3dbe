"""The constellations: points, labels, decisions and margins."""
