"""What a calibration returns."""

import re
from collections.abc import Iterator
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

# A fitted Rp0.2 or E that differs from the measured one by more than these shares gets a warning.
# A good record gives the elastic slope to 1 %.
_PROOF_MISMATCH, _MODULUS_MISMATCH = 0.1, 0.02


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
        """The parameters, properties and notes as text, without the account of the files."""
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
        """Remarks on the error bars, and reasons to doubt the material."""
        # A calibration takes no sigma and no times, so advice on those would mislead.
        notes = [n for n in getattr(self.uncertainty, "notes", ()) if "sigma" not in n]
        remedy = "Each row is one step here, so the remedy is a record with more rows."
        notes = [re.sub(r"Give the model's `times`.*", remedy, note) for note in notes]
        proof = self.proof_stress
        if proof and self.parameters.get("Y", proof) < (1 - _PROOF_MISMATCH) * proof:
            notes.append(
                "Y is where the fitted curve first leaves the elastic line. The yield strength to "
                "quote is Rp0.2."
            )
        return notes + list(self._doubts())

    def _doubts(self) -> Iterator[str]:
        """Reasons to doubt the material, which must go with it into the card."""
        for curve in self.curves:
            where = f"{curve.name}: " if len(self.curves) > 1 else ""
            yield from (where + doubt for doubt in [*curve.doubts, *self._mismatches(curve)])
        reverses = any(curve.reverses for curve in self.curves)
        if "C1" in self.parameters and not reverses:
            yield "No test reverses the stress, which is what shows a back stress."
        if "C1" not in self.parameters and reverses:
            yield "A test reverses the stress, which most metals need back stresses for."
        if not export.plastic_reach(self.parameters, self.curves):
            yield (
                "The fitted material never yields in these rows, so only E has a meaning. Check "
                "the range of strain, and that the values you gave are in MPa."
            )

    def _mismatches(self, curve: Curve) -> Iterator[str]:
        """Where the fitted material differs from a property that the test shows directly."""
        E, slope = self.parameters["E"], curve.properties.modulus
        if slope and "E" not in self.fixed and abs(E / slope - 1) > _MODULUS_MISMATCH:
            may_round = slope > E and not {"A", "C1"} & self.parameters.keys()
            yield (
                f"The fitted E = {E:.0f} MPa is {100 * abs(E / slope - 1):.0f} % "
                f"{'below' if slope > E else 'above'} the measured elastic slope, {slope:.0f} MPa. "
                "E is fitted to all rows, so it makes up for a law that misses the shape of the "
                "yield. Hold E at the material's value with `fix`."
                + may_round
                * " For a rounded yield, try swift+voce as `hardening`."
            )
        if curve.properties.yield_point_elongation and "L" not in self.parameters:
            yield (
                "The test has a yield plateau. To fit it, add plateau to `hardening`, as in "
                "voce+linear+plateau."
            )
        fitted, measured = self.proof_stress, curve.properties.proof_stress
        if fitted and measured and abs(fitted / measured - 1) > _PROOF_MISMATCH:
            yield (
                f"The fitted material has Rp0.2 = {fitted:.4g} MPa and the test "
                f"{measured:.4g} MPa, so this hardening law misses the start of yielding."
            )

    def flow_curve(self) -> np.ndarray:
        """The fitted material's flow curve: rows of plastic strain and true stress in MPa.

        It starts at zero plastic strain and ends where the tests do. Straight lines between the
        rows are within 0.05 % of the fit. A fit to engineering values is converted, unless it has
        back stresses or joins tension and compression. There are no rows if nothing yields.
        """
        return export.flow_curve(self.parameters, self.curves)

    def abaqus_card(self, name: str | None = None, *, poisson: float = 0.3) -> str:
        """The material as Abaqus keywords, in MPa, to be included in an input file.

        Any reason to doubt the material stands at the top, as a comment that begins with WARNING.

        Args:
            name: The material's name, made safe for Abaqus. By default that of the first file.
            poisson: Poisson's ratio, which a uniaxial test does not measure.
        """
        stem = self.curves[0].name.partition(", sheet ")[0].rsplit(".", 1)[0]
        warnings = [*["The fit did not converge."] * (not self.converged), *self._doubts()]
        return export.abaqus_card(self.parameters, self.curves, name or stem, poisson, warnings)

    def plot(self) -> "Figure":
        """The fit over the data, as a Matplotlib figure. Its `savefig(path)` writes it."""
        from invopt.calibration.plot import plot_fit

        return plot_fit(self.curves)
