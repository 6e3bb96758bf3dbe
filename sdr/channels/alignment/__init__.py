"""From a file's taps, paths or frequency responses to the taps that receivers would lock to."""
