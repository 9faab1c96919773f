"""Text tables as people save them: the right numbers, or a message that names the place."""

import gzip

from invopt import InputError, read_table
from invopt.data import files

import numpy as np
import pytest

SAME_TABLE = {
    "semicolons and decimal commas": "x;load\n0,5;1250\n-2;3,25\n",
    "tabs and decimal commas": "x\tload\n0,5\t1250\n-2\t3,25\n",
    "spaces and decimal commas": "x load\n0,5 1250\n-2 3,25\n",
    "quoted decimal commas": 'x,load\n"0,5",1250\n-2,"3,25"\n',
    "commas padded with tabs": "x,\tload\n0.5,\t1250\n-2,\t3.25\n",
    "tabs mixed with spaces": "x load\n0.5\t\t1250\n-2  3.25\n",
    "padded quotes": '"x" , "load"\n"0.5" , "1250"\n"-2" , "3.25"\n',
    "markdown": "```\n| x | load |\n|-----|-----:|\n| 0.5 | 1250 |\n| -2 | 3.25 |\n```\n",
    "fenced labels": "```csv\nid,x,load\nA,0.5,1250\nB,-2,3.25\n```\n",
    "names in every block": "# x load\n0.5 1250\n\n# run 2\n# x load\n-2 3.25\n",
    "declared delimiter": "sep=:\nx:load\n0.5:1250\n-2:3.25\n",
    "fortran": " x load\n 5.0D-01 .125d4\n -2.E0 0.325E+01\n",
    "typographic": "x;load\n\uff10\uff0e\uff15;1\u202f250\n\u22122;3,25\n",
    "thousands commas": 'x,load\n0.5,"1,250.0"\n-2,3.25\n',
    "thousands points": "x;load\n0,5;1.250,0\n-2;3,25\n",
    "percent signs": "x,load\n50%,1250\n-200 %,3.25\n",
    "names in a comment": "# rig 7, day 2\n# x load\n0.5 1250\n-2 3.25\n",
    "comsol": "% Nodes:  2\n% x      load (N) (at t=0)\n0.5   1250\n-2   3.25\n",
    "comments": 'x,load\n# a "quote\n0.5,1250 # peak\n#0,0\n// note\n-2,3.25\n',
    "comment above the names": "# a,b\nx,load\n# c,d\n0.5,1250\n-2,3.25\n",
    "details": "Operator,Kim\nWidth,12.5,mm\nRate,2\n\nx,load\n0.5,1250\n-2,3.25\n",
    "groups above the names": "place,result\nx,load\nmm,N\n0.5,1250\n-2,3.25\n",
    "unit one": "x,load\n1,kN\n0.5,1250\n-2,3.25\n",
    "unit percent": "x,load\n%,N\n0.5,1250\n-2,3.25\n",
    "units in a comment": "# x load\n# mm N\n0.5 1250\n-2 3.25\n",
    "no dimensions": "x,load\n-,-\n0.5,1250\n-2,3.25\n",
    "units apart from names": "x [mm] load (N)\n0.5 1250\n-2 3.25\n",
    "sentence above spaced names": "Results of the run\nx load\n0.5 1250\n-2 3.25\n",
    "closing remark": ";x;load\n;0.5;1250\n;-2;3.25\nEnd of test;;\n\x1a",
    "pandas index": ",x,load\n0,0.5,1250\n1,-2,3.25\n",
    "a column named #": "#,x,load\n1,0.5,1250\n2,-2,3.25\n",
    "labels with numbers": "name\tx\tload\nTC 101\t0.5\t1250\nTC 102\t-2\t3.25\n",
    "labels with delimiters": 'x,load,note\n0.5,1250,"a,b;\nc"\n-2,3.25,5" bar; 2\n',
    "commas in labels": "x\tload\tnote\n0.5\t1250\t1,2 gauge\n-2\t3.25\t3,4 gauge\n",
    "notes left out": "x,load,note\n0.5,1250\n-2,3.25,ok\n",
    "bad cells elsewhere": "x,other,load\n0.5,#N/A,1250\n-2,7,3.25\n",
    "summary above": (
        "Results\n,Sample,Modulus,Peak\n,,(GPa),(MPa)\n1,A,110.3,939.8\n"
        '1,x,load\n,(mm),(N)\n"","0.5","1250"\n"","-2","3.25"\n'
    ),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_numbers(saved, form):
    table = read_table(saved(SAME_TABLE[form]))
    assert table["x"].tolist() == [0.5, -2]
    assert table[table.index("x") + 1 + (form == "bad cells elsewhere")].tolist() == [1250, 3.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,\n", r"line 3, column 2 \('b'\): the cell is empty"),
        ("a,b\n1,n/a\n3,4\n5,?\n", r"line 2, column 2 .*'n/a'.*See also line 4"),
        ("a,b\n#N/A,2\n3,4\n", r"line 2, column 1 .*'#N/A'"),
        ("a,b\nnan,nan\n3,4\n", r"line 2, column 1 .*'nan'"),
        ("a,b\nERR,ERR\n3,4\n", r"line 2, column 1 .*'ERR'"),
        ("a,b\n1,2\nERR,ERR\n3,4\n", r"line 3, column 1 .*'ERR'"),
        ("a b\n1 2\nERR ERR\n", r"line 3, column 1 .*'ERR'"),
        ("a\n1\n2\nERR\n", r"line 4, column 1 .*'ERR'"),
        ("id,a,b\nP,,\nQ,3,4\n", r"line 2, column 2 .*empty"),
        ("id,a,b\nP,-,-\nQ,3,4\n", r"line 2, column 2 .*'-'"),
        ("id,a,b\nP,3,4\nQ,,\n", r"line 3, column 2 .*empty"),
        ("a,b\n1,1_0\n", r"line 2, column 2 .*'1_0'"),
        ("a,b\n1,10²\n", r"line 2, column 2 .*'10²'"),
        ("a,b\n1,1e999\n", r"line 2, column 2 .*not a finite"),
        ("a,b\n1,5%\n2,7\n", r"line 2, column 2 .*'5%'"),
        ("a,b\n1,1\n12:00:01,2\n3,3\n", r"line 3, column 1 .*clock time"),
        ("a,b\n1,+9.90000000E+37\n", r"line 2, column 2 .*marks a missing reading"),
        ("a;b\n1;1,234\n2;5,678\n", r"line 2, column 2 .*decimal=','"),
        ("a;b\n1;1.234\n2;5.678\n", r"line 2, column 2 .*decimal='\.'"),
        ("a\tb\n1\t1.200\n2\t950\n", r"line 2, column 2 .*decimal='\.'"),
        ("# a b\n1 2\n\n# b a\n3 4\n", r"line 4: a second table"),
        ("a,b,id\n1,2,P\n3,4,Q\n2,3,Mean\n", r"line 4: 'mean' .*last_line=3"),
        ("id;a;b\nP;1;2\nQ;3;4\nMittelwert;2;3\n", r"line 4: 'mittelwert'"),
        ("a\tb\n1\t0.233\n2\t1,234\n", r"line 3, column 2 .*decimal="),
        ("a;b\n1;0.5\n2;0.6\n3;0,7\n", r"line 4, column 2 .*one notation"),
        ("a\n1,5\n2,25\n", r"line 2: '1,5' may be one number or two"),
        ("a,b\n0,5,1,25\n1,5,2,75\n", r"line 1: cannot tell"),
        ("a,b\n1,2\n2,1,234.5\n3,4\n", r"line 3: .* 3 cells .* 2 columns"),
        ("a,b,note\n1,2,\n2,1,234.5,\n3,4,\n", r"line 3: .* 4 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", r"line 4: .* 2 cells"),
        ("a b c\n1 2 3\n4   6\n7 8 9\n", r"line 3: .* 2 cells"),
        ("a rate b\n1 2\n3 4\n", r"line 2: .*quotes around names"),
        ("a,b\n1,2\npaused\n3,4\n", r"line 3: 'paused' stands among the data"),
        ("a,b\n1,2\nb,a\n3,4\n5,6\n", r"line 3: a second table.*last_line=2.*first_line=3"),
        ("a,b\n1,2\n3,4\nwhat,size\npeak,4\n", r"line 4: a second table"),
        ("a,b\n" + "1,2\n" * 9 + "a,b,c\n" + "1,2,3\n" * 20, r"line 11: a second table"),
        ("a,b\n" + "1,2\n" * 600 + "b,a\n3,4\n", r"line 602: a second table"),
        (",a,b\n,1,2\n,3,4\nMean,2,3\nMax,3,4\n", r"line 4: 'mean' .*last_line=3"),
        ("c,a,b\n0,1,2\n1,3,4\nTotal,4,6\n", r"line 4: 'total' .*last_line=3"),
        ("id,a,b\nP,1,2\n#2,3,4\n", r"line 3: '#2' may be a label"),
        ('a,b,note\n1,2,"open\n3,4,\n', r"line 2: a quote"),
        ('a,b,note\n1,2,"\n3,4,"\n5,6,\n', r"line 2: a quote"),
        ("a,10,20\n1,2,3\n4,5,6\n", r"line 1: cannot tell .*header=True"),
        ("a,a,b\n1,2,3\n", r"'a' could be column 1 .* or column 2"),
        ("p,q\n1,2\n", r"no column 'a'. Its columns are 'p', 'q'"),
        ("a,b\n", "no rows of numbers"),
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\2", "not a text file"),
        (gzip.compress(b"a,b\n1,2\n", mtime=0), "Unpack"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as plain .xlsx"),
        (b"PK\x03\x04 cut short", "damaged"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "not valid UTF-16"),
    ],
    ids=lambda case: ascii(case)[:30],
)
def test_a_doubtful_file_is_refused_with_the_place(saved, text, message):
    with pytest.raises(InputError, match=r"table\.csv.*" + message):
        table = read_table(saved(text))
        table["a"], table["b"]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a;b\n1;1,234\n", {"decimal": ","}, [1.234]),
        ("a;b\n1;1,234\n", {"decimal": "."}, [1234]),
        ("a;b\n1;1.234\n", {"decimal": ","}, [1234]),
        ("a;b\n0,5;1,234\n", {}, [1.234]),
        ("a\tb\n0.5\t1.234\n", {}, [1.234]),
        ("a b\n1 1.234\n", {}, [1.234]),
        ("a;b\n0.5;1.234\n", {}, [1.234]),
        ("a\n1,5\n", {"decimal": ","}, [1.5]),
        ("1,5\n", {"delimiter": ","}, [5]),
        ("a,b\n1,2\na,b\n3,4\n", {"last_line": 2}, [2]),
        ("a,b\n1,2\na,b\n3,4\n", {"first_line": 3}, [4]),
        ("a,10\n1,2\n", {"header": True}, [2]),
        ("a,b\nfurlong,s\n1,2\n", {"header": True}, [2]),
        ("n/a,10\n1,2\n", {"header": False}, [10, 2]),
        ("id,b\n#1,2\n#2,4\n", {"comments": ()}, [2, 4]),
        ("a,b\n* off\n1,2\n", {"comments": "*"}, [2]),
        ("a b\n1 0.1234-100\n", {}, [0.1234e-100]),
        ("a,b (%)\n1,12.5%\n", {}, [12.5]),
        ("A title\n1.5,2\n3,4\n", {}, [2, 4]),
    ],
)
def test_options_and_context_settle_the_last_column(saved, text, options, expected):
    assert read_table(saved(text), **options)[-1].tolist() == expected


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_names_survive_the_encoding(saved, encoding):
    table = read_table(saved("Länge (µm);T [°C]\r\n0,5;20\r\n".encode(encoding)))
    assert (table.names, table.units) == (("Länge", "T"), ("µm", "°C"))


def test_another_code_page_can_be_named(saved):
    path = saved("x,сила\n1,2\n".encode("cp1251"))
    assert "assumed" in read_table(path).describe()
    assert read_table(path, encoding="cp1251")["сила"].tolist() == [2]


def test_units_are_told_from_names(saved):
    header = "x / mm,y_m,Load_kN,Strain (gauge 2),u[0],T_s,k (W/(m K)),Stress in MPa,du/dx"
    table = read_table(saved(f"{header}\n1,2,3,4,5,6,7,8,9\n"))
    assert table.names == (
        *("x", "y", "Load", "Strain (gauge 2)", "u[0]", "T_s", "k", "Stress", "du/dx"),
    )
    assert table.units == ("mm", "m", "kN", "", "", "", "W/(m K)", "MPa", "")


def test_spaced_names_may_stand_wide_apart(saved):
    table = read_table(saved("True strain   True stress (MPa)\n0.1   200\n"))
    assert (table.names, table.units) == (("True strain", "True stress"), ("", "MPa"))


def test_the_closest_name_wins(saved):
    table = read_table(saved("t,T,True stress (MPa),True stress (ksi),Strain (clip)\n1,2,3,4,5\n"))
    asked = ["t", "T", "true_stress [mpa]", "True stress (ksi)", " STRAIN", "column 3"]
    assert [table[name][0] for name in asked] == [1, 2, 3, 4, 5, 3]
    assert "strain" in table
    assert "True stress (GPa)" not in table
    with pytest.raises(InputError, match="could be column 3"):
        table["true stress"]


def test_describe_tells_what_was_read_and_skipped(saved):
    path = saved("Rig 7\n\nid;x;load\n;mm;N\nA;0,5;1\n# off\nB;2;n/a\n")
    assert read_table(path).describe().splitlines() == [
        f"{path}: 2 rows (lines 5 to 7), 3 columns",
        "  id        text",
        "  x     mm  0.5 to 2",
        "  load  N   line 7, column 3 ('load'): 'n/a' is not a finite number. "
        "Correct it or remove the row.",
        "Encoding: UTF-8.",
        "Delimiter: semicolons.",
        "Names: line 3.",
        "Units: line 4.",
        "Skipped above the table: line 1.",
        "Skipped as comments: line 6.",
        "Decimal mark: ','.",
    ]


def test_a_long_table_keeps_every_row_and_line(saved):
    numbers = np.random.default_rng(1).normal(size=(25_000, 3))
    rows = (f"{a!r},{b!r},{c!r}\n\n" for a, b, c in numbers.tolist())
    table = read_table(saved("a,b,c\n" + "".join(rows)))
    assert np.array_equal(np.column_stack([table[name] for name in table]), numbers)
    assert np.array_equal(table.lines, 2 + 2 * np.arange(len(numbers)))


def test_a_file_beyond_the_limit_is_refused(folder):
    with (folder / "huge.csv").open("wb") as file:
        file.truncate(files.SIZE_LIMIT + 1)
    with pytest.raises(InputError, match="limit of 1 GB"):
        read_table(folder / "huge.csv")


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"delimiter": ", "}, {"header": 0}, {"first_line": 0}, {"sheet": "A"}],
)
def test_a_bad_option_is_named(saved, options):
    with pytest.raises(InputError, match=f"`{next(iter(options))}`"):
        read_table(saved("a,b\n1,2\n"), **options)


@pytest.mark.ranks(2)
def test_all_ranks_get_the_table_or_the_error_of_rank_0(saved, folder, comm):
    path = saved("a,b\n1,2\n3,x\n")
    table = read_table(path)
    assert table["a"].tolist() == [1, 3]
    with pytest.raises(InputError, match="line 3, column 2"):
        table["b"]
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_table(folder / "absent.csv")


@pytest.mark.parametrize(
    ("name", "rows", "peak"), [("am1", 9320, 512.135), ("am2", 10878, 939.877)]
)
def test_instron_exports_read_as_they_are(reference, name, rows, peak):
    table = read_table(reference / "tensile" / "instron_carbon_steels" / f"{name}.csv")
    assert (len(table), table.lines[0]) == (rows, 7)
    assert table.units[-5:] == ("s", "mm", "kN", "mm/mm", "MPa")
    assert table["tensile stress"].max() == pytest.approx(peak, abs=1e-3)
    assert table["tensile strain"][0] == 0


def test_a_dash_among_the_units_does_not_hide_the_unit_in_a_name(saved):
    table = read_table(saved("Time [min],Force,Strain\n-,kN,-\n1,2,3\n2,3,4\n"), time_unit="s")
    assert (table.units, table.times.tolist()) == (("s", "kN", "-"), [60, 120])
