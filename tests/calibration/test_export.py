"""The Abaqus card, read by Abaqus' documented rules and driven, gives the tests back."""

import re

import invopt
from invopt.calibration import export
from invopt.calibration.curves import Curve

import numpy as np
import pytest
from calibration.machine import Material, drive, run, write

CYCLES = 0.012 * np.sin(np.linspace(0, 14, 120))


def keywords(card):
    """Each keyword line, without case or spaces, and its data lines."""
    found = {}
    for line in card.splitlines():
        assert line.isascii() and 0 < len(line) <= 256
        if line.startswith("*") and not line.startswith("**"):
            data = found[line.lower().replace(" ", "")] = []
        elif not line.startswith("**"):
            data.append([float(cell) for cell in line.split(",")])
            assert len(data[-1]) <= 8
    return found


def tabulated(rows):
    stress, plastic = np.transpose(rows)
    assert plastic[0] == 0 and (np.diff(plastic) > 0).all()
    return lambda a: np.interp(a, plastic, stress)


def response(card, strains):
    """The uniaxial stresses of the card's material."""
    found = keywords(card)
    ((E, _),) = found["*elastic"]
    if "*plastic" in found:
        return drive(strains, E, tabulated(found["*plastic"]))
    (keyword,) = (line for line in found if line.startswith("*plastic"))
    pattern = r"\*plastic,hardening=combined,datatype=parameters,numberbackstresses=(\d)"
    initial, *backs = (value for line in found[keyword] for value in line)
    assert len(backs) == 2 * int(re.fullmatch(pattern, keyword)[1])
    assert all(len(line) == 8 for line in found[keyword][:-1])
    if "*cyclichardening" in found:
        return drive(strains, E, tabulated(found["*cyclichardening"]), backs)
    ((start, Q, b),) = found.get("*cyclichardening,parameters", [[initial, 0, 0]])
    assert start == initial
    return drive(strains, E, lambda a: start + Q * (1 - np.exp(-b * a)), backs)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("true_stress", [True, False])
def test_the_card_holds_true_values_whatever_was_fitted(tmp_path, sign, true_stress):
    strain, stress = sign * np.array(run(Material(), rows=(20, 60), sign=sign, engineering=True))
    file = write(tmp_path / "t.csv", "Strain (mm/mm),Stress (MPa)", strain, stress)
    found = invopt.calibrate(file, true_stress=true_stress)
    card = found.abaqus_card(poisson=0.29)
    stresses = response(card, np.log1p(strain))
    assert stresses == pytest.approx(stress * (1 + strain), rel=1e-3 if true_stress else 0.01)
    assert keywords(card)["*elastic"][0][1] == 0.29
    assert np.array(keywords(card)["*plastic"]) == pytest.approx(found.flow_curve()[:, ::-1])
    assert "MPa" in card and ("converted" in card) != true_stress


@pytest.mark.parametrize(
    ("isotropic", "size"),
    [
        ({"Y": 300}, lambda a: 300),
        ({"Y": 300, "S": -60, "D": 20}, lambda a: 240 + 60 * np.exp(-20 * a)),
        ({"Y": 300, "K": 500, "S": 60, "D": 20}, lambda a: 360 + 500 * a - 60 * np.exp(-20 * a)),
        ({"A": 700, "e0": 0.01, "n": 0.2}, lambda a: 700 * (0.01 + a) ** 0.2),
        ({"Y": 300, "K": 900, "L": 0.02}, lambda a: 300 + 900 * max(a - 0.02, 0)),
    ],
)
@pytest.mark.parametrize("count", [0, 1, 4])
def test_every_law_is_written_so_that_it_gives_its_cycles(isotropic, size, count):
    backs = [(3e4, 200), (2e3, 0), (5e3, 40), (8e4, 900)][:count]
    parameters = {"E": 2e5, **isotropic}
    for number, (C, g) in enumerate(backs, start=1):
        parameters |= {f"C{number}": C, f"g{number}": g}
    stress = drive(CYCLES, 2e5, size, backs)
    curves = [Curve("t.csv", CYCLES, stress, "true", [], fitted=stress)]
    card = export.abaqus_card(parameters, curves, "steel", 0.3)
    assert abs(response(card, CYCLES) - stress).max() < 0.4
    plastic, flow = export.flow_curve(parameters, curves).T
    assert drive(plastic + flow / 2e5, 2e5, size, backs, 10) == pytest.approx(flow, rel=0.005)


@pytest.mark.parametrize("name", ["1.4301 Prüfung", "a,b\n*Step", "ABQ_x", "試験", "x" * 300])
def test_a_files_name_cannot_break_the_card(name):
    strain, stress = run(Material(), rows=(5, 5))
    curves = [Curve(name, strain, stress, "", [], fitted=stress)]
    material, *others = keywords(export.abaqus_card(vars(Material()), curves, name, 0.3))
    assert re.fullmatch(r"\*material,name=(?!abq_)[a-z]\w{0,37}", material)
    assert others == ["*elastic", "*plastic"]


def test_an_impossible_poisson_ratio_is_refused():
    with pytest.raises(invopt.InputError, match="between -1 and"):
        export.abaqus_card(vars(Material()), [], "steel", 0.5)


def comments(card):
    return " ".join(line[3:] for line in card.splitlines() if line.startswith("** "))


def ramberg_osgood(folder, exponent):
    """A rounded yield, with E = 200 GPa and Rp0.2 = 300 MPa."""
    stress = 300 * 25 ** (1 / exponent) * np.linspace(0, 1, 100) ** 0.5
    strain = stress / 2e5 + 0.002 * (stress / 300) ** exponent
    return write(folder / "t.csv", "Strain (mm/mm),Stress (MPa)", strain, stress)


@pytest.mark.parametrize("exponent", [6, 10])
def test_a_modulus_that_a_rounded_yield_has_lowered_is_warned_of_in_the_card(tmp_path, exponent):
    found = invopt.calibrate(ramberg_osgood(tmp_path, exponent))
    card = found.abaqus_card()
    assert keywords(card)["*elastic"][0][0] < 0.98 * 2e5
    for text in (str(found), comments(card)):
        assert "below the measured elastic slope" in text and "swift+voce" in text


@pytest.mark.slow
def test_the_law_that_the_warning_suggests_finds_the_modulus(tmp_path):
    found = invopt.calibrate(ramberg_osgood(tmp_path, 6), hardening="swift+voce")
    assert found.parameters["E"] == pytest.approx(2e5, rel=0.01)
    assert "WARNING" not in found.abaqus_card()


def test_other_doubts_go_into_the_card_too(tmp_path):
    strain, stress = run(Material(), rows=(20, 60), compliance=2)
    file = write(tmp_path / "t.csv", "Crosshead (mm),Stress (MPa)", 50 * strain, stress)
    found = invopt.calibrate(file, gauge_length=50)
    assert "machine's own stretch makes E too low" in comments(found.abaqus_card())
    found.converged = False
    assert "WARNING: The fit did not converge." in found.abaqus_card()
