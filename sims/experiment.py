"""One experiment: the settings that decide its counts, and the steps that follow from them."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from precoder import limits
from precoder.api import SlotPrecoder
from precoder.arrays import Complex, Ints
from precoder.checks import SOLVERS, check_job, check_options, check_size
from precoder.constellations.psk import check_order
from precoder.method import Options, Size
from precoder.names import hint
from precoder.registry import find_method, spell
from sdr.channels.model import file_sizes
from sdr.channels.settings import ChannelSettings
from sdr.seeds import block_rng
from sdr.settings import Count, Settings, one_of
from sdr.simulation.impairments import ImpairmentSettings
from sdr.simulation.simulator import Simulator

CONFIG_FORMAT = 2
MAX_BLOCKS = 1_000_000_000
Decibels = Annotated[float, Field(ge=-limits.MAX_SNR_DB, le=limits.MAX_SNR_DB)]


class LinkSettings(Settings):
    """The `[link]` section of the config."""

    antennas: Count = Field(default=64, ge=1, le=limits.MAX_ANTENNAS)
    users: Count = Field(default=4, ge=1, le=limits.MAX_USERS)
    order: Annotated[Count, AfterValidator(check_order)] = 8
    slots_per_block: Count = Field(default=256, ge=1, le=limits.MAX_SLOTS)
    blocks: Count = Field(default=200, ge=1, le=MAX_BLOCKS)
    snr_db: Decibels = 5.0
    warmup_slots: Count = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _some_slot_counts(self) -> Self:
        if self.warmup_slots >= self.slots_per_block:
            raise ValueError(
                f"warmup_slots ({self.warmup_slots}) leaves no slot to count; "
                f"make it less than slots_per_block ({self.slots_per_block})"
            )
        return self

    @property
    def bits_per_symbol(self) -> int:
        return self.order.bit_length() - 1


class PrecoderSettings(Settings):
    """The `[precoder]` section of the config."""

    method: Annotated[str, AfterValidator(spell)] = "max-sum-min"
    solver: Annotated[str, one_of("solver", *SOLVERS)] = "native"
    lookahead: Count | None = Field(default=None, ge=0, le=limits.MAX_TAPS)
    design_snr_db: Decibels | Literal["link"] | None = None
    options: dict[str, Any] | None = None
    """A method's own options, or keyword arguments of your function, as `{ reg = 0.1 }`. Each is
    also a key, `precoder.options.reg`. In a sweep, a method gets those that it has."""


class Experiment(Settings):
    """What the link and a sweep point share. Building one opens no file and runs no user code."""

    format: Count = Field(default=CONFIG_FORMAT, ge=1, le=CONFIG_FORMAT)
    """The version of the config format. Format 1 keeps the first release's timing and windows."""
    seed: Count = Field(default=1, ge=0, lt=2**63)
    """Decides every channel, payload and noise realisation."""
    link: LinkSettings = LinkSettings()
    channel: ChannelSettings = ChannelSettings()
    flaws: ImpairmentSettings = ImpairmentSettings()
    """The `[impairments]` section, under the name that stored results give it."""
    precoder: PrecoderSettings = PrecoderSettings()

    def sized(self) -> Self:
        """This experiment with the sizes that its channel file fixes, if it has one."""
        given = self.link.model_dump(include={"users", "antennas"}, exclude_unset=True)
        sizes = file_sizes(self.channel, self.format, **given)
        link = self.link.model_copy(update=sizes)
        check_size(Size(link.antennas, link.users, 1, 1))
        return self.model_copy(update={"link": link})

    def check_method(self, taps: Complex) -> str | None:
        """Refuse a job that the method cannot do; give its warning about these taps, if any."""
        link, method = self.link, find_method(self.precoder.method)
        size = Size(link.antennas, link.users, len(taps), link.slots_per_block)
        check_job(self.precoder.method, method, size, self.options())
        return method.advice(taps) if method.advice else None

    def warnings(self, simulator: Simulator) -> list[str]:
        """What a user should know about this channel before trusting the figures."""
        return simulator.model.warnings_at(self.link.snr_db)

    def describe(self, simulator: Simulator) -> list[str]:
        """Short phrases for what is simulated, noise apart."""
        return simulator.describe()

    def signal_key(self) -> str:
        """All that decides the noiseless samples. Points with the same key share a precoding."""
        ignored = {"link": {"snr_db", "blocks"}, "precoder": True}
        settings = self.model_dump_json(include=set(Experiment.model_fields), exclude=ignored)  # type: ignore[arg-type]
        return f"{settings} {self.precoder.method} {self.options()}"

    def block_bytes(self, taps: int) -> float:
        """The memory that it takes to precode a whole block and score it."""
        link, method = self.link, find_method(self.precoder.method)
        size = Size(link.antennas, link.users, taps, link.slots_per_block)
        # The exact BER has arrays for each decision line.
        arrays = size.slots * (64.0 * link.antennas + 24.0 * link.users * (link.order + 8))
        return arrays + method.memory_bytes(size, self.options())

    @property
    def counted_bits(self) -> int:
        """The bits that each user counts in a block."""
        link = self.link
        return (link.slots_per_block - link.warmup_slots) * link.bits_per_symbol

    def options(self) -> Options:
        """The method's options. Experiments that differ only in SNR and give equal options
        send the same signal. One config serves many methods, so each gets what it can use."""
        chosen, method = self.precoder, find_method(self.precoder.method)
        snr_db = chosen.design_snr_db
        if isinstance(snr_db, str) or (snr_db is None and method.snr == "needed"):
            snr_db = self.link.snr_db
        offered = {"lookahead": chosen.lookahead, **(chosen.options or {})}
        own = {key: v for key, v in offered.items() if key in method.options and v is not None}
        own |= {"solver": chosen.solver} if chosen.solver != "native" else {}
        given = Options(self.link.order, snr_db, self.link.warmup_slots, own)
        return check_options(chosen.method, method, given)

    def simulator(self) -> Simulator:
        """The simulated DACs, channel and noise."""
        link = self.link
        sizes = {"antennas": link.antennas, "users": link.users, "slots": link.slots_per_block}
        return Simulator(
            self.channel, self.flaws, seed=self.seed, config_format=self.format, **sizes
        )

    def payload(self, block: int) -> Ints:
        """The block's symbols, [slot, user]: the top bits of raw PCG64 words.

        NumPy keeps raw words the same in every version, so all hosts and replays agree.
        """
        link = self.link
        words = block_rng(self.seed, block, "payload").bit_generator.random_raw(
            (link.slots_per_block, link.users)
        )
        return (words >> np.uint64(64 - link.bits_per_symbol)).astype(np.int64)

    def sender(self, taps: Complex) -> SlotPrecoder:
        """A one-bit precoder for one block with these taps."""
        shared = dict(vars(self.options()))
        own = shared.pop("own")
        return SlotPrecoder(taps, self.precoder.method, **shared, **own)

    def design(self, taps: Complex, symbols: Ints) -> tuple[Complex, int]:
        """A block's signal [slot, antenna], of a method or a bound, and its fallbacks."""
        if reference := find_method(self.precoder.method).reference:
            return reference(taps, symbols, self.options()), 0
        sender = self.sender(taps)
        return np.concatenate([sender.feed(symbols), sender.finish()]), sender.fallbacks


def check_option_names(experiments: Iterable[Experiment]) -> None:
    """Refuse a key of `precoder.options` that none of these experiments' methods has."""
    chosen = [experiment.precoder for experiment in experiments]
    names = dict.fromkeys(settings.method for settings in chosen)
    known = dict.fromkeys(key for name in names for key in find_method(name).options)
    for key in (key for settings in chosen for key in settings.options or ()):
        if key not in known:
            remedy = hint(key, known) if known else "leave it out"
            raise ValueError(f"precoder.options.{key} is no option of {', '.join(names)}; {remedy}")
