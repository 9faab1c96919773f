"""Result files, restarts and the report."""

from invopt.output.loading import load_result
from invopt.output.saving import save_result

__all__ = ["load_result", "save_result"]
