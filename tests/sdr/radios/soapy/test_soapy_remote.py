"""The test device behind SoapyRemote, a driver that we did not write.

Its server announces itself on the network, so all of this runs in a network namespace of its own.
"""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

UNSHARE = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]
# The server needs a D-Bus for Avahi. The system's would lead out of the namespace, so it gets
# an empty one of its own.
BUS = """<busconfig><listen>unix:abstract=bus</listen><policy context="default">
<allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""


def test_direct_mode_works_through_soapy_remote(tmp_path):
    from soapy_device import needs_soapy
    from support import require

    module = needs_soapy()
    clients = sorted(Path("/usr/lib").glob("*/SoapySDR/modules0.8/libremoteSupport.so"))
    require(
        clients and shutil.which("SoapySDRServer") and shutil.which("dbus-daemon"),
        "sudo apt-get install --no-install-recommends soapyremote-server "
        "soapysdr0.8-module-remote dbus-daemon",
    )
    require(
        shutil.which("unshare") and shutil.which("ip") and not subprocess.call([*UNSHARE, "true"]),
        "this needs unshare and ip, and the right to make a network namespace",
    )
    helpers = Path(__file__).parents[3] / "helpers"
    path = os.pathsep.join([str(helpers), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [*UNSHARE, sys.executable, __file__, tmp_path, module, clients[0]],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert (found["timed"], found["lost"], found["silent"]) == (True, 0, True)
    assert found["worst_error"] < 0.08


@contextlib.contextmanager
def serving(command, family, address, **environment):
    with subprocess.Popen(command, env=os.environ | environment, stdout=sys.stderr) as server:
        try:
            for _ in range(300):
                with socket.socket(family) as probe:
                    if not probe.connect_ex(address):
                        break
                time.sleep(0.1)
            yield
        finally:
            server.kill()


def inside_the_namespace(folder, module, client):
    import numpy as np
    from emulated import carry, radio_for, random_stream
    from soapy_device import Bench, through, turned_like

    assert socket.if_nameindex() == [(1, "lo")]
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    Path(folder, "bus.conf").write_text(BUS)
    bench = Bench(Path(folder), loss_db=0, noise_db=-120)
    remote = "driver=remote,remote=127.0.0.1:55132,remote:timeout=5000000,remote:"
    config, errors = bench.config(radio__args=remote + bench.args), []
    os.environ.update(SOAPY_SDR_ROOT=folder, SOAPY_SDR_PLUGIN_PATH=client)  # and no other module
    with (
        serving(["dbus-daemon", f"--config-file={folder}/bus.conf"], socket.AF_UNIX, "\0bus"),
        serving(
            ["SoapySDRServer", "--bind=127.0.0.1:55132"],
            socket.AF_INET,
            ("127.0.0.1", 55132),
            SOAPY_SDR_PLUGIN_PATH=module,
            DBUS_SYSTEM_BUS_ADDRESS="unix:abstract=bus",
        ),
        radio_for(config) as radio,
    ):
        for block in range(2):
            taps, samples = carry(radio, block, stream := random_stream(config, block))
            errors.append(np.abs(samples - through(turned_like(bench.taps, taps), stream)).max())
        report = radio.report()
    facts = {"timed": report["timed"], "lost": report["bursts"]["lost"], "misses": report["misses"]}
    print(json.dumps(facts | {"silent": bench.is_silent(), "worst_error": float(np.max(errors))}))


if __name__ == "__main__":
    inside_the_namespace(*sys.argv[1:])
