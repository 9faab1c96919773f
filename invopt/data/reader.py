"""The public functions that read tables and measurements.

They check their options and hand over. The modules that do the work are imported on first use,
which keeps `import invopt` quick.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import EllipsisType
from typing import Any

from invopt.data.measurements import Measurements
from invopt.data.options import COMMENTS, Dialect, Instant, Marks, Timing, Window, checked_marks
from invopt.data.table import Table
from invopt.errors import InputError
from invopt.ranks import check_same_file, on_root

from mpi4py import MPI
from numpy.typing import ArrayLike

type _Name = str | EllipsisType | None
type _File = str | os.PathLike[str] | Table


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    first_line: int = 1,
    last_line: int | None = None,
    comments: str | Sequence[str] = COMMENTS,
    time: str | Sequence[str] | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    time_unit: str | None = None,
    interval: float | None = None,
    start: Instant | None = None,
    window: Window | None = None,
    every: int | None = None,
    missing: Marks | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Table:
    """Read the columns of a CSV or other text file, or of an Excel workbook (.xlsx, .xls).

    An option left at None is detected. Where a file is ambiguous, the error names the option
    that settles it. Dates and clock times become seconds from the first row. Rank 0 reads the
    file, and every rank gets the table.

    Args:
        path: The file. Its content tells the format, not its extension.
        sheet: The name of a workbook's sheet, needed if several hold tables.
        encoding: The encoding of a text file, such as "cp1251".
        delimiter: The character between cells; " " is any run of spaces and tabs.
        decimal: "." or ",". The other mark may then separate thousands.
        header: True if the first row read holds the names, False if it is data.
        first_line: The first line to read, counted from 1.
        last_line: The last line to read.
        comments: What a comment line of a text file starts with.
        time: The column of the time, or a list of the columns that make up a stamp, such as
            `["Date", "Time"]` or `["Year", "Month", "Day", "Hour"]`.
        time_format: What the stamps are, where the rows do not tell: "day-first", "month-first",
            "year-first", "h:mm", "mm:ss", "spreadsheet" (days), "unix" (seconds), or a format of
            `datetime.strptime`.
        time_zone: The zone of a clock that follows daylight saving, such as "Europe/Berlin".
        time_unit: The unit to convert the times to, such as "s" for a column in minutes.
        interval: The time from one row to the next, in seconds or `time_unit`. It replaces the
            file's own times.
        start: What becomes time zero: a stamp, or a number on the file's clock. Earlier rows are
            left out, unless `window` reaches back to them.
        window: The first and last time to keep, as stamps or as numbers counted from `start`.
            Either may be None.
        every: Keep only every n-th time of the window.
        missing: More numbers or texts that stand for no reading, such as -200 or "E03".
        comm: The ranks that make this call together.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("load.csv").write_text("Time (s);Force (kN)\\n0;0,0\\n10;1,5\\n")
        >>> table = invopt.read_table("load.csv")
        >>> table["force"].tolist(), table.units
        ([0.0, 1.5], ('s', 'kN'))
    """
    from invopt.data.parsing import parse_file

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the path of a file, not {path!r}.")
    marks = tuple(filter(None, [comments] if isinstance(comments, str) else comments))
    dialect = Dialect(sheet, encoding, delimiter, decimal, header, first_line, last_line, marks)
    timing = Timing(time, time_format, time_zone, time_unit, interval, start, window, every)
    no_readings = checked_marks(missing)
    check_same_file(comm, path)
    return on_root(comm, lambda: parse_file(Path(path).expanduser(), dialect, timing, no_readings))


def read_sheets(
    path: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD
) -> dict[str, Table | InputError]:
    """Read every visible sheet of a workbook, for a caller that chooses among them.

    Returns:
        For each sheet's name, in the workbook's order, its table, or else the error that
        `read_table` would raise for it. That is a `layout.NoNumbersError` for a sheet without
        numbers. A text file gives its one table under the name "". A file that cannot be opened
        at all, or a faulty text file, raises.
    """
    from invopt.data.parsing import parse_sheets

    check_same_file(comm, path)
    return on_root(comm, lambda: parse_sheets(Path(path).expanduser()))


def read_measurements(
    path: _File | Iterable[_File],
    *,
    times: ArrayLike | None = None,
    sensors: Mapping[Any, Any] | _File | None = None,
    x: _Name = ...,
    y: _Name = ...,
    z: _Name = ...,
    time: Sequence[str] | _Name = ...,
    value: str | Sequence[str] | EllipsisType = ...,
    sigma: float | Sequence[str | float] | Mapping[Any, Any] | _Name = ...,
    weights: str | Sequence[str] | Mapping[Any, Any] | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    time_unit: str | None = None,
    interval: float | None = None,
    start: Instant | None = None,
    window: Window | None = None,
    every: int | None = None,
    missing: Marks | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Measurements:
    """Read measured values from a file, with where and when they were taken, for a misfit.

    The file has a row for each measurement or, if you pass `sensors`, a column for each sensor.
    The options from `x` to `weights` name columns. One that is left out is found by its header,
    and None says that there is no such column. The result's `notices` tell which columns were
    taken and which readings were left out.

    Args:
        path: A file, or the result of `read_table`. Or a list of these, with one for each frame
            of a camera. Each frame may have its own points.
        times: For a list of frames, the time of each.
        sensors: For a logger's file, the position of each sensor by its column's name, as in
            `{"TC1": (0.003,)}`. A tuple of names is one sensor with several components. It may
            also be a second file or table that lists names and positions, and `x`, `y` and `z`
            then name that table's columns. A gap in a channel drops that reading alone.
        x: The first coordinate.
        y: The second coordinate.
        z: The third coordinate.
        time: The time of each row, or a list of the columns of the date and the clock time.
            Stamps become seconds from the first row.
        value: The measured value, or a list with a column for each component. With `sensors`,
            it lists what follows or precedes a sensor's name in its columns, as "ux" in "P1_ux".
        sigma: The standard deviation: a number, a column, or a list with one for each component.
            With `sensors` it may be a mapping from each sensor to any of these.
        weights: Factors on the simulated variables, one column for each. They must be named.
            With `sensors` it is a mapping from each sensor to numbers, such as its direction.
        time_format: What the stamps are, where the rows do not tell, such as "day-first".
        time_zone: The zone of a clock that follows daylight saving, such as "Europe/Berlin".
        time_unit: The unit to convert the times to, such as "s" for a column in minutes.
        interval: The time from one row to the next, in place of the file's own times.
        start: What becomes time zero: a stamp, or a number on the file's clock.
        window: The first and last time to keep, counted from `start`.
        every: Keep only every n-th time. `read_table` tells more of these seven options.
        missing: More numbers or texts that stand for no reading, such as -200 or "E03".
        comm: The ranks that make this call together.

    Example:
        >>> from pathlib import Path
        >>> text = "Time,TC1 (C),TC2 (C)\\n14:30:00,20.1,20.0\\n14:30:10,27.9,NAN\\n"
        >>> _ = Path("wall.csv").write_text(text)
        >>> depths = {"TC1": (0.003,), "TC2": (0.008,)}
        >>> readings = invopt.read_measurements("wall.csv", sensors=depths, sigma=0.1)
        >>> readings.times.tolist(), readings.values.tolist()
        ([0.0, 0.0, 10.0], [20.1, 20.0, 27.9])
    """
    from invopt.data.channels import positions_in, read_channels
    from invopt.data.clock import with_options
    from invopt.data.frames import frame_times, joined
    from invopt.data.rows import read_rows

    named = None if time is ... else time
    timing = Timing(named, time_format, time_zone, time_unit, interval, start, window, every)
    axes: dict[str, object] = {"x": x, "y": y, "z": z}
    columns = axes | {"time": time, "value": value, "weights": weights}

    def table_of(file: Any) -> Table:
        if isinstance(file, Table):
            return with_options(file, timing, checked_marks(missing))
        return read_table(file, **vars(timing), missing=missing, comm=comm)

    is_list = isinstance(path, Iterable) and not isinstance(path, str | bytes | Table)
    if is_list or times is not None:
        if others := [*replace(timing, time=None).given, *["sensors"] * (sensors is not None)]:
            raise InputError(
                f"`{others[0]}` is for a single file, and not for frames with `times`."
            )
        files: list[Any] = list(path) if is_list else [path]  # type: ignore[arg-type]
        moments = frame_times(times, [str(getattr(file, "source", file)) for file in files])
        tables = list(map(table_of, files))
        return joined(tables, [read_rows(table, columns, sigma) for table in tables], moments)
    table = table_of(path)
    if sensors is None:
        return read_rows(table, columns, sigma)

    components = [] if value is ... else [value] if isinstance(value, str) else list(value)
    notices: list[str] = []
    if isinstance(sensors, str | os.PathLike | Table):
        places = sensors if isinstance(sensors, Table) else read_table(sensors, comm=comm)
        sensors, listed, notices = positions_in(
            places, table, axes, components, find_sigma=sigma is ...
        )
        sigma = listed if sigma is ... else sigma
    elif not isinstance(sensors, Mapping) or any(axis is not ... for axis in axes.values()):
        raise InputError(
            "`sensors` must map each column's name to its position, as in {'TC1': (0.003,)}, or "
            "be a table of positions. Only such a table has columns for `x`, `y` and `z`."
        )
    is_lone_row = len(table) == 1 and not table._clock.columns and not table._timing.given
    measurements = read_channels(
        table,
        sensors,
        components=components,
        sigma=None if sigma is ... else sigma,
        weights=weights,
        is_timed=time is not None and not is_lone_row,
    )
    measurements.notices += tuple(notices)
    return measurements
