"""Shows a solve as it goes: a row for each iterate, and how far a long sweep has come."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from invopt.cli.console import is_first_rank, printable, say, write
from invopt.models.progress import logger
from invopt.optimize.result import Iteration

import numpy as np

_MOST_NUMBERS = 4  # more would not fit beside the other columns
_SECONDS_BETWEEN_LINES = 10.0


class IterationTable:
    """Prints each record that it is called with: in colour on a terminal, and plainly elsewhere."""

    def __init__(self, *, constrained: bool) -> None:
        self._constrained, self._lowest = constrained, np.inf
        self._has_header, self._console = False, None
        if is_first_rank() and sys.stdout.isatty():
            from rich.console import Console

            self._console = Console(highlight=False, markup=False, emoji=False, soft_wrap=True)

    def begin(self, title: str) -> None:
        """Start the table of one more solve."""
        say("\n" * self._has_header + title)
        self._has_header, self._lowest = False, np.inf

    def __call__(self, record: Iteration) -> None:
        is_best = record.objective < self._lowest
        cells = [  # the title, width, text and style of each
            ("Iter", 4, str(record.iteration), "dim"),
            ("Objective", 13, f"{record.objective:.6e}", "green" if is_best else ""),
            ("Gradient", 8, _short(record.gradient_norm), ""),
            ("Step", 8, _short(record.step) if record.iteration else "-", ""),
            *[("Violation", 9, _short(record.constraint_violation), "yellow")] * self._constrained,
            ("Solves", 6, str(record.solves), "dim"),
            ("Seconds", 7, f"{record.seconds:.1f}", "dim"),
        ]
        if sum(map(np.size, record.parameters.values())) <= _MOST_NUMBERS:
            cells += [
                (f"{name}{list(index) or ''}", 11, f"{value:.6g}", "cyan")
                for name, values in record.parameters.items()
                for index, value in np.ndenumerate(values)
            ]
        if not self._has_header:
            self._print([(title.rjust(width), "bold") for title, width, _, _ in cells])
        self._print([(text.rjust(max(width, len(t))), style) for t, width, text, style in cells])
        self._has_header, self._lowest = True, min(self._lowest, record.objective)

    def _print(self, cells: list[tuple[str, str]]) -> None:
        if self._console is None:
            say("  ".join(text for text, _ in cells))
            return
        from rich.text import Text

        self._console.print(Text("  ").join(Text(printable(text), style) for text, style in cells))


def _short(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2e}"


class _SweepProgress(logging.Handler):
    """A bar that vanishes on a terminal. In a log, a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: Any = None
        self._last_line = time.monotonic()

    def emit(self, record: Any) -> None:
        if record.done == record.total:
            self.close()
        elif self._bar or sys.stderr.isatty():
            self._bar = self._bar or self._new_bar()
            title, task = record.getMessage().partition(":")[0], self._bar.task_ids[0]
            self._bar.update(task, description=title, completed=record.done, total=record.total)
            self._bar.refresh()
        elif time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            write(f"  ({record.getMessage()})", sys.stderr)

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
            self._bar = None

    def _new_bar(self) -> Any:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        bar = Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task("")
        bar.start()
        return bar


@contextmanager
def showing_progress() -> Iterator[None]:
    handler, level = _SweepProgress(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        handler.close()
        logger.removeHandler(handler)
        logger.setLevel(level)
