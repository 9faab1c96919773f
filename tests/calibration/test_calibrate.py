"""Calibration from files whose simulated curves have a closed form."""

import json

import invopt
from invopt.cli import main

import numpy as np
import pytest
from calibration.machine import read, write
from oracles import assert_close

TRUE = {"E": 2e5, "Y": 300.0, "K": 900.0, "S": 120.0, "D": 60.0}
KSI, LBF = 6.894757293168361, 4.4482216152605
SIZES = {"area": 10, "gauge_length": "50mm"}


def tension(flow=lambda a: 300 + 900 * a + 120 * (1 - np.exp(-60 * a)), count=40, reach=0.1):
    """Strain and stress, found from the plastic strain so that no equation is solved."""
    plastic = np.append(np.zeros(6), np.geomspace(2e-4, reach, count))
    stress = flow(plastic) * np.append(np.arange(6) / 6, np.ones(count))
    return plastic + stress / 2e5, stress


STRAIN, STRESS = tension()


@pytest.mark.parametrize(
    ("header", "columns", "options", "said"),
    [
        ("Stress (MPa),Strain (%)", [STRESS, 100 * STRAIN], {}, "in %"),
        ("eps [in/in],sigma [ksi]", [STRAIN, STRESS / KSI], {}, "in ksi"),
        ("Dehnung [µm/m],Spannung [N/mm²]", [1e6 * STRAIN, STRESS], {}, "N/mm"),
        ("a (%),b (Pa)", [100 * STRAIN, 1e6 * STRESS], {}, "in Pa"),
        ("strain,strain rate,stress", [STRAIN, STRAIN, STRESS], {}, "Taken as MPa"),
        ("strain,stress", [100 * STRAIN, 1e6 * STRESS], {}, "Taken as %"),
        ("strain,stress", [STRAIN, STRESS / KSI], {"modulus": 2.1e5}, "Taken as ksi"),
        ("strain,stress", [STRAIN, STRESS / KSI], {"stress_unit": "KSI"}, "in KSI"),
        ("", [STRESS, STRAIN], {"strain": "column 2", "stress": "column 1"}, "Taken as mm/mm"),
        ("strain,Force (kN)", [STRAIN, STRESS * 0.025], {"area": 25}, "area of 25 mm2"),
        (
            "Extension (in),Load",
            [2 * STRAIN, STRESS * 0.05 * 645.16 / LBF],
            {"area": "0.05 in^2", "force_unit": "lbf", "gauge_length": 2},
            "gauge length of 2 in",
        ),
        (
            "true strain,true stress,eng strain,eng stress",
            [2 * STRAIN, 3 * STRESS, STRAIN, STRESS],
            {},
            "'eng stress'",
        ),
        ("true strain,strain,true stress", [STRAIN, 2 * STRAIN, STRESS], {}, "'true strain'"),
        (
            "true strain,strain,stress",
            [STRAIN, np.expm1(STRAIN), STRESS / np.exp(STRAIN)],
            {"true": True},
            "Converted",
        ),
        ("strain,true stress", [STRAIN, STRESS], {}, "Only one column"),
        ("calibrated strain,stress", [STRAIN, STRESS], {"max_strain": 2}, "which is 200 %"),
        (
            "Elongation (%),Extension (mm),stress",
            [100 * STRAIN, 50 * STRAIN, STRESS],
            {"gauge_length": 50},
            "50 mm",
        ),
        (
            "Strain (%),Stress (MPa),std_Stress (MPa)",
            [100 * STRAIN, STRESS, STRAIN],
            {},
            "'Stress'",
        ),
        ("Déformation de traction (%),Contrainte (MPa)", [100 * STRAIN, STRESS], {}, "'Contr"),
        ("Standardweg (%),Standardkraft (MPa)", [100 * STRAIN, STRESS], {}, "'Standardweg'"),
        ("Strain (Displacement),Strain (Strain 1),Stress", [2 * STRAIN, STRAIN, STRESS], {}, "1)"),
        ("Strain (Displacement),Strain (Strain 1),Stress", [STRAIN, 0 * STRAIN, STRESS], {}, "t)"),
        ("Deformation,Strain,Stress", [50 * STRAIN, STRAIN, STRESS], {}, "'Strain'"),
        *(
            (header, [9 * STRAIN, 0.05 * STRAIN, STRESS / 100], SIZES, "50 mm")
            for header in (
                "Crosshead absolute (m),Standard travel (m),Standard force (kN)",
                "Traversenweg (m),Dehnung (m),Kraft (kN)",
                "Déplacement (m),Allongement (m),Charge (kN)",
                "Stroke (m),Ext.1 (m),Force (kN)",
                "Axial Displacement (m),Extensometer (m),Axial Load (kN)",
                "Time (s),Course (m),Effort (kN)",
            )
        ),
        ("e_true,s_true", [STRAIN, STRESS], {"true": True}, "not converted"),
        ("strain,stress", [np.expm1(STRAIN), STRESS / np.exp(STRAIN)], {"true": True}, "Converted"),
    ],
)
def test_columns_and_units_are_found_and_told(tmp_path, header, columns, options, said):
    (curve,) = read(write(tmp_path / "test.csv", header, *columns), **options)
    assert_close(curve.strain, STRAIN, 1e-14)
    assert_close(curve.stress, STRESS, 1e-14)
    assert said in curve.describe()


@pytest.mark.parametrize(
    ("header", "columns", "options", "message"),
    [
        ("strain,stress", [STRAIN, STRESS / KSI], {}, "MPa or 200 GPa if it is ksi"),
        # A soft machine: the slope is a seventh of E, as it would be in ksi.
        ("strain (%),stress", [700 * STRAIN, STRESS], {"modulus": 2e5}, "`stress_unit`"),
        ("strain,stress (MPa)", [15 * STRAIN, STRESS / 10], {}, "`strain_unit`"),
        ("strain,stress (MPa)", [STRAIN, STRESS], {"stress_unit": "ksi"}, "is in MPa, but"),
        ("strain,stress (mV)", [STRAIN, STRESS], {}, "no known unit"),
        ("strain,stress", [STRAIN, STRESS], {"stress_unit": "bananas"}, "is one of"),
        ("strain 1,strain 2,stress", [STRAIN, STRAIN, STRESS], {}, "could be any of"),
        ("strain,force (N)", [STRAIN, STRESS], {}, "give `area`"),
        ("strain,force", [STRAIN, STRESS], {"area": 1}, "`force_unit`"),
        ("strain,force (lbf)", [STRAIN, STRESS], {"area": 0.05}, "0.05in2"),
        ("strain,force (N)", [STRAIN, STRESS], {"area": "-1"}, "positive"),
        ("strain,force (N)", [STRAIN, STRESS], {"force": "force"}, "needs `area`"),
        ("elongation (%),stress", [STRAIN, STRESS], {"gauge_length": 50}, "found no extension"),
        ("a (%),stress", [STRAIN, STRESS], {"gauge_length": 5, "extension": "a"}, "strain already"),
        ("Strain (mm),stress", [STRAIN, STRESS], {}, "Give `gauge_length`"),
        ("Stroke (V),stress", [STRAIN, STRESS], {"gauge_length": "5mm"}, "no known unit of length"),
        ("Stroke (mm),stress", [STRAIN, STRESS], {"gauge_length": "5kg"}, "one of the units"),
        ("strain,stress", [STRAIN, STRESS], {"compression": "no"}, "True or False"),
        ("strain,stress", [STRAIN, -STRESS], {}, "signs"),
        ("strain,stress", [STRAIN, 0 * STRESS], {}, "does not rise"),
        ("strain,stress", [STRAIN, STRESS], {"strain": "stress"}, "same column"),
        ("true strain,stress", [STRAIN, STRESS], {"true": True}, "only one of"),
        ("strain,stress", [STRAIN, STRESS], {"max_strain": 1e-5}, "only 1 row"),
        ("strain,stress", [STRAIN, STRESS], {"max_strain": [0.1, 0.2]}, "one for each"),
    ],
)
def test_what_the_file_does_not_settle_is_asked_for(tmp_path, header, columns, options, message):
    with pytest.raises(invopt.InputError, match=message):
        read(write(tmp_path / "test.csv", header, *columns), **options)


def test_true_and_engineering_tests_are_not_mixed(tmp_path):
    files = [
        write(tmp_path / f"{kind}.csv", f"{kind} strain,{kind} stress", STRAIN, STRESS)
        for kind in ("true", "nominal")
    ]
    with pytest.raises(invopt.InputError, match="true_stress"):
        read(files)
    assert [curve.kind for curve in read(files, true=True)] == ["true", "true"]


ENDINGS = {  # further strains from the last one, their stresses, and whether they are fitted
    "necking": ([0.02, 0.04, 0.05], [500, 450, 350], False),
    "necking, then no extensometer": ([0.02, 0.04, -0.1], [500, 400, 0], False),
    "necking, then a recoil": ([0.02, 0.04, 0.041], [500, 400, -600], False),
    "a sudden break": ([-1e-5, -2e-5], [3, -1], False),
    "unloading": ([-0.001, -0.0025], [310, 10], True),
    "reversal": ([-0.004, -0.1, -0.2], [-290, -600, -700], True),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_what_follows_a_failure_is_left_out(tmp_path, ending):
    strains, stresses, is_fitted = ENDINGS[ending]
    columns = np.append(STRAIN, STRAIN[-1] + strains), np.append(STRESS, stresses)
    file = write(tmp_path / "t.csv", "e (1),s (MPa)", *columns)
    assert len(read(file)[0].strain) == len(STRAIN) + is_fitted * len(strains)
    (chosen,) = read(file, max_strain=0.5)
    assert len(chosen.strain) == len(columns[0])
    assert ("those rows are fitted too" in chosen.describe()) != is_fitted


def test_noise_is_not_taken_for_necking(tmp_path):
    strain, stress = tension(lambda a: 300 + 0 * a, 400)
    for seed in range(5):
        noisy = stress + np.random.default_rng(seed).normal(0, 15, 406)
        (curve,) = read(write(tmp_path / "t.csv", "e (1),s (MPa)", strain, noisy))
        assert len(curve.strain) == 406


def test_tests_in_different_units_are_fitted_together_without_a_guess(tmp_path):
    strain, stress = tension(count=1700, reach=0.03)
    files = [
        write(tmp_path / "pull.csv", "strain (%),stress (ksi)", 100 * STRAIN, STRESS / KSI),
        invopt.read_table(write(tmp_path / "push.csv", "strain,stress (MPa)", -strain, -stress)),
    ]
    found = invopt.calibrate(files)
    assert found.parameters == pytest.approx(TRUE, rel=1e-6)
    assert_close(found.curves[1].fitted, -stress, 1e-7)
    assert "push.csv" in str(found) and "K  = 900 " in str(found)
    assert len(found.plot().axes) == 2


def test_swift_hardening_with_a_fixed_modulus(tmp_path):
    file = write(tmp_path / "t.csv", "strain,stress", *tension(lambda a: 700 * (0.01 + a) ** 0.2))
    found = invopt.calibrate(file, hardening="swift", fix={"E": 2e5})
    assert found.parameters == pytest.approx({"E": 2e5, "A": 700, "e0": 0.01, "n": 0.2}, rel=1e-6)


@pytest.mark.slow
def test_cyclic_softening_and_a_back_stress_are_found(tmp_path):
    true, physics = {"E": 2e5, "Y": 600, "S": -120, "D": 15, "C1": 4e4, "g1": 200}, invopt.physics
    parts = physics.isotropic_elasticity(2e5, 0.3), physics.von_mises, physics.voce(600, -120, 15)
    steel = physics.PlasticMaterial(*parts, backstresses=[physics.armstrong_frederick(4e4, 200)])
    strain = 0.015 * np.sin(np.linspace(0, 20, 200))
    point = physics.MaterialPoint(physics.point(), steel, strain)
    file = write(
        tmp_path / "t.csv", "strain,stress (MPa)", strain, point.response(point.stress[0, 0])
    )
    found = invopt.calibrate(file, hardening="voce", backstresses=1)
    assert found.parameters == pytest.approx(true, rel=1e-6)
    isotropic = invopt.calibrate(file, hardening="none")
    assert "need back stresses" in str(isotropic) and "grew by a factor" in str(isotropic)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hardening": "voce+cubic"}, "joined by"),
        ({"hardening": "plateau"}, "delays the hardening"),
        ({"backstresses": -1}, "a count"),
        ({"fix": {"C1": 1.0}}, "the parameters are E, Y, K, S, D"),
        ({"fix": {"E": -1.0}}, "positive"),
        ({"start": {"Y": "300"}}, "finite number"),
        ({"fix": {"Y": 1}, "start": {"Y": 2}}, "both"),
        ({"fix": TRUE}, "nothing to find"),
        ({}, "no file"),
    ],
)
def test_bad_choices_of_the_material_are_refused(options, message):
    with pytest.raises(invopt.InputError, match=message):
        invopt.calibrate([], **options)


@pytest.mark.ranks(2)
def test_the_command_reports_saves_and_draws(folder, comm, capsys):
    file, out = folder / "a $b_{.csv", folder / "fit"
    noisy = STRESS + np.random.default_rng(0).normal(0, 1, len(STRESS))
    if comm.rank == 0:
        write(file, "strain (%),stress", 100 * STRAIN, noisy / KSI)
    comm.barrier()
    assert main(["calibrate", file]) == 2
    assert comm.rank or "Give --stress-unit" in capsys.readouterr().err
    words = ["calibrate", file, "--stress-unit", "ksi", "--max-strain", "8%", "--out", out]
    assert main([*words, "--fix", "E=2e5", "--start", "Y=250,D=30"]) == 0
    saved, kept = json.loads((out / "result.json").read_text()), STRAIN <= 0.08
    assert saved["parameters"] == pytest.approx(TRUE, rel=0.05)
    assert saved["fixed"] == {"E": 2e5}
    assert saved["tests"][0]["rows"] == kept.sum()
    assert 0.8 < saved["rms_error"] / np.sqrt(np.mean((noisy - STRESS)[kept] ** 2)) < 1
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "*Plastic" in (out / "material.inp").read_text()
    assert invopt.read_table(out / "flow_curve.csv")["flow stress"][0] == pytest.approx(300, 0.02)
    assert saved["proof_stress"] == pytest.approx(315.4, rel=0.01)
    assert saved["tests"][0]["tensile_strength"] == pytest.approx(noisy.max())
    assert comm.rank or f"RMS error: {saved['rms_error']:.6g} MPa" in capsys.readouterr().out
    assert main(words) == 2  # the earlier result stays
    assert main(["report", out]) == 0
    assert invopt.load_result(out).parameters == saved["parameters"]


@pytest.mark.parametrize("words", [["--fix", "E"], ["--fix", "E=200 GPa"], ["--start", "Y=1,Y=2"]])
def test_the_command_refuses_malformed_values(words, capsys):
    assert main(["calibrate", "test.csv", *words]) == 2
    assert words[0] in capsys.readouterr().err


def test_the_command_names_its_own_flag_for_an_ambiguous_file(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("strain (%);stress (MPa)\n0;0\n1;1,234\n2;1,345\n")
    assert main(["calibrate", tmp_path / "t.csv"]) == 2
    assert "--decimal ','" in capsys.readouterr().err


@pytest.mark.slow
def test_calibration_is_imported_on_first_use(python_command):
    loaded = "print('invopt.calibration' in sys.modules)"
    script = f"import invopt, sys; {loaded}; from invopt import calibrate; {loaded}"
    assert python_command("-c", script).stdout.split() == ["False", "True"]
