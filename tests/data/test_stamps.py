"""Dates and clock times become the right elapsed seconds, or an error that names the option."""

import datetime
import random
import warnings
from zoneinfo import ZoneInfo

from invopt import InputError, read_measurements, read_table

import numpy as np
import pytest


@pytest.fixture
def logged(saved):
    """Reads a table of these stamps, with the row's number beside each."""

    def read(stamps, header="Time", **options):
        rows = [f"{stamp};{row}.5" for row, stamp in enumerate(stamps.split("|"))]
        return read_table(saved("\n".join([f"{header};T", *rows])), **options)

    return read


@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        ("2021-02-28T23:59:59.75|2021-03-01T00:00:00.25", [0.5]),
        ("2020-02-28 12:00|2020-03-01 12:00", [2 * 86400]),
        ("2021/6/1 9:05:00|2021/6/1 10:05:01", [3601]),
        ("31.12.2021 23:59:59,5|01.01.2022 00:00:00,0", [0.5]),
        ("12/31/21 11:59:00 PM|01/01/22 12:00:00 AM|01/01/22 12:00:00 PM", [60, 43260]),
        ("1/2/2021 11:59 a.m.|1/2/2021 1:00 p.m.", [3660]),
        ("01/02/2021 23:59|02/02/2021 00:00", [60]),
        ("01/02/2021 23:59|01/03/2021 00:00", [60]),
        ("21/01/02 23:59|21/01/03 00:00", [60]),
        ("13/01/21|14/01/21", [86400]),
        ("2021-06-01 23:59:00|2021-06-01 24:00:00|2021-06-02 00:01:00", [60, 120]),
        ("6/1/2021 10:00:00:250|6/1/2021 10:00:01:005", [0.755]),
        ("31-May-21 23:00|01-Jun-21 01:00", [7200]),
        ("Mon, May 31, 2021 11:00 PM|Tue, June 1, 2021 1:00 AM", [7200]),
        ("2021-10-31T02:59:00+02:00|2021-10-31T02:00:00+01:00", [60]),
        ("2021-06-01 10:00:00 -0500|2021-06-01T15:00:30Z", [30]),
        ("20210531T235959|20210601T000001", [2]),
        ("2021-05-31 23.59.59|2021-06-01 00.00.01", [2]),
        ("Mon May 31 23:59:59 2021|Tue Jun  1 00:00:01 2021", [2]),
        ("31/05/2021 - 23:59:59|01/06/2021 - 00:00:01", [2]),
        ("11:59:59 PM 5/31/2021|12:00:01 AM 6/2/2021", [86402]),
        ("31May2021:23:59:59|01Jun2021:00:00:01", [2]),
        ("2021.05.31. 23:59:59|2021.06.01. 00:00:01", [2]),
        ("2021年5月31日 23:59:59|2021年6月1日 0:00:01", [2]),
        ("2021:05:31 23:59:59|2021:06:01 00:00:01", [2]),
        ("23:59:58|23:59:59|00:00:00", [1, 2]),
        ("11:59:59 PM|12:00:01 AM", [2]),
        ("23:59|00:00", [60]),
        ("23:59:59|24:00:00|100:00:00", [1, 76 * 3600 + 1]),
        ("23:00:00|1.01:00:00|2 days, 1:00:00", [7200, 93600]),
        ("59:59.5|00:00.0|00:00.5", [0.5, 1]),
        ("59:59|1:00:00", [1]),
        ("44348.5|44348.5000115741|44348.5000231481", [1, 2]),
        ("1622541600.25|1622541601.5", [1.25]),
        ("1622541600250|1622541601500", [1.25]),
        ("1622541600250000|1622541601500000", [1.25]),
    ],
)
def test_stamps_become_seconds_from_the_first_row(logged, stamps, seconds):
    table = logged(stamps)
    assert (table.times.tolist(), table.time_unit) == ([0, *seconds], "s")
    if ":" in stamps:
        assert np.array_equal(table["Time"], table.times)


@pytest.mark.parametrize(
    ("header", "stamps", "seconds"),
    [
        ("Date;Time", "31/05/2021;23:59:59|01/06/2021;00:00:01", 2),
        ("Time;Date", "23:59:59;31/05/2021|00:00:01;03/06/2021", 2 + 2 * 86400),
        ("Date;Time;Half", "5/31/2021;11:59:59;AM|5/31/2021;12:00:01;PM", 2),
        ("Date&Time;ms", "2021/06/01 10:00:00;800|2021/06/01 10:00:01;0", 0.2),
        ("Date (dd/mm/yyyy)", "01/02/2021|02/02/2021", 86400),
        ("Time (mm:ss)", "10:00|10:01", 1),
        ("Time [hh:mm]", "10:00|10:01", 60),
        ("Date", "44348|44349.5", 129600),
        ("TIMESTAMP [TS]", "43832.4166666667|43832.4173611111", 60),
        ("Stamp;Elapsed time (s)", "10:00:00;0|10:00:00;0.25", 0.25),
        ("Date Time, GMT-05:00", "03/14/21 01:59:00 AM|03/14/21 03:00:00 AM", 3660),
    ],
)
def test_the_header_and_the_next_columns_complete_a_stamp(logged, header, stamps, seconds):
    assert logged(stamps, header).times.tolist() == [0, seconds]


SPRING = "2021-03-28 01:58|2021-03-28 01:59|2021-03-28 03:00"
AUTUMN = "2021-10-31 02:58|2021-10-31 02:59|2021-10-31 02:00"
HOURLY = "2021-10-31 01:00|2021-10-31 02:00|2021-10-31 02:00"


@pytest.mark.parametrize(
    ("stamps", "message", "options", "last"),
    [
        ("01/02/2021|02/02/2021", "line 3.*'day-first' or", {"time_format": "day-first"}, 86400),
        ("1/2/21 9:00|1/3/21 9:00", "'month-first'", {"time_format": "month-first"}, 86400),
        ("10:00|10:01", "'h:mm' or time_format='mm:ss'", {"time_format": "mm:ss"}, 1),
        (SPRING, "line 4.*jumps forward.*time_zone", {"time_zone": "Europe/Berlin"}, 120),
        (SPRING, "time_zone='UTC'", {"time_zone": "UTC"}, 3720),
        (AUTUMN, "line 4.*jumps back.*time_zone", {"time_zone": "Europe/Berlin"}, 120),
        (HOURLY, "line 4.*jumps back", {"time_zone": "Europe/Berlin"}, 7200),
        ("10:00:00|10:00:05|10:00:02", "line 4.*back by 3.*last_line=3", {"last_line": 3}, 5),
        ("12:59:58|12:59:59|01:00:00", "jumps back.*`interval`", {"interval": 1}, 2),
        ("13:00:00|13:00:01|00:00:00", "jumps back", {"interval": 1}, 2),
        ("20210601100059|20210601100100", "what date", {"time_format": "%Y%m%d%H%M%S"}, 1),
        ("015930|015945|020000|020015|020030", "without colons", {"time_format": "%H%M%S"}, 60),
        ("0|1|2|0|1", "line 5.*jumps back", {"last_line": 4}, 2),
        ("10:00:00|10:00:00|10:00:01", "too coarse.*`interval`", {"interval": 0.5}, 1),
        ("44348.5|44349", "time_format='spreadsheet'", {"time_format": "spreadsheet"}, 43200),
        (
            "210601-10h|210601-11h",
            "time_format='%",
            {"time_format": "%y%m%d-%Hh", "time": "Time"},
            3600,
        ),
    ],
)
def test_doubtful_stamps_name_the_option_that_settles_them(logged, stamps, message, options, last):
    table = logged(stamps, time=options.get("time"))
    assert table["T"][0] == 0.5
    with pytest.raises(InputError, match=message):
        _ = table.times
    assert logged(stamps, **options).times[-1] == last


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        ("2021-06-01 10:00||2021-06-01 10:02", {}, "line 3, column 1 .* not a date"),
        ("2021-06-01 10:00|10:01", {}, "line 3.*unlike the first"),
        ("13/01/2021|14/01/2021|01/15/2021", {}, "line 4.*'01/15/2021' is no date"),
        ("2021-02-28|2021-02-30", {}, "line 3.*no date"),
        ("2021-03-28 02:30", {"time_zone": "Europe/Berlin"}, "does not exist"),
        ("10:00:00", {"time_zone": "Europe/Berlin"}, "needs stamps with dates"),
        ("10:00:00", {"time_zone": "Mars"}, "`time_zone` must be"),
        ("10:00:00", {"every": 0}, "`every` must be"),
        ("10:00:00", {"window": 5}, "`window` must be"),
        ("10:00:00|10:00:05", {"window": (6, 9)}, "no row lies between 6 and 9.*from 0 to 5"),
        ("0|1", {"start": "10:00:00"}, "`start`: the times are numbers"),
        ("0|1", {"time_unit": "s"}, "no unit of time"),
        ("2021-06-01 09:00|2021-06-02 11:00", {"start": "10:00"}, "not one moment"),
    ],
)
def test_bad_stamps_and_options_are_refused(logged, stamps, options, message):
    with pytest.raises(InputError, match=message):
        _ = logged(stamps, **options).times


def test_clock_times_do_not_pass_for_stamps_whose_dates_cannot_be_read(logged):
    stamps, header = "20210601;10:00:00|20210603;10:00:01", "Date;Time"
    with pytest.raises(InputError, match=r"time=\['Date', 'Time'\]"):
        _ = logged(stamps, header).times
    table = logged(stamps, header, time=["Date", "Time"], time_format="%Y%m%d %H:%M:%S")
    assert table.times[-1] == 2 * 86400 + 1


def test_stamps_of_digits_alone_keep_their_zeros_in_front(logged):
    table = logged(
        "31012021;235959|01022021;010203",
        "Date;Time",
        time=["Date", "Time"],
        time_format="%d%m%Y %H%M%S",
    )
    assert table.times.tolist() == [0, 3724]


MINUTES = "|".join(f"01/02/2021 10:0{minute}:00" for minute in range(8))


@pytest.mark.parametrize(
    ("options", "times", "first_row"),
    [
        ({"start": 300}, [0, 60, 120], 5),
        ({"start": "10:05"}, [0, 60, 120], 5),
        ({"start": "01/02/2021 10:05:30"}, [30, 90], 6),
        ({"start": datetime.datetime(2021, 2, 1, 10, 5)}, [0, 60, 120], 5),
        ({"start": "2021-01-02 09:59", "window": (None, 120)}, [60, 120], 0),
        ({"start": "10:02", "window": (-60, "10:03")}, [-60, 0, 60], 1),
        ({"window": (60, None), "every": 3}, [60, 240, 420], 1),
        ({"start": 6, "time_unit": "min"}, [0, 1], 6),
    ],
)
def test_start_window_and_thinning(logged, options, times, first_row):
    table = logged(MINUTES, **options)
    assert table.times.tolist() == table["Time"].tolist() == times
    assert (table["T"][0], table.lines[0]) == (first_row + 0.5, first_row + 2)


def test_elapsed_time_keeps_its_unit_unless_asked(logged):
    assert logged("0.1|0.2|0.3", "t (min)").time_unit == "min"
    assert logged("0.1|0.2|0.3", "t (min)", start=0.1, window=(0, 0.2)).times.tolist() == [
        0,
        0.1,
        0.2,
    ]
    table = logged("0.1|0.2|0.3", "t (min)", time_unit="s")
    assert (table["t"].tolist(), table.units[0]) == ([6, 12, 18], "s")


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("Time (hrs)", 7200), ("Elapsed_s", 2), ("Time in Minutes", 120), ("t [ms]", 0.002)],
)
def test_the_unit_of_time_is_found_in_the_header(logged, header, seconds):
    assert logged("0|2", header, time_unit="s").times.tolist() == [0, seconds]


def test_no_second_column_of_time_is_left_off_the_clock(logged):
    table = logged("10:00:00;0|10:00:01;1", "Stamp;Time (s)", start=1)
    with pytest.raises(InputError, match="not on the table's clock"):
        table["Stamp"]


def test_a_bad_cell_outside_the_window_does_no_harm(saved):
    assert read_table(saved("t,T\n0,1.5\n1,2\n2,ERR\n"), window=(0, 1))["T"].tolist() == [1.5, 2]


def test_a_log_with_the_newest_row_first_gives_a_rising_history(logged):
    times, values = logged("00:00:10|00:00:00|23:59:50|23:59:40").history("T")
    assert (times.tolist(), values.tolist()) == ([0, 10, 20, 30], [3.5, 2.5, 1.5, 0.5])


def test_random_records_give_their_own_seconds_or_an_error(logged):
    dates = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%m-%d-%y", "%d %b %Y"]
    clocks = ["%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f", "%H:%M:%S%z"]
    refused = 0
    for seed in range(150):
        rng = random.Random(seed)
        zone = rng.choice(["UTC", "Europe/Berlin", "America/Denver"])
        month, day = rng.choice([(3, 14), (3, 28), (10, 31), (11, 7), (rng.randint(1, 12), 1)])
        step = rng.choice([7, 600, 3600])
        middle = datetime.datetime(2021, month, day, rng.randint(0, 3), tzinfo=ZoneInfo(zone))
        seconds = step * np.arange(30)
        moments = [
            middle.fromtimestamp(middle.timestamp() + s - 15 * step, middle.tzinfo)
            for s in seconds.tolist()
        ]
        between = rng.choice(" ;")
        form = rng.choice(dates) + between + rng.choice(clocks)
        stamps = "|".join(moment.strftime(form) for moment in moments)
        try:
            times = logged(stamps, f"Date{between}Time").times
        except InputError as error:
            assert "time_zone" in str(error), seed
            times, refused = logged(stamps, f"Date{between}Time", time_zone=zone).times, refused + 1
        assert np.array_equal(times, seconds), seed
    assert 0 < refused < 30


@pytest.mark.parametrize(
    ("header", "stamps", "seconds"),
    [
        ("Year;Month;Day", "2024;2;28|2024;3;1", 2 * 86400),
        ("Day;Month;Year;Time", "1;2;24;23:59:30|4;2;24;00:00:00", 2 * 86400 + 30),
        ("Month;Day;Year;Time", "1;2;2024;11:00 PM|2;2;2024;1:00 AM", 30 * 86400 + 7200),
        ("Jahr;Monat;Tag;Stunde", "2023;Dez;31;24|2024;Jan;1;2", 7200),
        ("YY;MM;DD;hh;mm", "99;12;31;23;50|00;01;01;00;05", 900),
        ("Year;Month;Day;Hour;Min;Sec", "2024;1;5;9;0;10|2024;1;5;9;2;20.5", 130.5),
        ("Year;Month;Day;Hour;Min;Max", "2024;1;5;9;3;7|2024;1;5;10;4;9", 3600),
        ("mm;hh;DD;MM;YYYY", "50;23;31;1;2024|5;0;1;2;2024", 900),
        ("Year;Month;Day;Hour;mm", "2024;1;5;9;3|2024;1;5;10;4", 3600),
        ("Year;Month;Day;Hour;Minute;Seconds", "2024;1;5;9;0;0|2024;1;5;9;2;130", 130),
        ("Year;Month;Day;Sunshine (h)", "2024;1;5;2|2024;1;6;3", 86400),
    ],
)
def test_a_stamp_may_have_a_column_for_each_field(logged, header, stamps, seconds):
    assert logged(stamps, header).times.tolist() == [0, seconds]


def test_fields_of_stamps_take_the_options_and_stay_numbers(logged):
    header, stamps = "Year;Month;Day;Hour", "2024;1;31;22|2024;1;31;23|2024;2;1;1"
    table = logged(stamps, header, start="2024-01-31 23:00")
    assert (table.times.tolist(), table["Day"].tolist()) == ([0, 7200], [31, 1])
    assert read_measurements(table, sensors={"T": (0,)}).values.tolist() == [1.5, 2.5]
    named = logged("31;22;1;2024|1;1;2;2024", "Day;Hour;Month;Year", time=header.split(";"))
    assert named.times.tolist() == [0, 3 * 3600]
    assert logged("2024;1;5;3|2024;1;5;4", "Year;Month;Day;Time").times.tolist() == [3, 4]
    with pytest.raises(InputError, match=r"line 3.*2024-2-30"):
        logged("2024;2;29|2024;2;30", "Year;Month;Day").history("T")


@pytest.mark.parametrize(("unit", "seconds"), [("h", 3600), ("min", 60), ("ms", 1e-3)])
def test_a_history_that_is_not_in_seconds_says_so(tmp_path, unit, seconds):
    (path := tmp_path / "uptake.csv").write_text(f"Time ({unit}),Gain (%)\n0,0.1\n2,0.3\n")
    with pytest.warns(UserWarning, match=f"the times are in {unit},"):
        assert read_table(path).history("Gain")[0].tolist() == [0, 2]
    with warnings.catch_warnings(action="error"):
        assert read_table(path, time_unit=unit).history("Gain")[0][1] == 2
        assert read_table(path, time_unit="s").history("Gain")[0][1] == 2 * seconds
