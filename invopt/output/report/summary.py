"""The top of the report: the verdicts on the fit and the optimiser, and every warning."""

from collections.abc import Iterator

from invopt.optimize.result import Verdict
from invopt.output.files import Record
from invopt.output.report.markup import Markup, bullets, number, tag

# The opening words of the notes that only say how the error bars were found. Every other note is a
# warning. Stored results keep their wording, so an opening stays here when its note is reworded.
_EXPLANATIONS = (
    "No sigma is given",
    "With so few degrees of freedom",
    "The regularisers count as prior knowledge",
    "They, more than the data",
    "The regularisers, more than the data",
    "Steps half as long would move",
    "The finer problem moves no",
    "The evidence allows",
    "This rule seeks a good picture",
    "The residuals are smaller than sigma",
    "The fit is exact",
    "For the error bars of a field",
    "The prior's part of the fields' variances",
)
_SECTIONS_WITH_NOTES = ("uncertainty", "regularisation", "laplace", "sampling")


def summary(record: Record, verdict: Verdict | None, first: float | None) -> Iterator[Markup]:
    """The boxes and figures at the top. `first` is the objective at the start."""
    if record["method"] == "forward":
        word, kind = "Forward run", "undecided"
    elif record["converged"]:
        # Where there are data, green is kept for a model that explains them.
        word, kind = "Converged", "undecided" if verdict else "good"
    else:
        word, kind = "Not converged", "poor"
    boxes = [tag("p", tag("strong", word), f": {record['reason']}", class_=f"verdict {kind}")]
    if verdict:
        inside = tag("strong", verdict.headline), *bullets(verdict.reasons)
        grade = "undecided" if record["method"] == "forward" else verdict.grade  # a first guess
        box = tag("div", *inside, class_=f"verdict fit {grade}")
        boxes.insert(0 if record["converged"] else 1, box)
    yield from boxes
    if warnings := _warnings(record):
        yield tag("div", tag("strong", "Warnings"), *bullets(warnings), class_="verdict doubtful")
    yield _facts(record, first)


def explanations(entry: Record | None, record: Record) -> list[Markup]:
    """The notes of one section that do not stand at the top."""
    warnings = _warnings(record)
    return bullets([note for note in (entry or {}).get("notes", ()) if note not in warnings])


def _warnings(record: Record) -> list[str]:
    notes = [*record.get("notes", ()), *record.get("warnings", ())]
    notes += [notice for notice in record.get("notices", ()) if "left out" in notice.lower()]
    for entry in record["comparisons"]:
        if entry["dropped"]:
            notes.append(
                f"{entry['name']}: {entry['dropped']} rows outside the mesh were left out."
            )
    for key in _SECTIONS_WITH_NOTES:
        own = (record.get(key) or {}).get("notes", ())
        notes += [note for note in own if not note.startswith(_EXPLANATIONS)]
    return list(dict.fromkeys(notes))


def _facts(record: Record, first: float | None) -> Markup:
    facts = {"Objective": number(record["objective"])}
    if record["method"] != "forward":
        facts |= {"At the start": number(first), "Iterations": record["iterations"]}
        facts["Method"] = record["method"]
    if (chi_square := (record["uncertainty"] or {}).get("reduced_chi_square")) is not None:
        facts["Reduced chi-square"] = number(chi_square, 4)
    return tag("dl", *(tag("div", tag("dt", k), tag("dd", value)) for k, value in facts.items()))
