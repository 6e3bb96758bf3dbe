"""The precoding methods. A new one is a file here and a line in `precoder/registry.py`."""
