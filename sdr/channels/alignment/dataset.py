"""A channel file as realisations for the link: grouped, aligned, trimmed and scaled."""

import functools
from collections.abc import Sequence

import numpy as np

from precoder.arrays import Complex, Floats
from precoder.names import count_of
from sdr.channels.alignment.reader import Reader
from sdr.channels.alignment.survey import stored_powers, survey_file
from sdr.channels.timing import user_powers

_CACHE_BYTES = 1 << 25


def normalised(taps: Complex, normalise: str, file_power: float) -> Complex:
    """A realisation [tap, user, antenna], scaled as `channel.normalise` says."""
    powers = user_powers(taps).sum(axis=0)
    divisors = {"user": powers[:, None], "draw": powers.mean(), "file": file_power, "none": 1.0}
    return np.asarray(taps / np.sqrt(divisors[normalise]))


def group_draws(count: int, group: int, index: int) -> Sequence[int]:
    """Which of `count` single-user draws form a realisation of `group` users.

    Draws that follow each other are often neighbouring positions, which no array can separate. So
    a group's draws lie as far apart in the file as they can, and no draw is used twice.

    >>> [list(group_draws(11, 4, index)) for index in range(2)]
    [[0, 3, 6, 9], [1, 4, 7, 10]]
    """
    stride = (count - count // group) // (group - 1) if group > 1 else 1
    return range(index, index + group * stride, stride)


class ChannelDataset:
    """The realisations of a file. Only a piece of the file is in memory at a time.

    Attributes:
        count: How many realisations there are.
        group: How many of the file's draws make one realisation.
    """

    def __init__(self, reader: Reader, group: int, normalise: str) -> None:
        self.reader, self.group, self._normalise = reader, group, normalise
        self.survey = survey = survey_file(reader, scan_all=normalise == "file")
        draws = reader.draws
        self._usable = draws.count - len(survey.blocked)
        self.count = self._usable // group
        if not self.count:
            raise ValueError(
                f"{draws.path} has {count_of(self._usable, 'usable draw')} of one user, too few "
                f"for {group} users. Lower link.users"
            )
        # The n-th usable draw comes after as many blocked ones as have at most n usable before.
        self._usable_before = survey.blocked - np.arange(len(survey.blocked))
        self._piece = max(draws.piece // group, draws.gains.least_draws)
        self._read = functools.lru_cache(group)(self._read_piece)
        size = 16 * len(survey.profile) * group * draws.users * draws.antennas
        self._cached = functools.lru_cache(_CACHE_BYTES // size)(self._realisation)

    def taps(self, index: int) -> Complex:
        """One realisation, [tap, user, antenna], with each user's main tap at `survey.before`."""
        return self._cached(index).copy()

    def _realisation(self, index: int) -> Complex:
        taps = [self._users(place) for place in group_draws(self._usable, self.group, index)]
        return normalised(np.concatenate(taps, axis=1), self._normalise, self.survey.power)

    def _read_piece(self, start: int) -> tuple[Complex, Floats | None]:
        return self.reader.read(start, min(start + self._piece, self.reader.draws.count))

    def _users(self, place: int) -> Complex:
        """The users of a usable draw. One that the survey did not see may give way to the next."""
        survey, count = self.survey, self.reader.draws.count
        first = place + int(np.searchsorted(self._usable_before, place, side="right"))
        for draw in range(first, first + count):
            index = draw % count % self._piece
            values, delays = self._read(draw % count - index)
            if np.all(stored_powers(values[index][None]) > 1e-200):
                own = None if delays is None else delays[index]
                users = list(self.reader.users(values[index], own))
                if not (survey.has_noise_only and any(user.featureless for user in users)):
                    return np.stack([user.taps(survey.before, survey.after) for user in users], 1)
        raise ValueError(f"{self.reader.draws.path} has changed while in use. Start again")
