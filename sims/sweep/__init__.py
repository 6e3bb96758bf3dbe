"""Sweeps: BER over many experiments, on local workers or a Dask cluster.

`plan` checks the points and groups them into precoding passes. `engine` cuts the passes into tasks,
which `local` or `cluster` workers run (`task`), and adds the answers to the `record` in block
order, so that no figure depends on who computed what. `tables` and `targets` read the record.
"""
