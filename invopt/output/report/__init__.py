"""The report: one HTML file with its pictures inside, made from a saved result alone.

`page` puts the sections together, and `summary`, `parameters`, `fits`, `draws` and `bodies` write
them. The other modules draw. Importing this package loads Matplotlib, so do that late.
"""

from invopt.output.report.page import write_report

__all__ = ["write_report"]
