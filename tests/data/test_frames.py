"""Measurements that come as one file for each frame."""

import invopt

import numpy as np
import pytest

HEADER = "x [mm],y [mm],u [mm],v [mm],sigma\n"
FRAMES = {
    1: HEADER + "0,0,0.1,0.2,0\n1,0,0,0,-1\n2,0,0.3,0.4,0.01\n",
    2: HEADER + "0,1,0.5,0.6,0.01\n",
    10: "v [mm];u [mm];y [mm];x [mm];sigma\n0,8;0,7;2;3;0,01\n",
}


def files_of(folder, frames):
    for number, text in frames.items():
        (folder / f"frame_{number}.csv").write_text(text)
    return [folder / f"frame_{number}.csv" for number in frames]


def read(files, **options):
    given = {"times": [1, 2, 4], "value": ["u", "v"], "sigma": 1e-3}
    return invopt.read_measurements(files, **given | options)


def test_frames_keep_their_own_points_times_and_lines(tmp_path):
    files = files_of(tmp_path, FRAMES)
    for given in (files, map(str, files), map(invopt.read_table, files)):
        field = read(given)
        assert field.points.tolist() == [[0, 0], [2, 0], [0, 1], [3, 2]]
        assert field.values.tolist() == [[0.1, 0.2], [0.3, 0.4], [0.5, 0.6], [0.7, 0.8]]
        assert field.times.tolist() == [1, 1, 2, 4]
        assert (field.unit, np.unique(field.sigma).tolist()) == ("mm", [1e-3])
    assert field.describe_row(1) == f"{files[0]}, line 4"
    assert field[field.times > 3].describe_row(0) == f"{files[2]}, line 2"
    assert any(notice.startswith(f"{files[0]}: Left out 1 of 3") for notice in field.notices)
    assert sum(notice.startswith("Columns") for notice in field.notices) == 1
    assert read(files[::-1], times=[4, 2, 1]).times.tolist() == [4, 2, 1, 1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": None}, "a finite time for each of the 3 files"),
        ({"times": [0, 1, 2, 3]}, "has 4 entries"),
        ({"window": (0, 1)}, "`window` is for a single file"),
        ({"sensors": {"u": (0,)}}, "`sensors` is for a single file"),
    ],
)
def test_options_that_do_not_suit_frames_are_refused(tmp_path, options, cause):
    with pytest.raises(invopt.InputError, match=cause):
        read(files_of(tmp_path, FRAMES), **options)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (FRAMES[2].replace("x [mm],y [mm]", "x [m],y [m]"), "other columns or units"),
        (FRAMES[2].replace("x [mm],y [mm]", "X [m],Y [m]"), "other columns or units"),
        (FRAMES[2].replace("x [mm],y [mm]", "pos_x [m],pos_y [m]"), "other columns or units"),
        (HEADER + "0,0,0,0,-1\n1,0,0,0,-1\n", "every point is lost"),
        ("time," + HEADER + "0,0,0,0,0,1\n1,0,0,0,0,1\n", "several times"),
    ],
)
def test_a_frame_unlike_the_others_is_named(tmp_path, second, cause):
    with pytest.raises(invopt.InputError, match=f"frame_2.csv.*{cause}"):
        read(files_of(tmp_path, FRAMES | {2: second}))


def test_files_in_alphabetical_order_or_none_at_all_are_refused(tmp_path):
    with pytest.raises(invopt.InputError, match=r"frame_10\.csv would get the time 2"):
        read(sorted(files_of(tmp_path, FRAMES)))
    with pytest.raises(invopt.InputError, match="list of files is empty"):
        read(tmp_path.glob("*.txt"))
