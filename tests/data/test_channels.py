"""Loggers' files, with a column for each sensor. All numbers are made up."""

from invopt import InputError, read_measurements, read_table

import numpy as np
import pytest

# Each has the sensor A at 20.5, 21.5 and 22.5, and B at 30.5, a gap and 32.5, 10 s apart.
LOGGERS = {
    "plain": ("A", "B", "Time (s),A (°C),B (degC),Note\n0,20.5,30.5,\n10,21.5,,x\n20,22.5,32.5,\n"),
    "campbell": (
        *("T(1)", "T(2)"),
        '"TOA5","Roof","CR6","47","OS10","CPU:roof.CR6","815","Fast"\n'
        '"TIMESTAMP","RECORD","T(1)","T(2)","T_TMx"\n"TS","RN","Deg C","Deg C","TS"\n'
        '"","","Avg","Avg","TMx"\n"2021-06-30 23:59:50",7,20.5,30.5,"2021-06-30 23:59:41"\n'
        '"2021-06-30 24:00:00",8,21.5,"NAN","2021-06-30 23:59:59"\n'
        '"2021-07-01 00:00:10",9,22.5,32.5,"2021-07-01 00:00:02"\n',
    ),
    "hobo": (
        *("wall", "202"),
        '\ufeff"Plot Title: 100"\n"#","Date Time, GMT-05:00",'
        '"Temp, °C (LGR S/N: 100, SEN S/N: 201, LBL: wall)",'
        '"Temp, °C (LGR S/N: 100, SEN S/N: 202)",'
        '"Host Connected (LGR S/N: 100)","End Of File (LGR S/N: 100)"\n'
        "1,06/01/21 11:59:50 AM,20.5,30.5,,\n2,06/01/21 11:59:53 AM,,,Logged,\n"
        "3,06/01/21 12:00:00 PM,21.5,-888.88\n4,06/01/21 12:00:10 PM,22.5,32.5,,\n"
        "5,06/01/21 12:00:10 PM,,,,Logged\n",
    ),
    "keysight": (
        *("Top", "102"),
        "Name:,Data 1\nAcquisition Date:,6/1/2021 10:00:00 AM\nTotal Channels:,5\n"
        "Channel,Name,Function,Range,Resolution,Scale,Gain,Offset,Label,Test,Low,High,Alarm\n"
        + "".join(f"10{n},,Temp (Type K),None,C,False,1,0,C,Off,0,1,Alarm 1\n" for n in range(1, 6))
        + "Scan Control:,Start Action:,Immediately,Stop Action:,User Terminated\n"
        "Scan,Time,101 <Top> (C),Alarm 101,102 (C),Alarm 102\n"
        "1,6/1/2021 10:00:00:015,20.5,0,30.5,0\n2,6/1/2021 10:00:10:015,21.5,0,+9.9E+37,0\n"
        "3,6/1/2021 10:00:20:015,22.5,0,32.5,0\n",
    ),
    "graphtec": (
        *("CH1", "CH2"),
        'Vendor,"GRAPHTEC"\nSampling interval,10s\nTotal data points,3\n'
        "Start time,2021-06-01,10:00:00\nAMP settings\nCH,Signal name,Input,Range,Filter,Span\n"
        + "".join(f'CH{n},"CH {n}",TEMP,TC_K,Off,2000.0,-200.0,degC\n' for n in range(1, 11))
        + "Data\nNumber,Date&Time,ms,CH1,CH2,Alarm1-10\nNO.,Time,ms,degC,degC,A1234\n"
        "1,2021/06/01 10:00:00,0,+ 20.5,+ 30.5,LLLL\n2,2021/06/01 10:00:10,0,+ 21.5, BURNOUT,LLLL\n"
        "3,2021/06/01 10:00:20,0,+ 22.5,+ 32.5,LLLL\n",
    ),
    "pico": (
        *("Channel 1 Ave.", "Channel 2 Ave."),
        '"","Channel 1 Ave. (C)","Channel 2 Ave. (C)"\n"00:00:00","20.5","30.5"\n'
        '"00:00:10","21.5",""\n"00:00:20","22.5","32.5"\n',
    ),
    "mts": (
        *("Temp 1", "Temp 2"),
        "MTS793|BTW|ENU|1|0|.|/|:|1|0|0|A\n\n"
        + "".join(
            "Data Acquisition\t\t\tTime:\t9.5\tSec\n"
            f"Running Time\tTemp 1\tTemp 2\nSec\tdeg_C\tdeg_C\n{rows}\n"
            for rows in ("0\t20.5\t30.5\n10\t21.5\t-9999\n", "20\t22.5\t32.5\n")
        ),
    ),
    "spaces": (
        *("A", "B"),
        "Date Time A B\n1.6.2021 10:00:00 20,5 30,5\n1.6.2021 10:00:10 21,5 OVER\n"
        "1.6.2021 10:00:20 22,5 32,5\n",
    ),
    "statistics, types and a closing remark": (
        *("A", "B"),
        "Name,Min,Max\n" + "X,1,2\n" * 5 + "Time,A,B\n,K type,K type\n,°C,°C\n"
        "10:00:00,20.5,30.5\n10:00:10,21.5,-\n10:00:20,22.5,32.5\nEnd of data\n",
    ),
    "every channel out": (
        *("A", "B"),
        "Time;A;B\n10:00:00;20,5;30,5\n10:00:05;OVER;OPEN\n10:00:10;21,5;----\n10:00:20;22,5;32,5\n",
    ),
}


@pytest.mark.parametrize("logger", LOGGERS)
def test_each_logger_gives_the_same_readings(saved, logger):
    a, b, text = LOGGERS[logger]
    found = read_measurements(saved(text), sensors={a: (0.1, 0), b: (0.2, 0)})
    assert found.values.tolist() == [20.5, 30.5, 21.5, 22.5, 32.5]
    assert found.times.tolist() == [0, 0, 10, 20, 20]
    assert found.points[:, 0].tolist() == [0.1, 0.2, 0.1, 0.1, 0.2]
    assert found.names.tolist() == [a, b, a, a, b]
    assert found.time_unit in ("s", "Sec")
    assert found.unit.endswith("C") or " A B" in text or ";A;B" in text
    assert any(notice.startswith("Left out") for notice in found.notices)


LOG = """Stamp,A (°C),B (°C),sA (K),Heater (W),Load (N)
10:00:00,20.5,30,0.1,0,1
10:00:10,21.5,NAN,0.2,50,1
10:00:20,22.5,32,0.3,,1
10:00:30,23.5,33,0.4,70,1
10:00:40,24.5,34,0.5,80,1
"""
PLACES = {"A": 0.003, "B": 0.008}


@pytest.mark.ranks(2)
def test_each_sensor_has_its_sigma_and_each_reading_its_line(saved):
    path = saved(LOG)
    found = read_measurements(path, sensors=PLACES, sigma={"A": "sA", "B": 2}, window=(0, 20))
    assert found.sigma.tolist() == [0.1, 2, 0.2, 0.3, 2]
    assert found.describe_row(4) == f"{path}, line 4 ('B')"
    assert "Left out 1 of 3 readings of 'B' ('NAN'; line 3)." in found.notices
    assert read_measurements(path, sensors=PLACES, sigma="sA").sigma[-2:].tolist() == [0.5, 0.5]
    assert read_measurements(path, sensors=PLACES).sigma is None
    assert read_measurements(path, sensors=PLACES, time=None).times is None


def test_readings_and_inputs_share_one_clock(saved):
    options = {"start": "10:00:10", "window": (0, 25)}
    log = read_table(saved(LOG), **options)
    with pytest.warns(UserWarning, match=r"1 of 3 readings of 'Heater' \(empty; line 4\)"):
        times, power = log.history("Heater")
    assert (times.tolist(), power.tolist()) == ([0, 20], [50, 70])
    for found in (
        read_measurements(log, sensors={"A": 0}),
        read_measurements(saved(LOG), sensors={"A": 0}, **options),
        read_measurements(read_table(saved(LOG)), sensors={"A": 0}, **options),
    ):
        assert (found.times.tolist(), found.values.tolist()) == ([0, 10, 20], [21.5, 22.5, 23.5])
    with pytest.raises(InputError, match="its clock is set"):
        read_measurements(log, sensors={"A": 0}, start=10)


VECTORS = "t,P1_ux,P1_uy,ux P2,uy P2\n0,1,2,3,4\n1,5,,7,8\n"


def test_a_sensor_may_have_several_components(saved):
    path, places = saved(VECTORS), {"P1": (0, 1), "P2": (1, 1)}
    by_columns = {("P1_ux", "P1_uy"): (0, 1), ("ux P2", "uy P2"): (1, 1)}
    for found in (
        read_measurements(path, sensors=by_columns, sigma=[0.1, 0.2]),
        read_measurements(path, sensors=places, value=["ux", "uy"], sigma=[0.1, 0.2]),
    ):
        assert found.values.tolist() == [[1, 2], [3, 4], [7, 8]]
        assert (found.points[:, 0].tolist(), found.sigma[2].tolist()) == ([0, 1, 1], [0.1, 0.2])


def test_a_channel_may_read_along_a_direction(saved):
    directions = {"P1_ux": (1, 0), "P1_uy": (0, 1)}
    places = dict.fromkeys(directions, (0, 1))
    found = read_measurements(saved(VECTORS), sensors=places, weights=directions)
    assert (found.values.tolist(), found.weights.tolist()) == ([1, 2, 5], [[1, 0], [0, 1], [1, 0]])


def test_positions_come_from_a_second_table(saved):
    places = saved("No,Type,Sensor,depth (mm),sigma\n1,K,B,8,0.2\n2,K,A,3,0.1\n", "places.csv")
    found = read_measurements(saved(LOG), sensors=places, x="depth")[:2]
    assert (found.names.tolist(), found.values.tolist()) == (["B", "A"], [30, 20.5])
    assert (found.points.tolist(), found.sigma.tolist()) == ([[8], [3]], [0.2, 0.1])
    assert "The model must use mm too: nothing is converted." in found.notices
    places = saved("name,x,y\nP2,1,2\n", "places.csv")
    found = read_measurements(saved(VECTORS), sensors=places, value=["ux", "uy"])
    assert found.values.tolist() == [[3, 4], [7, 8]]
    with pytest.raises(InputError, match="lists the sensor 'P2', but"):
        read_measurements(saved(LOG), sensors=places)


def test_channels_may_have_times_of_their_own(saved):
    path = saved("X_Value\ta\tX_Value\tb\n0\t1.5\t0.25\t5\n1\t2\t1.25\t6\n\t\t2.25\t7\n")
    found = read_measurements(path, sensors={"a": 0, "b": 1})
    assert found.times.tolist() == [0, 0.25, 1, 1.25, 2.25]
    with pytest.raises(InputError, match="times of their own"):
        read_measurements(path, sensors={"a": 0, "b": 1}, start=1)


def test_a_fill_value_is_a_reading_where_the_signal_passes_through_it(saved):
    path = saved("t,F,T\n0,-9990,20\n1,-9999,-9999\n2,-10008,21\n3,-10016,-200\n")
    assert len(read_measurements(path, sensors={"F": 0})) == 4
    assert read_measurements(path, sensors={"T": 0}, missing=-200).values.tolist() == [20, 21]


def test_minutes_stay_minutes_unless_seconds_are_asked_for(saved):
    path = saved("Time [min],A\n0,1.5\n2,3\n")
    found = read_measurements(path, sensors={"A": 0})
    assert (found.times.tolist(), found.time_unit) == ([0, 2], "min")
    assert "time_unit='s'" in found.notices[-1]
    assert read_measurements(path, sensors={"A": 0}, time_unit="s").times.tolist() == [0, 120]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOG, {"sensors": None}, r"sensors=\{"),
        (LOG, {"sensors": ["A"]}, "`sensors` must map"),
        (LOG, {"sensors": {}}, "at least one column"),
        (LOG, {"sensors": {"C": 0}}, "no column 'C'"),
        (LOG, {"sensors": {"A": "top"}}, "position of 'A'"),
        (LOG, {"sensors": {"A": 0, "B": (0, 1)}}, "equally many"),
        (LOG, {"sensors": {"A": 0, "a": 1}}, "two purposes"),
        (LOG, {"sensors": {"A": 0, "Load": 1}}, "'A' is in °C and 'Load' in N"),
        (LOG, {"sigma": {"A": 1}}, "lacks the sensor 'B'"),
        (LOG, {"sigma": {"A": 1, "B": 1, "C": 1}}, "unknown sensor"),
        (LOG, {"sigma": [1, 2]}, "pass a mapping"),
        (LOG, {"sigma": -1}, "positive number"),
        (LOG, {"sigma": "Load"}, "'Load' is in N"),
        (LOG.replace("0.3", "0"), {"sigma": "sA"}, "line 4.*must be positive"),
        (LOG.replace("22.5", "2.2.5"), {}, "line 4.*'2.2.5'.*`missing`"),
        ("t,A,B\n0,1.5,OVER\n1,2,OVER\n", {"sensors": {"B": 0}}, "no readings.*'OVER'"),
        ("A,B\n1.5,2\n3,4\n", {}, "is the time.*`interval`"),
        ("Time,Total time,A,B\n0,5,1.5,2\n1,6,2,3\n", {}, "could be any of 'Time', 'Total time'"),
    ],
    ids=lambda case: ascii(case)[:30],
)
def test_a_doubtful_request_is_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        read_measurements(saved(text), **{"sensors": PLACES} | options)


def test_the_insulation_files_read_as_they_are(reference):
    path = reference / "insulation" / "Black-Insulation_q50_Temp.csv"
    plain = np.loadtxt(path, delimiter=",", skiprows=2)
    depths = ["5-72mm", "11-44mm", "17-16mm"]
    found = read_measurements(
        path,
        sensors={f"Temperature_x_{depth}": number for number, depth in enumerate(depths)},
        sigma={f"Temperature_x_{depth}": f"Uc_x_{depth}" for depth in depths},
    )
    assert np.array_equal(found.values, plain[:, 1:4].ravel())
    assert np.array_equal(found.sigma, plain[:, 4:].ravel())
    assert np.array_equal(found.times, np.repeat(plain[:, 0], 3))
    assert (found.name, found.unit, found.time_unit) == ("Temperature", "K", "s")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Time,A,Time,B", "10:00:{0}0,1.5,10:00:{0}3,2.5"),
        ("Date,Time,A,Date,Time,B", "6/1/2021,10:00:{0}0,1.5,6/1/2021,10:00:{0}3,2.5"),
        ("A,Time,B,Time", "1.5,{0}0,2.5,{0}3"),
        (
            "Scan,101 <A> (Time stamp),101 <A> (C),102 <B> (Time stamp),102 <B> (C)",
            "{0},6/1/2021 10:00:{0}0:250,1.5,6/1/2021 10:00:{0}3:250,2.5",
        ),
    ],
)
def test_channels_with_their_own_times_share_one_zero(saved, header, row):
    path, sensors = saved("\n".join([header, *map(row.format, range(3))])), {"A": 0, "B": 1}
    assert read_measurements(path, sensors=sensors).times.tolist() == [0, 3, 10, 13, 20, 23]
    with pytest.raises(InputError, match=r"times of their own.*time='column"):
        read_measurements(path, sensors=sensors, start=10)


@pytest.mark.parametrize(
    ("header", "row"), [("Time,Time (s)", "10:00:0{0},{0}"), ("Time,Time", "9:00:0{0},10:00:0{0}")]
)
def test_one_moment_written_twice_is_one_clock(saved, header, row):
    path = saved("\n".join([f"{header},A", *(row.format(i) + ",1.5" for i in range(3))]))
    assert read_measurements(path, sensors={"A": 0}).times.tolist() == [0, 1, 2]
    assert read_measurements(path, sensors={"A": 0}, start=1).times.tolist() == [0, 1]


def test_rounded_stamps_that_repeat_are_refused_or_noted(saved):
    def read(minutes, **options):
        path = saved("Time,A\n" + "".join(f"6/1/2021 10:{m:02},1.5\n" for m in minutes))
        return read_measurements(path, sensors={"A": 0}, **options)

    every_40_s = [40 * row // 60 for row in range(9)]
    with pytest.raises(InputError, match=r"line 3.*too coarse.*`interval`"):
        read(every_40_s)
    assert read(every_40_s, interval=40).times[-1] == 320
    assert "repeats that of the row before in line 4" in " ".join(read([0, 1, 1, 3, 4]).notices)


@pytest.mark.parametrize("fill", [-9999.99, 999999, 3276.7, -99.9])
def test_more_fill_values_are_gaps(saved, fill):
    path = saved(f"t,A\n0,20.5\n1,{fill}\n2,21.5\n")
    assert read_measurements(path, sensors={"A": 0}).values.tolist() == [20.5, 21.5]
