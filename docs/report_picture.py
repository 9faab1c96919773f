"""Photographs the report in guides/results.md with Chromium: python -m docs.report_picture"""

import os
import subprocess
from contextlib import closing
from pathlib import Path

from docs.examples import PICTURE_COLOURS, ROOT, run

from PIL import Image

with closing(run(ROOT / "docs" / "guides" / "results.md")) as examples:
    next(examples)  # saves the result in the working directory
    flags = [
        *("--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"),
        *("--user-data-dir=profile", "--window-size=900,940", "--screenshot=report.png"),
        *["--no-sandbox"] * (os.geteuid() == 0),  # it does not start as root otherwise
    ]
    subprocess.run(["chromium", *flags, Path("fin/report.html").resolve().as_uri()], check=True)
    image = Image.open("report.png").convert("RGB")
    image = image.quantize(PICTURE_COLOURS, Image.Quantize.FASTOCTREE)
    image.save(ROOT / "docs" / "pictures" / "results_report.png", optimize=True)
