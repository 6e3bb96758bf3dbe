#!/usr/bin/env python3
"""A GNU Radio flowgraph that listens to a run's tap and prints each user's received power.

Run it with the Python that has GNU Radio, before or during the run:

    /usr/bin/python3 examples/gnuradio_tap.py tcp://127.0.0.1:5600 --users 4
    onebit run --set wire.tap=tcp://127.0.0.1:5600
"""

import argparse
import time

from gnuradio import blocks, gr, zeromq


class TapPower(gr.top_block):
    """ZMQ SUB Source -> Deinterleave -> for each user: |y|^2 -> Moving Average -> Probe."""

    def __init__(self, address, users, save_to=None):
        super().__init__("onebit tap")
        source = zeromq.sub_source(gr.sizeof_gr_complex, 1, address)
        split = blocks.deinterleave(gr.sizeof_gr_complex)
        self.connect(source, split)
        self.probes = [blocks.probe_signal_f() for _ in range(users)]
        for user, probe in enumerate(self.probes):
            average = blocks.moving_average_ff(256, 1 / 256)
            self.connect((split, user), blocks.complex_to_mag_squared(), average, probe)
        if save_to:
            self.connect(source, blocks.file_sink(gr.sizeof_gr_complex, save_to))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("address", help="the run's wire.tap")
    parser.add_argument("--users", type=int, default=4, help="the run's link.users")
    parser.add_argument("--seconds", type=int, default=30, help="how long to listen")
    parser.add_argument("--save", metavar="FILE", help="also store the samples as complex64")
    options = parser.parse_args()
    graph = TapPower(options.address, options.users, options.save)
    graph.start()
    try:
        for _ in range(options.seconds):
            time.sleep(1)
            print("Power by user:", *(f"{p.level():7.2f}" for p in graph.probes), flush=True)
    except KeyboardInterrupt:
        pass
    graph.stop()
    graph.wait()


if __name__ == "__main__":
    main()
