"""`onebit doctor`: each check gives what it found, or raises with the cause and the remedy.

Our own packages are imported late, since a clash or a missing dependency may have broken them.
"""

import contextlib
import functools
import importlib.util
import platform
import select
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.system.terminal import info

if TYPE_CHECKING:
    from sdr.radios.settings import RadioSettings

_DISTRIBUTION = "onebit-testbed"
_OURS = ("precoder", "sdr", "sims", "testbed")
_PROVIDERS = {**dict.fromkeys(_OURS, _DISTRIBUTION), "iio": "pylibiio", "adi": "pyadi-iio"}
_FRESH = "use a virtual environment for onebit-testbed alone, as `make` does"
_CABLE_BURSTS, _CABLE_SYMBOLS, _GOOD_EVM = 20, 16_384, 0.05


def _packages(extra: str = "") -> str:
    """The requirements of the base install, or those that an extra adds."""
    try:
        from packaging.requirements import Requirement

        listed = [Requirement(line) for line in metadata.requires(_DISTRIBUTION) or []]
    except ImportError as error:
        raise RuntimeError(f"{error}. Run `pip install .` in the project's folder") from None
    wanted = [r for r in listed if (r.marker.evaluate({"extra": extra}) if r.marker else not extra)]
    found, faults = [], []
    for requirement in wanted:
        try:
            version = metadata.version(requirement.name)
        except metadata.PackageNotFoundError:
            faults.append(f"{requirement.name} is missing")
            continue
        found.append(f"{requirement.name} {version}")
        if not requirement.specifier.contains(version, prereleases=True):
            faults.append(f"{found[-1]} is not {requirement.specifier}")
    if faults:
        target = f"'.[{extra}]'" if extra else "."
        raise RuntimeError(
            f"{'; '.join(faults)}.\nRun `pip install {target}` in the project's folder"
        )
    return ", ".join(found) if extra else f"all {len(found)}, on Python {platform.python_version()}"


def _names() -> str:
    """Unrelated projects also install packages called `sdr`, `sims`, `testbed` and `iio`."""
    providers = metadata.packages_distributions()
    for name, expected in _PROVIDERS.items():
        for other in providers.get(name, []):
            if other.lower().replace("_", "-") != expected:
                raise RuntimeError(
                    f"the project {other} also installs `{name}`.\n"
                    f"Run `pip uninstall {other}` and install {expected} again, or {_FRESH}"
                )
    home = Path(__file__).resolve().parents[2]
    for name in _OURS:
        spec = importlib.util.find_spec(name)
        origin = spec and spec.origin
        if not origin or Path(origin).resolve().parent != home / name:
            raise RuntimeError(
                f"`import {name}` finds {origin or 'nothing'}, not {home / name}.\n"
                f"Rename that file or take it off PYTHONPATH, or {_FRESH}"
            )
    return f"no clash over {', '.join(_PROVIDERS)}"


def _libiio() -> str:
    from sdr.radios.pluto.libiio import IIOD_PORT, load

    major, minor, _ = load("iio").version
    load("adi")
    note = f" (before 0.24, the emulator needs --port {IIOD_PORT})" if minor < 24 else ""
    return f"version {major}.{minor}{note}"


def _radio(uri: str) -> str:
    """Open the radio and let go of it, changing nothing."""
    from sdr.radios.pluto.device import Device

    device = Device(uri)
    device.release()
    return "{model} at {uri}, firmware {firmware}, {channels} channel(s)".format(**device.facts)


def _cable(settings: "RadioSettings") -> str:
    import numpy as np

    from sdr.modem.frame import known_symbols
    from sdr.radios.base import Hooks
    from sdr.radios.pluto.bursts import BurstLink
    from testbed.roles.signals import stop_signals

    def check() -> None:
        if select.select([signals], [], [], 0)[0]:
            raise KeyboardInterrupt

    faults: list[str] = []
    errors = []
    hooks = Hooks(faults.append, check)
    with stop_signals() as signals, contextlib.closing(BurstLink(settings, 1, 1, hooks)) as link:
        for number in range(_CABLE_BURSTS):
            payload = known_symbols("cable test", _CABLE_SYMBOLS, number)
            errors.append(
                np.mean(np.abs(link.send_with_retry(payload[None]).payload - payload) ** 2) / 2
            )
    evm, report = float(np.sqrt(np.mean(errors))), link.report()
    found = (
        f"{'emulated, ' * link.emulated}EVM {evm:.2%}, gains TX {report['tx_gain_db']:g} dB and "
        f"RX {report['rx_gain_db']} dB, carrier offset {round(report['carrier_offset_hz']):,} Hz, "
        "{sent} bursts sent, {resent} resent, {lost} lost".format(**report["bursts"])
    )
    if not faults and (evm > _GOOD_EVM or report["bursts"]["lost"]):
        faults.append("Tighten the connectors, raise radio.tx_gain_db or try another carrier")
    if faults:
        raise RuntimeError("\n".join([found, *faults]))
    return found


def _passes(name: str, check: Callable[[], str]) -> bool:
    try:
        verdict, text = "ok", check()
    except RuntimeError as error:
        verdict, text = "FAILED", str(error)
    info(f"{verdict:8}{name:16}" + text.replace("\n", "\n" + " " * 24))
    return verdict == "ok"


def examine(source: str, overrides: Sequence[str], cable: bool) -> bool:
    """Print each check, as far as the earlier ones allow. Gives whether all passed."""
    if not all([_passes("packages", _packages), _passes("package names", _names)]):
        return False
    from testbed.config import load_config

    radio = load_config(source, overrides).radio
    if radio.backend != "pluto":
        if cable:
            raise ValueError(f"--cable needs radio.backend = pluto, not {radio.backend}")
        info(f"{'-':8}{'radio':16}not needed: radio.backend is {radio.backend}")
        return True
    checks: dict[str, Callable[[], str]] = {
        "extra `pluto`": functools.partial(_packages, "pluto"),
        "libiio": _libiio,
        "radio": functools.partial(_radio, radio.uri),
    }
    if radio.rx_uri:
        checks["second radio"] = functools.partial(_radio, radio.rx_uri)
    if cable:
        checks["cable"] = functools.partial(_cable, radio)
    healthy = all(_passes(name, check) for name, check in checks.items())
    if healthy and not cable:
        info(f"{'-':8}{'cable':16}not tested: fit the 30 dB attenuator, and add --cable")
    return healthy
