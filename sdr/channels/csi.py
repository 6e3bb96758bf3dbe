"""Which taps a precoder is told of: its channel state information (CSI)."""

from sdr.channels.settings import ChannelSettings


def is_papers_channel(channel: ChannelSettings) -> bool:
    """Whether the taps are Rayleigh and of equal power, where the paper fixes the timing."""
    return channel.model == "rayleigh" and len(set(channel.tap_powers_db or [0])) == 1
