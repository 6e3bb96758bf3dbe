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
    from sdr.radios.burst_link import BurstLink
    from sdr.radios.transceiver import Transceiver
    from testbed.config import Config

_DISTRIBUTION = "onebit-testbed"
_OURS = ("precoder", "sdr", "sims", "testbed")
_PROVIDERS = {**dict.fromkeys(_OURS, _DISTRIBUTION), "iio": "pylibiio", "adi": "pyadi-iio"}
_FRESH = "use a virtual environment for onebit-testbed alone, as `make` does"
_CABLE_BURSTS, _CABLE_SYMBOLS, _GOOD_EVM = 20, 16_384, 0.05
_WEAK = 10**-2.5
_IMPROVE = "Tighten the connectors, raise radio.tx_gain_db or try another carrier"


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


def _cable_test(link: "BurstLink") -> tuple[str, str | None]:
    """What long bursts from one antenna show, and a remedy if that is not good."""
    import numpy as np

    from sdr.modem.frame import known_symbols
    from sdr.radios.payloads import Symbols

    errors = []
    for number in range(_CABLE_BURSTS):
        sent = known_symbols("cable test", _CABLE_SYMBOLS, number)
        errors.append(np.mean(np.abs(link.send_with_retry(Symbols(sent)).payload - sent) ** 2) / 2)
    evm = float(np.sqrt(np.mean(errors)))
    return f"EVM {evm:.2%}", _IMPROVE if evm > _GOOD_EVM else None


def _array_test(link: "BurstLink", antennas: int, taps: int) -> tuple[str, str | None]:
    """What soundings of all antennas show, and a remedy if that is not good."""
    import numpy as np

    from sdr.modem import sounding
    from sdr.modem.array_frame import ArrayFrame
    from sdr.radios.payloads import ArraySlots

    probe = ArraySlots(ArrayFrame(antennas))
    first = sounding.measure(link.send_with_retry(probe), taps)
    drift = max(sounding.pick_up(link.send_with_retry(probe), first)[1], 0.0)
    found = (
        f"SNR {-10 * np.log10(first.noise.mean() + 1e-12):.0f} dB, {first.left_out:.1%} of the "
        f"power outside {taps} tap(s), a change of {drift:.1%} from one burst to the next"
    )
    power = (np.abs(first.taps) ** 2 - first.error).sum(axis=0)
    for kind, powers in (("antenna", power.mean(axis=0)), ("user", power.mean(axis=1))):
        if weak := np.flatnonzero(powers < _WEAK * powers.max()).tolist():
            return (
                found,
                f"Over 25 dB too weak: {kind} {', '.join(map(str, weak))}. Check its cable",
            )
    return found, "Raise channel.taps" if first.left_out > 0.05 else None


def _cable(kind: "type[Transceiver]", config: "Config") -> str:
    from sdr.radios.base import Hooks
    from sdr.radios.burst_link import BurstLink
    from sdr.radios.registry import check_radio
    from testbed.roles.signals import stop_signals

    def check() -> None:
        if select.select([signals], [], [], 0)[0]:
            raise KeyboardInterrupt

    faults: list[str] = []
    hooks, array = Hooks(faults.append, check), None
    if config.radio.mode == "direct":
        check_radio(config.radio, simulator := config.sized().simulator())
        array = simulator.antennas, simulator.users
    with (
        stop_signals() as signals,
        contextlib.closing(BurstLink(kind, config.radio, hooks, array)) as link,
    ):
        quality, remedy = (
            _array_test(link, array[0], simulator.known_count) if array else _cable_test(link)
        )
    report = link.report()
    found = (
        f"{'emulated, ' * report['emulated']}{quality}, gains TX {report['tx_gain_db']:g} dB and "
        f"RX {report['rx_gain_db']} dB, carrier offset {round(report['carrier_offset_hz']):,} Hz, "
        f"{'timed' if report['timed'] else 'repeated'} bursts: "
        "{sent} sent, {resent} resent, {lost} lost".format(**report["bursts"])
    )
    if remedy := remedy or (_IMPROVE if report["bursts"]["lost"] else None):
        faults.append(remedy)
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
    from sdr.radios.registry import find_transceiver
    from sdr.radios.session import OPENING_S
    from sdr.radios.watchdog import Watchdog
    from testbed.config import load_config

    config = load_config(source, overrides)
    if config.radio.backend == "loopback":
        if cable:
            raise ValueError("--cable needs a radio, such as radio.backend = pluto, not loopback")
        info(f"{'-':8}{'radio':16}not needed: radio.backend is loopback")
        return True
    kind = find_transceiver(config.radio)
    checks: dict[str, Callable[[], str]] = {}
    if kind.extra:
        checks[f"extra `{kind.extra}`"] = functools.partial(_packages, kind.extra)
    for name, check in kind.doctor_checks(config.radio).items():
        checks[name] = functools.partial(Watchdog.once, check, OPENING_S)
    if cable:
        checks["cable"] = functools.partial(_cable, kind, config)
    healthy = all(_passes(name, check) for name, check in checks.items())
    if healthy and not cable:
        info(f"{'-':8}{'cable':16}not tested: fit the 30 dB attenuator, and add --cable")
    return healthy
