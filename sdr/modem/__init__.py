"""The burst modem: one-bit symbols to samples and back. It does no I/O."""
