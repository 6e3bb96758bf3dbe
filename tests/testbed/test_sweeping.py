"""Sweeps on real workers: local processes, and a Dask cluster on 127.0.0.1."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import tomli_w
from rig import alive, until
from sweep_rig import TINY, swept

from sims.sweep import cluster, local
from sims.sweep.record import load_checkpoint
from sims.sweep.tables import point_rows
from testbed.config import load_config
from testbed.sweeping import grid, measure, sweep
from testbed.system.folders import held

# A matched filter that takes its time in a worker, talks, and notes which process it ran in.
PLUGIN = """
import os, pathlib, time
import numpy as np
def design(channel, symbols):
    if os.getpid() != {tester}:
        print("chatter")
        pathlib.Path(__file__).with_name(f"{{os.getpid()}}.pid").write_text(
            os.environ["OPENBLAS_NUM_THREADS"]
        )
        {extra}
    v = np.exp(1j * np.pi * (2 * symbols + 1) / 8) @ channel[0].conj()
    return np.sign(v.real) + 1j * np.sign(v.imag)
"""


class Study:
    """A small sweep of a user's precoder, as a config file."""

    def __init__(self, folder, extra="time.sleep(0.02)", blocks=100, precision=0.04):
        self.folder, self.config = folder, folder / "study.toml"
        (folder / "slow.py").write_text(PLUGIN.format(tester=os.getpid(), extra=extra))
        self.settings = {
            "link": {"antennas": 8, "users": 2, "slots_per_block": 24, "blocks": blocks},
            "precoder": {"method": f"{folder / 'slow.py'}:design"},
            "measure": {"precision": precision},
            "sweep": {"link.snr_db": [-10, 20]},
        }
        self.config.write_text(tomli_w.dumps(self.settings))

    def expected(self):
        return point_rows(swept(self.settings))

    def worker_pids(self):
        return [int(path.stem) for path in self.folder.glob("*.pid")]

    def harming(self, number):
        """A watcher that sends a signal to one worker, once the sweep is under way."""
        harmed = []

        def watch(progress):
            if 0 < progress.fraction < 1 and not harmed:
                harmed.append(self.worker_pids()[0])
                os.kill(harmed[0], number)

        return watch, harmed


def blocks_in(folder):
    return (folder / "sweep.json").exists() and load_checkpoint(folder).points[-1].tally.blocks


def test_ctrl_c_then_kill_9_then_the_end(tmp_path, out, start):
    study, done = Study(tmp_path, blocks=300, precision=0.02), 0
    for number, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        command = start("sweep", out, study.config, "--workers", 1)
        until(lambda done=done: blocks_in(out) > done)
        workers = psutil.Process(command.process.pid).children()
        os.killpg(command.process.pid, number)
        command.ends(code, "resumes it" if code > 0 else "Resuming")
        until(lambda workers=workers: not any(map(alive, workers)), seconds=10)
        assert len(workers) == 1
        assert done < blocks_in(out) < 300
        done = blocks_in(out)
        assert load_checkpoint(out).status == ("interrupted" if code > 0 else "running")

    command = start("sweep", out, out / "config.toml", "--workers", 2).ends(0, "block-cap")
    assert "left" in command.output
    assert point_rows(load_checkpoint(out)) == study.expected()
    assert {"sweep.csv", "users.csv", "ber.png", "ber.pdf", "report.html"} <= set(os.listdir(out))


def test_a_plain_script_can_sweep_with_one_blas_thread_a_worker(tmp_path, out):
    study = Study(tmp_path, extra="pass")
    (script := tmp_path / "script.py").write_text(
        "import json, sys, testbed\n"
        "print('began')\n"
        "print(json.dumps(testbed.sweep('study.toml', out=sys.argv[1]).rows))\n"
    )
    done = subprocess.run(
        [sys.executable, script, out],
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "4", "MPLBACKEND": "a-notebooks-missing-backend"},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert (done.stdout + done.stderr).count("began") == 1, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == study.expected()
    assert {path.read_text() for path in tmp_path.glob("*.pid")} == {"1"}


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_lost_worker_is_replaced(tmp_path, monkeypatch, number):
    monkeypatch.setattr("sims.sweep.process._FROZEN_S", 0.5)
    study = Study(tmp_path)
    watch, harmed = study.harming(number)
    record = swept(study.settings, pool=local.LocalPool(1), watch=watch)
    assert point_rows(record) == study.expected()
    assert len(harmed) == 1
    assert len(study.worker_pids()) == 2
    assert not any(map(psutil.pid_exists, study.worker_pids()))


@pytest.mark.parametrize("extra", ["os._exit(7)", "os._exit(7) if os.fork() else time.sleep(300)"])
def test_a_worker_that_always_dies_ends_the_sweep(tmp_path, out, extra):
    with pytest.raises(RuntimeError, match=r"died 3 times running \(exit code 7\)"):
        sweep(Study(tmp_path, extra=extra).config, out=out, workers=1)
    assert load_checkpoint(out).status == "failed"


def hanging_sweep():
    """A function that never returns from block 3, beside `mf`; and the rows to expect."""
    settings = TINY | {"link.blocks": 12, "wire.stall_timeout_s": 2}
    marker = load_config(None, settings).payload(3)

    def stuck(channel, symbols):
        if np.array_equal(symbols, marker):
            time.sleep(1e6)
        return np.full((len(symbols), channel.shape[2]), 1 + 1j)

    return settings | {"sweep.precoder.method": [stuck, "mf"]}


def check_hung_and_finished(folder, printed):
    assert (
        "(wire.stall_timeout_s) for precoder.method = stuck, link.snr_db = 0.0, block 3" in printed
    )
    points = load_checkpoint(folder).points
    assert [(p.tally.blocks, p.stopped) for p in points[1:3]] == [(3, None), (12, "block-cap")]


def test_a_hung_precoder_is_named_and_the_rest_is_finished(out, capsys):
    with pytest.raises(RuntimeError, match=r"method = stuck, .*block 3: .*no answer within 2 s"):
        sweep("loopback", hanging_sweep(), out=out, workers=1)
    check_hung_and_finished(out, capsys.readouterr().out)
    assert (out / "ber.png").exists()


@pytest.mark.parametrize(
    ("overrides", "options", "complaint"),
    [
        (["sweep.radio.mode=[direct]"], {}, "radio.mode cannot be swept"),
        (["sweep.wire.slot_rate_hz=[1,2]"], {}, "cannot be swept"),
        (["radio.backend=pluto"], {}, "cannot use the pluto radio"),
        (["sweep.link.users=[4,65]"], {}, "link.users = 65: more users"),
        (["sweep.link.order=[8,7]"], {}, "link.order = 7: .*PSK order"),
        (["sweep.precoder.method=[zf,maxmin]"], {}, "did you mean 'max-min'"),
        (["sweep.precoder.method=[max-min,Max_Min]"], {}, "twice"),
        ([f"sweep.seed={list(range(500))}"], {}, "15,000 sweep points is beyond the limit"),
        (["measure.precision=5"], {}, "measure.precision"),
        ([], {"workers": 0}, "workers must be"),
        ([], {"scheduler": ""}, "must be like tcp://"),
        ([], {"scheduler": "tcp://127.0.0.1:1", "workers": 2}, "--workers or --scheduler"),
    ],
)
def test_bad_input_is_refused_before_any_work(out, overrides, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        sweep(None, overrides, out=out, **options)
    assert not out.exists()


def test_a_folder_in_use_or_of_other_results_is_refused(tmp_path):
    with held(tmp_path), pytest.raises(ValueError, match="another onebit process"):
        sweep(out=tmp_path)
    (tmp_path / "result.json").touch()
    with pytest.raises(ValueError, match="not empty"):
        sweep(out=tmp_path)


@contextlib.contextmanager
def dask_cluster(folder, workers):
    """A real scheduler and its workers, bound to 127.0.0.1. Gives its address and processes."""
    pytest.importorskip("distributed")
    private = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes, card = [], folder / "scheduler.json"

    def launch(*words):
        command = [sys.executable, "-m", "dask", *map(str, words), *private]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen(command, cwd=folder, **quiet))

    try:
        launch("scheduler", "--port", 0, "--scheduler-file", card)
        until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        for _ in range(workers):
            launch("worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", folder)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_losing_a_worker_then_all_of_them_then_its_scheduler(
    tmp_path, monkeypatch, capsys
):
    study = Study(tmp_path)
    points = grid(load_config(study.config, {"wire.start_timeout_s": 1}))
    with dask_cluster(tmp_path, workers=2) as (address, (scheduler, *workers)):
        harmed = []

        def kill_a_dask_worker(progress):
            if 0 < progress.fraction < 1 and not harmed:
                harmed.append(psutil.Process(study.worker_pids()[0]))
                harmed[0].parent().kill()

        record = swept(study.settings, pool=cluster.ClusterPool(address), watch=kill_a_dask_worker)
        assert point_rows(record) == study.expected()
        assert sum(worker.poll() is None for worker in workers) == 1
        assert not alive(harmed[0])

        # The worker that is left gets a function and an array, and outlives a hang.
        array = {
            "channel.data": np.ones((2, 1, 2, 8)) + 0j,
            "channel.axes": "draw,tap,user,antenna",
        }
        with pytest.raises(RuntimeError, match="block 3: the precoder gave no answer"):
            sweep("loopback", hanging_sweep() | array, out=tmp_path / "hung", scheduler=address)
        check_hung_and_finished(tmp_path / "hung", capsys.readouterr().out)
        assert list(tmp_path.glob("dask-*/*/array-*.npy"))

        for worker in workers:
            worker.kill()
        with pytest.raises(RuntimeError, match="no worker for 1 s"):
            measure(points, tmp_path / "idle", scheduler=address)
        assert "waiting up to 1 s (wire.start_timeout_s)" in capsys.readouterr().out
        assert load_checkpoint(tmp_path / "idle").status == "failed"

        pools = [cluster.ClusterPool(address) for _ in range(2)]
        monkeypatch.setattr(cluster, "PATIENCE_S", 1)
        for pool, number in zip(pools, (signal.SIGSTOP, signal.SIGKILL), strict=True):
            with pytest.raises(RuntimeError, match="lost the Dask scheduler"):
                swept(study.settings, pool=pool, watch=lambda _, n=number: scheduler.send_signal(n))


def test_dask_threads_get_a_process_each_and_an_adaptive_cluster_asks_for_more(tmp_path):
    distributed = pytest.importorskip("distributed")
    study = Study(tmp_path, extra="time.sleep(0.5)", blocks=200, precision=0.0)
    private = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        local_directory=tmp_path,
        scheduler_kwargs={"dashboard": False},
        **private,
    ) as dask:

        async def workers_wanted():
            return dask.scheduler.adaptive_target()

        def stop_when_seen(progress):
            if progress.blocks > 4 and dask.sync(workers_wanted) > 1:
                raise KeyboardInterrupt

        pool = cluster.ClusterPool(cluster.address_of(dask))
        with pytest.raises(KeyboardInterrupt):
            swept(study.settings, pool=pool, watch=stop_when_seen)
        assert len(study.worker_pids()) == 2


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_an_unreachable_scheduler_is_no_hang(out, monkeypatch, listening):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "PATIENCE_S", 1)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        with pytest.raises(RuntimeError, match="cannot reach a Dask scheduler"):
            sweep(out=out, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
