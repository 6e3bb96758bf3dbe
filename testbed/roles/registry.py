"""The roles by name, and the checks that each needs before it starts."""

import pkgutil
from collections.abc import Collection
from pathlib import Path

from precoder import limits
from precoder.registry import find_method
from sims.experiment import check_option_names
from testbed.config import Config
from testbed.roles.base import Job, Observer, RoleProcess
from testbed.transport import frames
from testbed.transport.keys import Keys
from testbed.transport.messages import Role


def make_role(role: Role, job: Job, observer: Observer) -> RoleProcess:
    """The role's player. Only its own module is imported, which keeps each process lean."""
    process: RoleProcess = pkgutil.resolve_name(f"testbed.roles.{role}:{role.title()}")(
        job, observer
    )
    return process


def check_for(roles: Collection[Role], config: Config) -> Config:
    """`config` with its sizes settled, if these roles can run it on this host.

    Only the driver's host needs the channel's file, and only the precoder's the method's.
    """
    path = config.channel.path
    if "driver" in roles or path is None or Path(path).exists():
        config = config.sized()
    elif config.link.waveform == "ofdm":
        if config.ofdm.prefix is None:
            raise ValueError(
                f"this host has no {path}, so it cannot choose the cyclic prefix. Set ofdm.prefix "
                "for all three roles; `onebit channel` on the driver's host shows the taps"
            )
        config = config.with_prefix(config.ofdm.prefix)
    link = config.link
    limits.check_memory(
        96.0 * link.slots_per_block * link.users,
        f"a block of {link.slots_per_block:,} slots for {link.users} users",
        "Use fewer slots a block, and more blocks",
    )
    if "precoder" in roles:
        config.options()
        check_option_names([config])
        if find_method(config.precoder.method).reference:
            raise ValueError(
                f"{config.precoder.method} is an unquantised bound, so it "
                "cannot cross the link. Use it with `onebit sweep`"
            )
    if "driver" in roles:
        from sdr.radios.registry import check_radio

        simulator = config.simulator()
        check_radio(config.radio, simulator)
        taps = simulator.known_taps(0)
        if taps.nbytes > frames.MAX_PAYLOAD_BYTES:
            raise ValueError(
                f"a block's taps take {taps.nbytes >> 20:,} MiB, and a message holds "
                f"{frames.MAX_PAYLOAD_BYTES >> 20} MiB. Use fewer antennas, users or taps"
            )
        if "precoder" in roles:
            config.check_method(taps)
    if config.wire.keys:
        for role in roles:
            Keys(config.wire.keys, role)
    return config
