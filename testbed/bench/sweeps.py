"""Sweeps: the gain from more workers, the cost of exact BER, and memory against blocks."""

import importlib.util
import statistics
import time
from collections.abc import Iterator
from typing import NamedTuple

import psutil

from sims.experiment import Experiment
from sims.metrics.exact_ber import expected_errors
from sims.settings import LinkSettings
from sims.sweep.engine import Progress, choose_pool, run_sweep
from sims.sweep.local import usable_cores
from sims.sweep.plan import Point, make_plan
from sims.sweep.resuming import open_checkpoint
from sims.sweep.settings import MeasureSettings
from testbed.bench.row import Row

_SNRS_DB = [-5.0, 0.0, 5.0, 10.0, 15.0, 20.0, 25.0]
_ONE_WORKER_S = 24.0


class _Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def _sweep(blocks: int, workers: int | None = None, scheduler: str | None = None) -> _Cost:
    """A whole `max-sum-min` sweep, with its workers' start-up; memory over all its processes."""
    links = (LinkSettings(blocks=blocks, snr_db=snr_db) for snr_db in _SNRS_DB)
    points = [Point({"snr": k.snr_db}, Experiment(link=k), MeasureSettings()) for k in links]
    me, peak = psutil.Process(), 0

    def watch(progress: Progress) -> None:
        nonlocal peak
        peak = max(peak, sum(p.memory_info().rss for p in [me, *me.children()]))

    began = time.perf_counter()
    plan = make_plan(points)
    run_sweep(plan, open_checkpoint(plan, None), choose_pool(plan, workers, scheduler), watch=watch)
    return _Cost(time.perf_counter() - began, peak)


def _on_dask_threads(blocks: int, threads: int) -> _Cost:
    """The same sweep on one Dask worker, on 127.0.0.1."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1,
        threads_per_worker=threads,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        return _sweep(blocks, scheduler=cluster.scheduler_address)


def _block_seconds() -> tuple[float, float]:
    """The median time to precode a block, and to score it at seven SNRs."""
    experiment = Experiment()
    simulator, precoding, scoring = experiment.simulator(), [], []
    for block in range(60):
        taps, symbols = simulator.known_taps(block), experiment.payload(block)
        began = time.perf_counter()
        signal, _ = experiment.design(taps, symbols)
        precoding.append(time.perf_counter() - began)
        clean = simulator.open(block).push(signal)
        began = time.perf_counter()
        expected_errors(clean, symbols, experiment.link.order, _SNRS_DB)
        scoring.append(time.perf_counter() - began)
    return statistics.median(precoding), statistics.median(scoring)


def run() -> Iterator[Row]:
    """Measure in the paper's setting."""
    precoding, scoring = _block_seconds()
    us_a_slot = 1e6 / LinkSettings().slots_per_block
    yield Row(
        "exact BER for 7 SNRs / max-sum-min precoding",
        scoring / precoding,
        "x",
        at_most=1.0,
        detail=f"{scoring * us_a_slot:.1f} against {precoding * us_a_slot:.1f} us a slot",
    )

    blocks = max(round(_ONE_WORKER_S / (precoding + scoring)), 100)
    short, long = _sweep(blocks // 10, workers=1), _sweep(blocks, workers=1)
    yield Row(
        "sweep memory at ten times the blocks",
        long.peak_bytes / short.peak_bytes,
        "x",
        at_most=1.05,
        detail=f"{short.peak_bytes / 1e6:.0f} then {long.peak_bytes / 1e6:.0f} MB, all processes",
    )

    both = _sweep(blocks, workers=2)
    yield Row(
        "sweep speed, two workers / one",
        long.seconds / both.seconds,
        "x",
        at_least=1.7 if usable_cores() >= 2 else None,
        detail=f"{blocks:,} blocks in {long.seconds:.1f} s, then {both.seconds:.1f} s",
    )

    if importlib.util.find_spec("distributed"):
        threaded = _on_dask_threads(blocks, threads=2)
        yield Row(
            "sweep speed, one Dask worker with two threads / two local workers",
            both.seconds / threaded.seconds,
            "x",
            at_least=0.8,
            detail=f"{threaded.seconds:.1f} against {both.seconds:.1f} s",
        )
