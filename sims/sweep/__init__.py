"""Sweeps: BER over many experiments, on local workers or a Dask cluster.

`plan` checks the points and groups them into precoding passes, and `resuming` finds what a folder
already holds. `engine` cuts the passes into tasks and gives them to a `pool`, which is `local` or a
`cluster`. Either way, a `worker` process runs each `task`. The answers are added to the `record` in
block order, so no figure depends on who computed what. `tables` reads the record.
"""
