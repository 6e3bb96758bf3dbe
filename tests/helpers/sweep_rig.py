"""Sweeps inside the test's own process."""

import json

import numpy as np

from sims.sweep.engine import run_sweep
from sims.sweep.plan import make_plan
from sims.sweep.pool import Pool
from sims.sweep.resuming import open_checkpoint
from sims.sweep.task import run_task
from testbed.config import load_config
from testbed.sweeping import grid

TINY = {
    "link.antennas": 8,
    "link.users": 2,
    "link.slots_per_block": 24,
    "link.blocks": 40,
    "sweep.precoder.method": ["zf", "mf"],
    "sweep.link.snr_db": [0, 10],
}


class ShuffledPool(Pool):
    """Pretends to be some workers, whose answers come in a random order."""

    def __init__(self, workers=1, stop_after=None):
        self.workers, self.stop_after = workers, stop_after
        self.queued, self.done = [], []
        self.rng = np.random.default_rng(workers)

    def size(self):
        return self.workers

    def submit(self, ticket, task):
        self.queued.append((ticket, json.loads(json.dumps(task))))

    def cancel(self, ticket):
        self.queued = [job for job in self.queued if job[0] != ticket]

    def collect(self, timeout_s):
        if len(self.done) == self.stop_after:
            raise KeyboardInterrupt
        ticket, task = self.queued.pop(self.pick())
        self.done.append(task)
        return [(ticket, json.loads(json.dumps(run_task(task))))]

    def pick(self):
        return self.rng.integers(len(self.queued)) if self.workers > 1 else 0

    def close(self):
        pass


def swept(settings, folder=None, pool=None, config=None, **options):
    """The record of a sweep of the paper's setting, with these dotted keys changed."""
    plan = make_plan(grid(load_config(config, settings)))
    record = open_checkpoint(plan, folder)
    run_sweep(plan, record, lambda: pool or ShuffledPool(), folder, **options)
    return record
