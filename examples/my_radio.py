"""A radio of your own: subclass `sdr.Transceiver`. This one is a matrix and some noise.

onebit run soapy --set radio.backend=examples/my_radio.py:MatrixRadio
"""

import numpy as np

from sdr import Transceiver


class MatrixRadio(Transceiver):
    emulated = True  # leave this out for hardware
    timed = True  # a capture starts when the burst does; if not, `send` must repeat the burst
    one_clock = True

    def tune(self, antennas, users, step):
        self.rng = np.random.default_rng(1)
        self.channel = 0.01 * self.gaussian(users, antennas)

    def set_tx_gain(self, gain_db):
        self.tx_gain = 10 ** (gain_db / 20)

    def set_rx_gain(self, gain_db):
        """This radio has no RX gain. One that has gives its range in `self.gains`."""

    def send(self, waveform):
        self.received = self.tx_gain * self.channel @ waveform

    def capture(self, count):
        return self.received[:, :count] + 1e-5 * self.gaussian(len(self.received), count)

    def close(self):
        self.tx_gain = 0.0

    def gaussian(self, rows, columns):
        return self.rng.standard_normal((rows, 2 * columns)).view(complex)
