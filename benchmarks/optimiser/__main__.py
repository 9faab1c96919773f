"""Runs the yardstick: python -m benchmarks.optimiser [GROUP...] [--method NAME] [--only TEXT]

Each fit's verdict, solves and iterations are printed beside those in recorded.json, which holds
the first release's `auto`, SciPy's `least_squares` and TAO's own solvers. The exit code is 1 if a
verdict is worse than the first release's.
"""

import argparse
import json
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.optimiser import nist, suite
from benchmarks.optimiser.case import VERDICTS

RECORDED = Path(__file__).with_name("recorded.json")
MODULES = ("nist", "hock_schittkowski", "kinks", "inversions", "designs")
RELEASE = "auto 0.1.0"
MOST_ITERATIONS_OF_PEERS = 1000


def measure(group, method, only):
    """Yields each case's name with its verdict, solves and iterations."""
    if group in suite.GROUPS:
        yield from suite.run(group, only).items()
    elif method == "least_squares":
        yield from ((n, r.by_scipy()) for n, r in nist.regressions().items() if only in n)
    else:
        options = {} if method == "auto" else {"max_iterations": MOST_ITERATIONS_OF_PEERS}
        cases = import_module(f"benchmarks.optimiser.{group}").CASES
        yield from ((n, c.run(method=method, **options)) for n, c in cases.items() if only in n)


def report(group, measured, recorded):
    """Print a table, and give its rows."""

    def show(name, cells):
        print(f"{name[:56]:56}" + "".join(f"{cell:>22}" for cell in cells), flush=True)

    def cell(row):
        return "" if row is None else "{} {:5} {:4}".format(*row)

    rows = {}
    show(f"{group}: verdict, solves, iterations", ["now", *recorded])
    for name, rows[name] in measured:
        show(name, [cell(column.get(name)) for column in (rows, *recorded.values())])
    columns = [[column[n] for n in rows if n in column] for column in (rows, *recorded.values())]
    totals = [
        [
            f"{sum(r[0] == 'right' for r in own)}/{len(own)}",
            *(sum(r[i] for r in own) for i in (1, 2)),
        ]
        for own in columns
    ]
    show("total", map(cell, totals))
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=[*MODULES, *suite.GROUPS])
    parser.add_argument("--method", default="auto", help="or, for nist, least_squares")
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    parser.add_argument("--record", metavar="COLUMN", help="keep the figures under this heading")
    given = parser.parse_args()
    recorded, worse = json.loads(RECORDED.read_text()), []
    for group in given.groups:
        columns = recorded.setdefault(group, {})
        rows = report(group, measure(group, given.method, given.only), columns)
        for name, (verdict, *_) in columns.get(RELEASE, {}).items():
            if name in rows and VERDICTS.index(rows[name][0]) > VERDICTS.index(verdict):
                worse.append(name)
        if given.record:
            columns.setdefault(given.record, {}).update(rows)
            text = json.dumps(recorded, separators=(",", ":"))
            RECORDED.write_text(text.replace("],", "],\n").replace("{", "{\n") + "\n")
    print("Worse verdicts than the first release:", ", ".join(worse) or "none")
    return bool(worse)


if __name__ == "__main__":
    sys.exit(main())
