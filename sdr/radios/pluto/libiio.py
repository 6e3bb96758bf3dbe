"""Loading libiio and pyadi-iio, and reaching a Pluto, with a remedy for each way that fails."""

import ctypes
import ctypes.util
import errno
import importlib
import os
from importlib import metadata
from pathlib import Path
from typing import Any

from sdr.radios.base import RadioError
from sdr.radios.pluto.settings import check_uri

IIOD_PORT = 30431
_SYSFS_USB, _DEV_USB = Path("/sys/bus/usb/devices"), Path("/dev/bus/usb")
_INSTALL_EXTRA = (
    "Install the extra `pluto`: run `pip install '.[pluto]'` in the project's folder "
    "(`make pluto` does so)"
)
_INSTALL_LIBIIO = (
    "Install libiio 0.x, version 0.22 or later:\n"
    "  Debian, Ubuntu: sudo apt-get install libiio0\n"
    "  Fedora: sudo dnf install libiio\n"
    "  macOS: the 0.x package at https://github.com/analogdevicesinc/libiio/releases"
)
_UDEV = (
    'Put SUBSYSTEM=="usb", ATTRS{idVendor}=="0456", ATTRS{idProduct}=="b673", MODE="0666" in '
    "/etc/udev/rules.d/53-pluto.rules, run `sudo udevadm control --reload`, and plug it in again"
)


def load(name: str) -> Any:
    """The module `iio` or `adi`."""
    try:
        binding = metadata.version("pylibiio")
    except metadata.PackageNotFoundError:
        raise RadioError(f"pyadi-iio is not installed. {_INSTALL_EXTRA}") from None
    if not binding.startswith("0."):
        raise RadioError(f"pylibiio {binding} needs libiio 1.x, not 0.x. {_INSTALL_EXTRA}")
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise RadioError(f"cannot import {name} ({error}). {_INSTALL_EXTRA}") from None
    except (AttributeError, TypeError, OSError):
        # The binding looks its functions up at import, in whatever library it could find.
        raise RadioError(f"{_why_no_libiio()}. {_INSTALL_LIBIIO}") from None


def _why_no_libiio() -> str:
    """pylibiio 0.25 needs `iio_device_get_label`, which libiio has from 0.22 on."""
    if not (name := ctypes.util.find_library("iio")):
        return "libiio is missing"
    major, minor = ctypes.c_uint(), ctypes.c_uint()
    try:
        ctypes.CDLL(name).iio_library_get_version(ctypes.byref(major), ctypes.byref(minor), None)
    except OSError as error:
        return f"libiio cannot be loaded ({error})"
    except AttributeError:
        return "libiio is not version 0.x"
    return f"libiio {major.value}.{minor.value} does not work with pyadi-iio"


def usb_radios() -> dict[str, str]:
    """The IIO devices on USB that we may open: a description for each URI."""
    iio = load("iio")
    # `iio.scan_contexts` would search the network too, so ask libiio for USB alone.
    scan = iio._create_scan_context(b"usb", 0)
    found = ctypes.POINTER(iio._ContextInfoPtr)()
    try:
        count = iio._get_context_info_list(scan, ctypes.byref(found))
        uri, description = iio._context_info_get_uri, iio._context_info_get_description
        return {
            uri(info).decode(): description(info).decode(errors="replace") for info in found[:count]
        }
    except OSError:  # this machine or container has no USB at all
        return {}
    finally:
        iio._context_info_list_free(found)
        iio._destroy_scan_context(scan)


def why_no_usb_radio() -> str:
    """The cause and the remedy. libiio ignores a device that it may not open, so ask Linux."""
    for device in sorted(_SYSFS_USB.glob("*")):
        try:
            vendor, product, bus, address = (
                (device / name).read_text().strip()
                for name in ("idVendor", "idProduct", "busnum", "devnum")
            )
        except OSError:
            continue
        node = _DEV_USB / bus.zfill(3) / address.zfill(3)
        if (vendor, product) == ("0456", "b674"):
            return (
                "the Pluto on USB is in firmware-update (DFU) mode. Flash it, or plug it in again"
            )
        if (vendor, product) == ("0456", "b673"):
            if not node.exists():
                return f"a Pluto is on USB, but {node} is not here. Pass USB into this container"
            if not os.access(node, os.R_OK | os.W_OK):
                return f"a Pluto is on USB, but you have no permission for {node}.\n{_UDEV}"
            return "a Pluto is on USB, but it does not answer. Let it boot, or plug it in again"
    return (
        "no Pluto was found on USB.\n"
        "Plug a data cable into its middle USB port, and give it 15 s to boot.\n"
        "Without a radio, run `make pluto-emulated` or `make loopback`"
    )


def _only_usb_radio() -> str:
    found = usb_radios()
    if not found:
        raise RadioError(why_no_usb_radio())
    if len(found) > 1:
        listing = "".join(f"\n  {uri}  {description}" for uri, description in found.items())
        raise RadioError(f"there are several radios on USB. Set radio.uri to one of:{listing}")
    return next(iter(found))


def open_context(uri: str) -> Any:
    """The `iio.Context` at `uri`. pyadi-iio's own way hides the cause of a failure."""
    iio, uri = load("iio"), check_uri(uri)
    if uri.count(":") == 2 and iio.version[:2] < (0, 24):
        uri = uri.removesuffix(f":{IIOD_PORT}")
        if uri.count(":") == 2:
            raise RadioError(
                f"a port in {uri} needs libiio 0.24 or later. Upgrade libiio, "
                f"or give the emulator --port {IIOD_PORT}"
            )
    try:
        return iio.Context(_only_usb_radio() if uri == "usb:" else uri)
    except OSError as error:
        if uri.startswith("ip:"):
            remedy = "Check the address, and that the radio or the emulator is running"
        elif error.errno == errno.EBUSY:
            remedy = "Close the other program that is using it"
        elif error.errno in (errno.EACCES, errno.EPERM):
            remedy = _UDEV
        else:
            remedy = "A USB address changes each time the radio is plugged in; see `onebit doctor`"
        raise RadioError(f"cannot open the radio at {uri}: {cause(error)}.\n{remedy}") from None


def cause(error: OSError) -> str:
    """What went wrong in plain words. libiio reports both silence and a hang-up as EPIPE."""
    if error.errno in (errno.EPIPE, errno.ETIMEDOUT):
        return "it does not answer"
    return error.strerror or str(error)
