"""Keys, and the link between hosts: network namespaces joined by a cable of their own."""

import os
import secrets
import shutil
import subprocess
import time

import pytest
import zmq
import zmq.auth
from rig import (
    ENDLESS,
    ROLES,
    SMALL,
    assert_partial_counts_are_right,
    errors_in,
    expected_errors,
    free_address,
    result_in,
    under_way,
    until,
)
from support import onebit, require
from zmq.utils.monitor import recv_monitor_message

from testbed.transport.keys import make_keys

BENCH_IP, DESK_IP = "192.0.2.1", "192.0.2.2"


def ip(line):
    subprocess.run(["ip", *line.split()], check=True, capture_output=True)


@pytest.fixture
def keys(tmp_path):
    """A folder for each role, holding only what `onebit keys` says to copy there."""
    make_keys(made := tmp_path / "keys")
    for role in ROLES:
        (tmp_path / role).mkdir()
        others = ["precoder", "receiver"] if role == "driver" else ["driver"]
        for name in [f"{role}.key_secret", *(f"{other}.key" for other in others)]:
            shutil.copy(made / name, tmp_path / role)
    return {role: tmp_path / role for role in ROLES}


@pytest.fixture
def hosts():
    """Two namespaces with no route to anywhere but each other."""
    require(
        shutil.which("ip") and os.geteuid() == 0,
        "needs network namespaces: install iproute2 and run as root, on Linux",
    )
    bench, desk = (f"onebit-{name}-{secrets.token_hex(3)}" for name in ("bench", "desk"))
    try:
        ip(f"netns add {bench}")
        ip(f"netns add {desk}")
        ip(f"link add cable netns {bench} type veth peer name cable netns {desk}")
        for host, address in ((bench, BENCH_IP), (desk, DESK_IP)):
            ip(f"-n {host} address add {address}/30 dev cable")
            ip(f"-n {host} link set cable up")
            ip(f"-n {host} link set lo up")
        yield bench, desk
    finally:
        for host in (bench, desk):
            subprocess.run(["ip", "netns", "delete", host], capture_output=True)


@pytest.fixture
def spread(start, hosts, keys, out):
    """The precoder at the desk; the driver and the receiver at the bench."""

    def launch(settings):
        return [
            start(
                role,
                out if role == "receiver" else None,
                prefix=["ip", "netns", "exec", hosts[role == "precoder"]],
                wire__address=f"tcp://{BENCH_IP}:5600",
                wire__keys=keys[role],
                **settings,
            )
            for role in ROLES
        ]

    return launch


def test_cable_cut_briefly(spread, hosts, out):
    settings = SMALL | {"link__blocks": 80, "wire__slot_rate_hz": 1000}
    commands = spread(settings)
    under_way(out)
    ip(f"-n {hosts[1]} link set cable down")
    time.sleep(1.5)
    ip(f"-n {hosts[1]} link set cable up")
    for command in commands:
        command.ends(0)
    assert errors_in(out) == expected_errors(settings)
    assert result_in(out)["timing"]["late_slots"] > 0


def test_cable_cut_for_good(spread, hosts, out):
    commands = spread(ENDLESS)
    under_way(out)
    ip(f"-n {hosts[1]} link set cable down")
    until(lambda: all("the network is cut" in command.output for command in commands), 15)
    for command in commands:
        command.ends(1)
    assert result_in(out)["status"] == "failed"
    assert_partial_counts_are_right(out, ENDLESS)


def test_peer_without_a_key(start, keys, out):
    """No socket completes a handshake with it, though it knows the driver's public key."""
    address = free_address()
    commands = [start(r, out, **ENDLESS, wire__address=address, wire__keys=keys[r]) for r in ROLES]
    under_way(out)
    driver_key = zmq.auth.load_certificate(keys["precoder"] / "driver.key")[0]
    known = zmq.auth.load_certificate(keys["precoder"] / "precoder.key_secret")
    host, _, port = address.rpartition(":")
    with zmq.Context() as context:
        for offset, kind in enumerate([zmq.DEALER, zmq.SUB, zmq.XPUB, zmq.SUB]):
            for pair in (None, zmq.curve_keypair(), known):
                with context.socket(kind) as peer:
                    peer.linger = 0
                    if pair:
                        peer.curve_publickey, peer.curve_secretkey = pair
                        peer.curve_serverkey = driver_key
                    events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
                    with peer.get_monitor_socket(events) as monitor:
                        peer.connect(f"{host}:{int(port) + offset}")
                        assert monitor.poll(20_000)
                        event = recv_monitor_message(monitor)["event"]
                        peer.disable_monitor()
                    assert (event == zmq.EVENT_HANDSHAKE_SUCCEEDED) == (pair is known)
    commands[0].process.terminate()
    for command in commands:
        command.ends(130)
    assert_partial_counts_are_right(out, ENDLESS)


def test_keys_are_private_and_never_overwritten(tmp_path):
    assert onebit("keys", tmp_path / "keys").returncode == 0
    files = {path: path.read_bytes() for path in (tmp_path / "keys").iterdir()}
    assert len(files) == 6
    assert all(path.stat().st_mode & 0o077 == 0 for path in files)
    assert onebit("keys", tmp_path / "keys").returncode == 2
    assert files == {path: path.read_bytes() for path in files}


def test_missing_key_is_named_before_anything_starts(start, keys, out):
    command = start("run", out, wire__address=free_address(), wire__keys=keys["driver"])
    command.ends(2, "precoder.key_secret is missing")
    assert not out.exists()
