"""What a calibration returns."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from invopt.calibration import export
from invopt.calibration.curves import Curve
from invopt.calibration.law import flow_stress
from invopt.calibration.properties import PROOF_STRAIN
from invopt.optimize.result import Result
from invopt.problem import Problem

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A fitted Rp0.2 or E that differs from the measured one by more than these shares misleads.
_MISLEADING, _MISLEADING_MODULUS = 0.1, 0.05


@dataclass(kw_only=True)
class Calibration(Result):
    """A fitted material. `str()` tells what was read and what was found.

    Attributes:
        parameters: All of them, with the fixed ones. Stresses and moduli are in MPa.
        objective: Half the sum of the squared stress errors, in MPa^2.
        curves: Each file's `source`, `notices`, `strain`, `stress`, `fitted` and `rms_error`, and
            its `properties`, such as `proof_stress`, `tensile_strength` and `uniform_elongation`.
        equations: The material's equations, in words.
        fixed: The values that were held, by name.
        units: "MPa" or "" for each parameter.
        problem: The problem that was solved, which holds the optimum. A pickle leaves it out.
    """

    curves: list[Curve]
    equations: str
    fixed: dict[str, float]
    units: dict[str, str]
    problem: Problem = field(repr=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"problem": None}

    @property
    def rms_error(self) -> float:
        """The root mean square of the stress errors over all rows, in MPa."""
        return (2 * self.objective / sum(len(curve.stress) for curve in self.curves)) ** 0.5

    @property
    def proof_stress(self) -> float | None:
        """Rp0.2 of the fitted material in MPa, or None if no test reaches that plastic strain."""
        if export.plastic_reach(self.parameters, self.curves) < PROOF_STRAIN:
            return None
        return float(flow_stress(self.parameters, np.array(PROOF_STRAIN)))

    def __str__(self) -> str:
        return "\n\n".join([*(curve.describe() for curve in self.curves), self.summary()])

    def summary(self) -> str:
        """What was found, without what was read."""
        lines = [*[str(self.verdict)] * bool(self.verdict), f"{self.equations}:"]
        for name, value in self.parameters.items():
            error = self.standard_errors.get(name, np.nan)
            spread = f"+- {float(f'{error:.2g}'):g}" if error >= 0 else ""
            remark = "fixed" if name in self.fixed else spread
            lines.append(f"  {name:2} = {value:<11.7g} {self.units[name]:3}  {remark}".rstrip())
        if self.proof_stress is not None:
            lines.append(
                f"Proof stress of the fitted material: Rp0.2 = {self.proof_stress:.4g} MPa"
            )
        for curve in self.curves:
            if rows := curve.properties.describe(is_compression=curve.sign < 0):
                lines += [f"Measured in {curve.name}, as engineering values:"]
                lines += [f"  {row}" for row in rows]
        lines.append(f"RMS error: {self.rms_error:.6g} MPa (J = {self.objective:.10g} MPa^2)")
        if len(self.curves) > 1:
            lines += [f"  {curve.rms_error:.6g} MPa in {curve.source}" for curve in self.curves]
        verdict = "Converged" if self.converged else "Not converged"
        return "\n".join([*lines, f"{verdict}: {self.reason}.", *self.notes])

    @property
    def notes(self) -> list[str]:
        """Reasons for doubt. Advice on sigma is left out, since a calibration takes none."""
        notes = [n for n in getattr(self.uncertainty, "notes", ()) if "sigma" not in n]
        remedy = "Each row is one step here, so the remedy is a record with more rows."
        notes = [re.sub(r"Give the model's `times`.*", remedy, note) for note in notes]
        for curve in self.curves:
            where = f"{curve.name}: " if len(self.curves) > 1 else ""
            notes += [where + doubt for doubt in [*curve.doubts, *self._disagreements(curve)]]
        reverses = any(curve.reverses for curve in self.curves)
        if "C1" in self.parameters and not reverses:
            notes.append("No test reverses the stress, which is what shows a back stress.")
        if "C1" not in self.parameters and reverses:
            notes.append("A test reverses the stress, which most metals need back stresses for.")
        if not export.plastic_reach(self.parameters, self.curves):
            notes.append(
                "The fitted material never yields in these rows, so only E has a meaning. Check "
                "the range of strain, and that the values you gave are in MPa."
            )
        return notes

    def _disagreements(self, curve: Curve) -> list[str]:
        """Where a fitted value that readers take for a property is not what the test shows."""
        notes, modulus, proof = [], curve.properties.modulus, curve.properties.proof_stress
        if (
            modulus
            and "E" not in self.fixed
            and abs(self.parameters["E"] / modulus - 1) > _MISLEADING_MODULUS
        ):
            notes.append(
                f"The fitted E is far from the measured elastic slope, {modulus:.0f} MPa, as when "
                "the law misses a rounded yield. Hold E at the material's value with `fix`."
            )
        if curve.properties.yield_point_elongation and "L" not in self.parameters:
            notes.append(
                "The test has a yield plateau. To fit it, add plateau to `hardening`, as in "
                "voce+linear+plateau."
            )
        if proof and self.proof_stress and abs(self.proof_stress / proof - 1) > _MISLEADING:
            notes.append(
                f"The fitted material has Rp0.2 = {self.proof_stress:.4g} MPa and the test "
                f"{proof:.4g} MPa, so this hardening law misses the start of yielding."
            )
        elif proof and self.parameters.get("Y", proof) < (1 - _MISLEADING) * proof:
            notes.append(
                "Y is where the fitted curve first leaves the elastic line. The yield strength to "
                "quote is Rp0.2."
            )
        return notes

    def flow_curve(self) -> np.ndarray:
        """The fitted material's flow curve: rows of plastic strain and true stress in MPa.

        It starts at zero plastic strain and ends where the tests do. Straight lines between the
        rows are within 0.05 % of the fit. A fit to engineering values is converted, unless it has
        back stresses or joins tension and compression. There are no rows if nothing yields.
        """
        return export.flow_curve(self.parameters, self.curves)

    def abaqus_card(self, name: str | None = None, *, poisson: float = 0.3) -> str:
        """The material as Abaqus keywords, in MPa, to be included in an input file.

        Args:
            name: The material's name, made safe for Abaqus. By default that of the first file.
            poisson: Poisson's ratio, which a uniaxial test does not measure.
        """
        stem = self.curves[0].name.partition(", sheet ")[0].rsplit(".", 1)[0]
        return export.abaqus_card(self.parameters, self.curves, name or stem, poisson)

    def plot(self) -> "Figure":
        """The fit over the data, as a Matplotlib figure. Its `savefig(path)` writes it."""
        from invopt.calibration.plot import plot_fit

        return plot_fit(self.curves)
