"""One experiment: the settings that decide its counts, and the steps that follow from them."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from pydantic import Field

from precoder import limits
from precoder.api import SlotPrecoder, sender_for
from precoder.arrays import Complex, Ints
from precoder.checks import check_job, check_options, check_size, isi_warning
from precoder.method import Options, Size
from precoder.names import count_of, hint
from precoder.registry import BUILT_IN, find_method
from precoder.waveforms.base import Waveform
from precoder.waveforms.ofdm import Ofdm
from precoder.waveforms.single_carrier import SingleCarrier
from sdr.channels import csi
from sdr.channels.model import file_sizes
from sdr.channels.settings import ChannelSettings
from sdr.seeds import block_rng
from sdr.settings import Count, Settings
from sdr.simulation.impairments import ImpairmentSettings
from sdr.simulation.simulator import Simulator
from sims.settings import LinkSettings, OfdmSettings, PrecoderSettings, ReceiverSettings

CONFIG_FORMAT = 2


class Experiment(Settings):
    """What the link and a sweep point share. Building one opens no file and runs no user code."""

    format: Count = Field(default=CONFIG_FORMAT, ge=1, le=CONFIG_FORMAT)
    """The version of the config format. Format 1 keeps the old timing and stopping rules."""
    seed: Count = Field(default=1, ge=0, lt=2**63)
    """Decides every channel, payload and noise realisation."""
    link: LinkSettings = LinkSettings()
    channel: ChannelSettings = ChannelSettings()
    flaws: ImpairmentSettings = ImpairmentSettings()
    """The `[impairments]` section, under the name that stored results give it."""
    precoder: PrecoderSettings = PrecoderSettings()
    ofdm: OfdmSettings = OfdmSettings()
    receiver: ReceiverSettings = ReceiverSettings()

    def sized(self) -> Self:
        """This experiment with the sizes that its channel and its waveform fix."""
        given = self.link.model_dump(include={"users", "antennas"}, exclude_unset=True)
        link = self.link.model_copy(update=file_sizes(self.channel, self.format, **given))
        check_size(Size(link.antennas, link.users, 1, 1))
        sized = self.model_copy(update={"link": link})
        if not isinstance(ofdm := self.waveform, Ofdm):
            return sized
        if ofdm.prefix is None:
            ofdm = ofdm.for_channel(sized.simulator().known_count)
        return sized.with_prefix(ofdm.prefix)

    def with_prefix(self, prefix: int | None) -> Self:
        """This OFDM experiment with that cyclic prefix, and the block length that follows."""
        settings = self.ofdm.model_copy(update={"prefix": prefix})
        slots = Ofdm(settings.fft_size, settings.subcarriers, prefix).slots(self.symbol_rows)
        if slots > limits.MAX_SLOTS:
            raise ValueError(
                f"{settings.symbols:,} OFDM symbols take {slots:,} slots, and the limit "
                f"for a block is {limits.MAX_SLOTS:,}; lower ofdm.symbols"
            )
        link = self.link.model_copy(update={"slots_per_block": slots, "warmup_slots": 0})
        return self.model_copy(update={"link": link, "ofdm": settings})

    def with_warmup(self, slots: int) -> Self:
        """This experiment with that many leading slots left uncounted."""
        return self.model_copy(
            update={"link": self.link.model_copy(update={"warmup_slots": slots})}
        )

    @property
    def waveform(self) -> Waveform:
        if self.link.waveform != Ofdm.name:
            return SingleCarrier()
        return Ofdm(self.ofdm.fft_size, self.ofdm.subcarriers, self.ofdm.prefix)

    @property
    def symbol_rows(self) -> int:
        """The symbols that each user is sent in a block."""
        if self.link.waveform != Ofdm.name:
            return self.link.slots_per_block
        return self.ofdm.symbols * self.ofdm.subcarriers

    @property
    def counted_bits(self) -> int:
        """The bits that each user counts in a block."""
        return (self.symbol_rows - self.link.warmup_slots) * self.link.constellation.bits

    @property
    def keeps_first_defaults(self) -> bool:
        """Whether timing and CSI are those of config format 1, which the paper's setting keeps."""
        radio = getattr(self, "radio", None)  # a whole config has one, perhaps with a real channel
        real = radio is not None and radio.backend != "loopback" and radio.mode == "direct"
        as_in_paper = csi.is_papers_channel(self.channel) and self.link.modulation == "psk"
        return self.format == 1 or (as_in_paper and not real)

    def simulator(self) -> Simulator:
        """The simulated DACs, channel and noise, with the CSI that suits the method."""
        link, name, rule = self.link, self.precoder.method, csi.FORMAT_1
        if not self.keeps_first_defaults:
            # A user's function gets all taps. Its file is not run, and may be on another host.
            rule = csi.rule_for(find_method(name).csi if name in BUILT_IN else None)
        return Simulator(
            self.channel,
            self.flaws,
            seed=self.seed,
            antennas=link.antennas,
            users=link.users,
            slots=link.slots_per_block,
            config_format=self.format,
            rule=rule,
            lead_in=not self.keeps_first_defaults and link.waveform != Ofdm.name,
        )

    def payload(self, block: int, lead_in: int = 0) -> Ints:
        """The block's symbols, [row, user], after `lead_in` rows of dummy symbols.

        They are the top bits of raw PCG64 words. NumPy keeps those words the same in every
        version, so all hosts and replays agree.
        """

        def symbols(purpose: str, rows: int) -> Ints:
            generator = block_rng(self.seed, block, purpose).bit_generator
            words = generator.random_raw((rows, self.link.users))
            return (words >> np.uint64(64 - self.link.constellation.bits)).astype(np.int64)

        payload = symbols("payload", self.symbol_rows)
        return np.concatenate([symbols("lead-in", lead_in), payload]) if lead_in else payload

    def options(self, lead_in: int = 0) -> Options:
        """The method's options. One config serves many methods, so each gets what it can use."""
        link, chosen, method = self.link, self.precoder, find_method(self.precoder.method)
        snr_db = chosen.design_snr_db
        # Without the SNR, a method would spend its power on a weak user whom it cannot help.
        wanted = method.snr == "needed" or (self.format > 1 and self.channel.has_unequal_users)
        if isinstance(snr_db, str) or (snr_db is None and wanted):
            snr_db = link.snr_db
        offered = {"lookahead": chosen.lookahead, **(chosen.options or {})}
        own = {key: v for key, v in offered.items() if key in method.options and v is not None}
        own |= {"solver": chosen.solver} if chosen.solver != "native" else {}
        uncounted = lead_in + link.warmup_slots
        given = Options(link.order, snr_db, uncounted, own, link.modulation, self.waveform)
        return check_options(chosen.method, method, given)

    def sender(self, taps: Complex, lead_in: int = 0) -> SlotPrecoder:
        """A one-bit precoder for one block with these taps."""
        return sender_for(taps, self.precoder.method, self.options(lead_in))

    def design(self, taps: Complex, symbols: Ints, lead_in: int = 0) -> tuple[Complex, int]:
        """The signal [slot, antenna] of a method or a bound, and its fallbacks to HiGHS."""
        if reference := find_method(self.precoder.method).reference:
            return reference(taps, symbols, self.options(lead_in)), 0
        sender = self.sender(taps, lead_in)
        return np.concatenate([sender.feed(symbols), sender.finish()]), sender.fallbacks

    def transmit(self, simulator: Simulator, block: int) -> tuple[Complex, int]:
        """`design` for one block of the simulator, with its lead-in."""
        lead_in = simulator.lead_in
        return self.design(simulator.known_taps(block), self.payload(block, lead_in), lead_in)

    def check_method(self, taps: Complex) -> str | None:
        """Refuse a job that the method cannot do; give its warning about these taps, if any."""
        link, method = self.link, find_method(self.precoder.method)
        size = Size(link.antennas, link.users, len(taps), self.symbol_rows)
        check_job(self.precoder.method, method, size, self.options())
        return method.advice(taps) if method.advice else None

    def block_bytes(self, taps: int) -> float:
        """The memory that it takes to precode a whole block and score it."""
        link, method = self.link, find_method(self.precoder.method)
        size = Size(link.antennas, link.users, taps, self.symbol_rows)
        lines = min(link.order, 64)  # the exact BER of PSK has arrays for each decision line
        arrays = link.slots_per_block * (64.0 * link.antennas + 24.0 * link.users * (lines + 8))
        return arrays + method.memory_bytes(size, self.options())

    def signal_key(self) -> str:
        """All that decides the noiseless samples and their receiver, but for the noise level."""
        ignored: Any = {"link": {"snr_db", "blocks"}, "precoder": True}
        settings = self.model_dump_json(include=set(Experiment.model_fields), exclude=ignored)
        return f"{settings} {self.precoder.method} {self.options()}"

    def warnings(self, simulator: Simulator) -> list[str]:
        """What a user should know before trusting the figures."""
        constellation, found = (
            self.link.constellation,
            simulator.model.warnings_at(self.link.snr_db),
        )
        taps = len(simulator.model.powers) - (simulator.timing or 0)
        if warning := isi_warning(self.waveform, taps):
            found = [*found, warning]
        rows = self.symbol_rows - self.link.warmup_slots
        if self.receiver.gain == "blind" and rows < constellation.rows_for_gain:
            found = [
                *found,
                f"a block has {count_of(rows, 'symbol')} for each user, and a {constellation} "
                f"receiver needs {constellation.rows_for_gain} to find its gain. Use longer blocks",
            ]
        return found

    def describe_signal(self) -> list[str]:
        """Short phrases for the prefix's overhead and the receiver's gain, where they arise."""
        phrases, constellation = [], self.link.constellation
        if isinstance(ofdm := self.waveform, Ofdm):
            phrases.append(
                f"OFDM on {ofdm.subcarriers:,} of {ofdm.fft_size:,} subcarriers with a prefix of "
                f"{ofdm.prefix} ({1 - ofdm.fft_size / ofdm.symbol_slots:.1%} of the slots sent)"
            )
        if constellation.has_gain:
            phrases.append(f"{constellation} with the {self.receiver.gain} gain")
        return phrases

    def describe(self, simulator: Simulator) -> list[str]:
        """Short phrases for what a sweep simulates, noise apart."""
        phrases = simulator.describe() + self.describe_signal()
        if self.link.constellation.has_gain:
            source = "one noisy copy" if self.receiver.gain == "blind" else "the noiseless samples"
            phrases.append(
                f"an exact BER holds the gain fixed, as found from {source} of the block"
            )
        return phrases


def check_option_names(experiments: Iterable[Experiment]) -> None:
    """Refuse a key of `precoder.options` that none of these experiments' methods has."""
    chosen = [experiment.precoder for experiment in experiments]
    names = dict.fromkeys(settings.method for settings in chosen)
    known = dict.fromkeys(key for name in names for key in find_method(name).options)
    for key in (key for settings in chosen for key in settings.options or ()):
        if key not in known:
            remedy = hint(key, known) if known else "leave it out"
            raise ValueError(f"precoder.options.{key} is no option of {', '.join(names)}; {remedy}")
