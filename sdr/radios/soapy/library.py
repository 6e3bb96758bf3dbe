"""SoapySDR's C interface through ctypes. Its own Python binding is not on PyPI."""

import ctypes
import ctypes.util
import functools
import os
from ctypes import POINTER, byref, c_bool, c_char_p, c_double, c_int, c_size_t, c_void_p
from ctypes import c_long as c_timeout
from ctypes import c_longlong as c_time
from typing import Any

from sdr.radios.base import RadioError

TX, RX = 0, 1
END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)
_ABI = "0.8"
_LOG_WARNINGS = 4
_NAMES = (f"libSoapySDR.so.{_ABI}", f"libSoapySDR.{_ABI}.dylib")
_INSTALL = (
    f"Install SoapySDR {_ABI} and your radio's module:\n"
    f"  Debian, Ubuntu: sudo apt-get install --no-install-recommends libsoapysdr{_ABI} "
    f"soapysdr{_ABI}-module-uhd (or -lms7, -bladerf)\n"
    "  Fedora: sudo dnf install SoapySDR\n"
    "  macOS: brew install soapysdr"
)


class Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class _Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("vals", POINTER(c_char_p)))


class _Text(c_void_p):
    """A string that the caller must free."""


_Texts, _Ranges = POINTER(c_char_p), POINTER(Range)
_CHANNEL, _LENGTH = (c_int, c_size_t), POINTER(c_size_t)
_TRANSFER = (c_void_p, POINTER(c_void_p), c_size_t, POINTER(c_int))
# SoapySDRDevice_NAME: the result, then the arguments that follow the device.
_DEVICE_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "unmake": (c_int,),
    "getHardwareKey": (_Text,),
    "getHardwareInfo": (_Kwargs,),
    "getNumChannels": (c_size_t, c_int),
    "getFullDuplex": (c_bool, *_CHANNEL),
    "listAntennas": (_Texts, *_CHANNEL, _LENGTH),
    "setAntenna": (c_int, *_CHANNEL, c_char_p),
    "hasGainMode": (c_bool, *_CHANNEL),
    "setGainMode": (c_int, *_CHANNEL, c_bool),
    "getGainRange": (Range, *_CHANNEL),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getFrequencyRange": (_Ranges, *_CHANNEL, _LENGTH),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "getBandwidthRange": (_Ranges, *_CHANNEL, _LENGTH),
    "setBandwidth": (c_int, *_CHANNEL, c_double),
    "listClockSources": (_Texts, _LENGTH),
    "setClockSource": (c_int, c_char_p),
    "listTimeSources": (_Texts, _LENGTH),
    "setTimeSource": (c_int, c_char_p),
    "hasHardwareTime": (c_bool, c_char_p),
    "getHardwareTime": (c_time, c_char_p),
    "setHardwareTime": (c_int, c_time, c_char_p),
    "listSensors": (_Texts, _LENGTH),
    "readSensor": (_Text, c_char_p),
    "listChannelSensors": (_Texts, *_CHANNEL, _LENGTH),
    "readChannelSensor": (_Text, *_CHANNEL, c_char_p),
    "setupStream": (c_void_p, c_int, c_char_p, POINTER(c_size_t), c_size_t, c_void_p),
    "closeStream": (c_int, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_time, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_time),
    "readStream": (c_int, *_TRANSFER, POINTER(c_time), c_timeout),
    "writeStream": (c_int, *_TRANSFER, c_time, c_timeout),
    "readStreamStatus": (c_int, c_void_p, _LENGTH, POINTER(c_int), POINTER(c_time), c_timeout),
}
_OTHER_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "SoapySDRDevice_makeStrArgs": (c_void_p, c_char_p),
    "SoapySDRDevice_lastStatus": (c_int,),
    "SoapySDRDevice_lastError": (c_char_p,),
    "SoapySDR_getLibVersion": (c_char_p,),
    "SoapySDR_setLogLevel": (None, c_int),
    "SoapySDR_listModules": (_Texts, _LENGTH),
    "SoapySDR_loadModule": (_Text, c_char_p),
    "SoapySDR_getLoaderResult": (_Kwargs, c_char_p),
    "SoapySDR_free": (None, c_void_p),
    "SoapySDRStrings_clear": (None, POINTER(_Texts), c_size_t),
    "SoapySDRKwargs_clear": (None, POINTER(_Kwargs)),
}


class DriverError(RadioError):
    """A device's driver threw an exception. The message is the driver's own."""


def _open_library() -> ctypes.CDLL:
    for name in _NAMES:
        try:
            return ctypes.CDLL(name)
        except OSError:
            continue
    if not (found := ctypes.util.find_library("SoapySDR")):
        raise OSError("not found")
    return ctypes.CDLL(found)


@functools.cache
def load() -> ctypes.CDLL:
    """The library, with its functions declared. No module is loaded."""
    try:
        library = _open_library()
        library.SoapySDR_getABIVersion.restype = c_char_p
    except (OSError, AttributeError):
        raise RadioError(f"SoapySDR is not installed. {_INSTALL}") from None
    # Version 0.7 gives setupStream other arguments, which would crash.
    if not (abi := library.SoapySDR_getABIVersion().decode()).startswith(_ABI):
        raise RadioError(f"SoapySDR has version {abi}. {_INSTALL}")
    device_functions = {
        f"SoapySDRDevice_{name}": (result, c_void_p, *arguments)
        for name, (result, *arguments) in _DEVICE_FUNCTIONS.items()
    }
    for name, (result, *arguments) in (device_functions | _OTHER_FUNCTIONS).items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    if "SOAPY_SDR_LOG_LEVEL" not in os.environ:
        library.SoapySDR_setLogLevel(_LOG_WARNINGS)
    return library


def _decode(text: bytes | None) -> str:
    return (text or b"").decode(errors="replace")


def _take(result: Any, length: int) -> Any:
    """`result` as Python values. The memory that the library gave with it is freed."""
    library = load()
    value: Any = result
    if isinstance(result, _Text):
        value = _decode(ctypes.cast(result, c_char_p).value)
        library.SoapySDR_free(result)
    elif isinstance(result, _Kwargs):
        value = {_decode(result.keys[i]): _decode(result.vals[i]) for i in range(result.size)}
        library.SoapySDRKwargs_clear(byref(result))
    elif isinstance(result, _Texts):
        value = [_decode(result[i]) for i in range(length)]
        library.SoapySDRStrings_clear(byref(result), length)
    elif isinstance(result, _Ranges):
        value = [(result[i].minimum, result[i].maximum) for i in range(length)]
        library.SoapySDR_free(result)
    return value


def _call(name: str, *arguments: Any) -> Any:
    function, length = getattr(load(), name), c_size_t()
    values = [os.fsencode(each) if isinstance(each, str) else each for each in arguments]
    if function.restype in (_Texts, _Ranges):
        values.append(byref(length))
    return _take(function(*values), length.value)


def call(name: str, *arguments: Any) -> Any:
    """Call SoapySDRDevice_NAME with and for Python's strings, lists and dictionaries."""
    result, library = _call(f"SoapySDRDevice_{name}", *arguments), load()
    if library.SoapySDRDevice_lastStatus():
        raise DriverError(_decode(library.SoapySDRDevice_lastError()).strip())
    return result


def version() -> str:
    return _decode(load().SoapySDR_getLibVersion())


def load_module(path: str) -> list[str]:
    """Load one module, and give its drivers. SoapySDR then loads no others by itself."""
    _call("SoapySDR_loadModule", path)  # a module that cannot be loaded has no drivers
    results: dict[str, str] = _call("SoapySDR_getLoaderResult", path)
    return [driver for driver, error in results.items() if not error]


def installed_drivers() -> list[str]:
    """Load every installed module, and give the drivers. No device is searched for."""
    return sorted({name for path in _call("SoapySDR_listModules") for name in load_module(path)})
