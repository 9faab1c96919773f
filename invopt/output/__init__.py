"""Result folders: writing them, reading them back, restarting from them, and the report.

`saving` and `loading` are the two entry points, and `checkpoint` saves each iterate of a run. They
share `record` (result.json), `parameters`, `states`, `tables` and `comparisons` (what is stored),
`fields` and `arrays` (how a field is stored), and `locks` and `staging` (which keep a folder
whole). `report` and `paraview` write the files that are only for viewing.
"""

from invopt.output.loading import load_result
from invopt.output.saving import save_result

__all__ = ["load_result", "save_result"]
