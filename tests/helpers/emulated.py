"""An emulated Pluto for tests, reached through the real pyadi-iio and libiio."""

import contextlib

import numpy as np
from support import require

from sdr.radios.base import Hooks, RadioError
from sdr.radios.pluto import libiio
from sdr.radios.pluto.emulator.scene import Scene
from sdr.radios.pluto.emulator.server import Emulator
from sdr.radios.registry import open_radio
from testbed.config import load_config


def needs_libiio():
    """The module `adi`."""
    try:
        return libiio.load("adi")
    except RadioError as error:
        remedy = " ".join(str(error).split())
    require(False, remedy)


def emulator(**scene):
    needs_libiio()
    return Emulator(Scene(**scene))


def uris_of(bench):
    return dict(zip(("radio__uri", "radio__rx_uri"), bench.uris, strict=False))


def config_for(bench, preset="pluto", **settings):
    # In config format 1, a block in direct mode has no lead-in.
    settings = ({"format": 1} if preset == "pluto-direct" else {}) | settings | uris_of(bench)
    return load_config(preset, {key.replace("__", "."): v for key, v in settings.items()})


def radio_for(config, **hooks):
    radio = open_radio(config.radio, config.simulator(), config.link.snr_db, Hooks(**hooks))
    return contextlib.closing(radio)


def random_stream(config, seed=0):
    shape = (config.simulator().slots, 2 * config.link.antennas)
    return np.random.default_rng(seed).choice([-1.0, 1.0], shape).view(complex)


def carry(radio, block, stream):
    """Sound and send one block. Gives the taps and the samples."""
    taps = radio.sound(block)
    radio.begin(block)
    return taps, radio.transmit(stream)


def is_silent(bench):
    return all(
        set(radio.chip.tx.gains_db) == {-89.75}
        and not radio.buffers
        and radio.chip.tx.powered_down
        and not any(tone.raw for tone in radio.chip.tones)
        for radio in bench.radios
    )
