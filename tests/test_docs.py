"""The manual's examples run, and its links lead somewhere."""

import re
from urllib.parse import unquote, urlsplit

from docs import gallery
from docs.examples import ROOT, examples, parse, renew, run

import pytest

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT)).removeprefix("docs/")


def anchors(page):
    """The names that GitHub gives the page's headings."""
    tokens = parse(page)
    titles = [tokens[i + 1].content for i, t in enumerate(tokens) if t.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(page):
    spans = [span for token in parse(page) for span in token.children or ()]
    for link in filter(None, (span.attrGet("href") or span.attrGet("src") for span in spans)):
        url = urlsplit(link)
        if url.scheme or url.netloc:
            continue
        target = page.parent / unquote(url.path) if url.path else page
        names_heading = url.fragment and target.suffix == ".md"
        if not target.exists() or (names_heading and unquote(url.fragment) not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name_of)
def test_examples_run(page):
    for example, printed, figure in run(page):
        assert example.output is None or printed, "the page shows output, and none is printed"
        assert figure is None or example.picture.exists()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_a_failing_example_is_traced_to_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n```text\nsketch\n```\n- A\n  ```python\n  1 / x\n  ```")
    with pytest.raises(ZeroDivisionError) as failure:
        list(run(page))
    assert (failure.traceback[-1].path, failure.traceback[-1].lineno + 1) == (page, 9)


def test_output_and_pictures_are_renewed(tmp_path):
    page = tmp_path / "page.md"
    shown = "```python\nx = 3\nprint(x, x, sep='\\n')\n```\n\n```output\n{}```\n\n"
    hidden = (
        "<!-- python\nimport matplotlib.pyplot as plt\n\nplt.plot([0, x])\n-->\n\n![a](a.png)\n"
    )
    page.write_text(shown.format("stale\n") + hidden)
    renew(page)
    assert page.read_text() == shown.format("3\n3\n") + hidden
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `run` script\n[a](page.md#the-run-script) [b](#no) ![c](c.png) `[d](e)`")
    assert list(broken_links(page)) == ["#no", "c.png"]


def test_the_gallery_has_every_problem():
    """If it fails, `./run python -m docs.gallery` renews the page."""
    text = gallery.PAGE.read_text(encoding="utf-8")
    assert text == gallery.page()
    assert [s for s in ROOT.glob("problems/**/*.py") if str(s.relative_to(ROOT)) not in text] == []
    pictures = set((gallery.PICTURES / "gallery").iterdir())
    assert pictures == {gallery.thumbnail(script) for script in gallery.scripts()}
    assert max(picture.stat().st_size for picture in pictures) < 12_000
