"""The report: one HTML file, made from a saved result alone."""

from invopt.output.report.page import write_report

__all__ = ["write_report"]
