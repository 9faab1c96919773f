"""Runs the examples of the manual's pages, and renews their printed output and their pictures.

    ./run python -m docs.examples docs/guides/heat.md ...

A page's `python` blocks run in order, in one namespace and in an empty folder. So does code that
the reader need not see, in a comment that opens with `<!-- python`. An `output` block shows what
the block before it printed. A figure that a block leaves open becomes the page's next picture.
"""

import contextlib
import io
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import invopt  # noqa: F401

import matplotlib.pyplot as plt
from markdown_it import MarkdownIt
from markdown_it.token import Token
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
STYLE = {
    "figure.figsize": (7, 2.8),
    "figure.constrained_layout.use": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
# Enough for lines and a colour map, and a third of the size of full colour.
PICTURE_COLOURS = 96


@dataclass
class Example:
    code: str  # padded, so that its lines keep the numbers that they have in the page
    output: slice | None = None  # the page's lines that show what it prints
    picture: Path | None = None


def parse(page: Path) -> list[Token]:
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def examples(page: Path) -> list[Example]:
    found: list[Example] = []
    for token in parse(page):
        language = token.info.split()[:1] if token.type == "fence" else None
        if language == ["python"]:
            found.append(Example("\n" * (token.map[0] + 1) + token.content))
        elif token.type == "html_block" and token.content.startswith("<!-- python"):
            code = token.content.removeprefix("<!-- python").rstrip().removesuffix("-->")
            found.append(Example("\n" * token.map[0] + code))
        elif language == ["output"]:
            found[-1].output = slice(token.map[0] + 1, token.map[1] - 1)
        for image in (span for span in token.children or () if span.type == "image"):
            if found and found[-1].picture is None:
                found[-1].picture = page.parent / str(image.attrGet("src"))
    return found


@contextlib.contextmanager
def scratch_folder() -> Iterator[None]:
    """Works in an empty folder that has the project's problems and meshes, as a checkout does."""
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context(STYLE):
        for name in ("problems", "meshes"):
            Path(name).symlink_to(ROOT / name)
        sys.path.insert(0, folder)
        try:
            yield
        finally:
            sys.path.remove(folder)
            plt.close("all")


def run(page: Path) -> Iterator[tuple[Example, str, Figure | None]]:
    """Runs each example, and gives what it printed and what it drew."""
    namespace = {"__name__": "__main__"}
    with scratch_folder():
        for example in examples(page):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example.code, str(page), "exec"), namespace)
            yield example, printed.getvalue(), plt.gcf() if plt.get_fignums() else None
            plt.close("all")


def save_picture(
    figure: Figure, path: Path, dpi: int = 100, colours: int = PICTURE_COLOURS
) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=dpi)
    image = Image.open(drawn).convert("RGB")
    image.quantize(colours, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def renew(page: Path) -> None:
    lines = page.read_text(encoding="utf-8").splitlines()
    outputs = []
    for example, printed, figure in run(page):
        if example.output is not None:
            outputs.append((example.output, [line.rstrip() for line in printed.splitlines()]))
        if figure is not None and example.picture is not None:
            save_picture(figure, example.picture)
    for place, printed_lines in reversed(outputs):
        lines[place] = printed_lines
    page.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        renew(Path(argument).resolve())
