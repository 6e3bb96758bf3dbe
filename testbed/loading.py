"""Results as Python objects: what `run` and `sweep` return, and `load` for stored ones.

Only the folder's own JSON and arrays are read. Nothing that they name is opened, run or unpickled.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from precoder.names import choose
from sims.metrics.tally import Estimate
from sims.sweep.record import CHECKPOINT, Checkpoint, load_checkpoint
from sims.sweep.tables import Row, point_rows, target_rows, user_rows
from testbed.reports import notebook, summary
from testbed.reports.sweep_view import points_table, targets_table
from testbed.reports.tables import interval_notes
from testbed.results import RESULT, read_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _data_frame(rows: list[Row]) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas. Run `pip install pandas`") from error
    return pandas.DataFrame(rows)


def _notes(status: str, reason: str | None, warnings: list[str], origin: str) -> str:
    lines = [] if status == "complete" else [f"Not complete: {reason or 'killed, or still going'}"]
    lines += [f"Warning: {warning}" for warning in warnings]
    return "".join(map(notebook.paragraph, [*lines, origin]))


@dataclass(frozen=True)
class SweepResult:
    """A sweep's figures. Each table is a list of dicts, as in its CSV file; None is an empty cell.

    Attributes:
        folder: Where the tables, plots and report are.
        rows: `sweep.csv`: the swept keys, then `ber`, `ci_low`, `ci_high`, `blocks` and more.
        users: `users.csv`: the same for each user.
        targets: `targets.csv`: the SNR that each curve needs for `measure.target_ber`.
    """

    folder: Path
    rows: list[dict[str, Any]]
    users: list[dict[str, Any]] = field(repr=False)
    targets: list[dict[str, Any]]

    @classmethod
    def _of(cls, record: Checkpoint, folder: Path) -> Self:
        result = cls(folder, point_rows(record), list(user_rows(record)), target_rows(record))
        vars(result)["_kept"] = record  # not a field: the folder may change, or the sweep grow
        return result

    @property
    def _record(self) -> Checkpoint:
        return vars(self).get("_kept") or load_checkpoint(self.folder)

    @property
    def status(self) -> str:
        """`complete`, `interrupted`, `failed`, or `running` if it was killed or is still going."""
        return self._record.status

    def to_pandas(self, table: str = "rows") -> Any:
        """One of the tables `rows`, `users` and `targets`, as a pandas DataFrame."""
        return _data_frame(getattr(self, choose(table, ("rows", "users", "targets"), "table")))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Draw all BER curves with their 95% intervals, and return the Matplotlib figure.

        Args:
            ax: The axes to draw on; those of a new figure by default.
            labels: New names for methods or curves, such as `{"horizon": "Proposed"}`.
            xlabel: The label of the horizontal axis.
            ylabel: The label of the vertical axis.
        """
        from sims.plots.paper import plot_sweep

        return plot_sweep(self._record, ax, labels or {}, xlabel, ylabel)

    def save_figure(
        self,
        path: str | os.PathLike[str],
        *,
        labels: Mapping[str, str] | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        width_inches: float = 3.5,
        min_ber: float | None = None,
    ) -> "Figure":
        """Write a PDF for a paper, and its data in a CSV file beside it. Returns the figure.

        Args:
            path: The PDF file, such as `ber.pdf`. The data then go to `ber.csv`.
            labels: New names for methods or curves. Matplotlib's `$...$` math works in all labels.
            xlabel: The label of the horizontal axis.
            ylabel: The label of the vertical axis.
            width_inches: The exact width; by default, one column of an IEEE paper.
            min_ber: The lower end of the vertical axis.
        """
        from sims.plots.paper import save_paper_figure

        texts = labels or {}, xlabel, ylabel
        return save_paper_figure(self._record, Path(path), *texts, width_inches, min_ber)

    def _repr_html_(self) -> str:
        record, parts = self._record, [notebook.table(points_table(self.rows))]
        parts += map(notebook.paragraph, interval_notes(self.rows))
        parts += [notebook.table(targets_table(self.targets))] if self.targets else []
        return "".join(parts) + _notes(record.status, record.reason, record.warnings, record.origin)


class RunResult(dict[str, Any]):
    """A run of the link: a dict with the contents of `result.json`, and with `folder`."""

    @property
    def folder(self) -> Path:
        """Where the results, plots and report are."""
        return Path(self["folder"])

    def _estimates(self) -> list[Estimate]:
        return [
            Estimate(user["bits"], user["bit_errors"], user["ber"], *(user["ci95"] or (0.0, 1.0)))
            for user in self["users"]
        ]

    @property
    def _origin(self) -> str:
        return str(self["radio"].get("summary", "Nothing went through a radio."))

    def to_pandas(self) -> Any:
        """A pandas DataFrame with a row for each user, as in a sweep's `users`."""
        columns = ("user", "ber", "ci_low", "ci_high", "bits", "bit_errors")
        rows = [
            (k, e.ber, e.low, e.high, e.bits, e.errors) for k, e in enumerate(self._estimates())
        ]
        return _data_frame([dict(zip(columns, row, strict=True)) for row in rows])

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each user's BER with its 95% interval, on `ax` if given, and return the figure."""
        from sims.plots.paper import plot_users

        return plot_users(self._estimates(), self["config"]["precoder"]["method"], self._origin, ax)

    def plot_constellation(self) -> "Figure":
        """Draw each user's latest received samples, and return the figure."""
        from testbed.reports.html_report import stored_constellation

        return stored_constellation(self.folder, self)

    def _repr_html_(self) -> str:
        notes = _notes(self["status"], self["reason"], self["warnings"], self._origin)
        return notebook.table(summary.count_table(self, len(self["users"]))) + notes


def load(folder: str | os.PathLike[str]) -> SweepResult | RunResult:
    """Open the stored run or sweep in `folder`, finished or not, from this or an earlier version.

    Raises:
        ValueError: The folder holds neither, or its files are damaged.
    """
    place = Path(folder).expanduser()
    if place.name in (RESULT, CHECKPOINT):
        place = place.parent
    try:
        if (place / RESULT).exists():
            run = RunResult(read_result(place), folder=place)
            run._repr_html_()  # reads every part that the methods rely on
            return run
        if (place / CHECKPOINT).exists():
            return SweepResult._of(load_checkpoint(place), place)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise ValueError(f"{place} is damaged ({error!r}). Restore it from a copy") from error
    inner = sorted(p.parent for name in (RESULT, CHECKPOINT) for p in place.glob(f"*/{name}"))
    remedy = f"Did you mean {inner[-1]}?" if inner else "Give the folder of a run or a sweep"
    raise ValueError(f"{place} holds no {RESULT} or {CHECKPOINT}. {remedy}")
