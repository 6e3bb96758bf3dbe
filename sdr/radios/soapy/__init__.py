"""Radios that SoapySDR reaches: USRP, LimeSDR, bladeRF, Iris and others."""
