"""The ADALM-Pluto as a `Radio`, through pyadi-iio."""
