"""What is measured: errors, intervals, the required SNR, spectra and channel statistics."""
