"""The flaws of a test machine's record are corrected, and a clean record is left alone."""

import invopt
from invopt.calibration import elastic
from invopt.cli import main

import numpy as np
import pytest
from calibration.machine import Material, drive, random_flaws, random_material, read, run, write

STEEL = Material()
HEADER, CROSSHEAD = "Strain (mm/mm),Stress (MPa)", "Strain (crosshead) (mm/mm),Stress (MPa)"


@pytest.fixture
def curve_of(tmp_path):
    def curve_of(strain, stress, header=HEADER, **options):
        return read(write(tmp_path / "test.csv", header, strain, stress), **options)[0]

    return curve_of


def misfit(curve, material=STEEL):
    """How far the material, driven by the curve's strain, is from the curve's stress."""
    return abs(drive(curve.strain, material.E, material.flow) - curve.stress).max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_flaws_on_random_materials_are_undone(tmp_path, seed):
    rng = np.random.default_rng(seed)
    (material, reach), flaws = random_material(rng), random_flaws(rng)
    strain, stress = run(material, reach, **flaws)
    is_named = rng.random() < 0.5
    way = "Compressive" if flaws["sign"] < 0 and is_named else "Axial"
    sign = 1 if is_named else flaws["sign"]
    gauge = "Stroke" if flaws["compliance"] else "Extensometer"
    header = f"Area,12.5,mm2\nGauge length,25,mm\n{gauge} (in),{way} force (kN)"
    file = write(tmp_path / "t.csv", header, sign * strain * 25 / 25.4, sign * stress / 80)
    fix = {"E": material.E} if flaws["compliance"] else None
    found = invopt.calibrate(file, true_stress=True, fix=fix)
    plastic, flow = found.flow_curve().T
    assert found.parameters["E"] == pytest.approx(material.E, rel=0.03)
    assert found.proof_stress == pytest.approx(material.flow(0.002), rel=0.03)
    assert flow == pytest.approx(material.flow(plastic), rel=0.03)
    assert plastic[-1] == pytest.approx(reach, rel=0.1)


@pytest.mark.parametrize("seed", range(20))
def test_a_clean_record_is_fitted_as_it_is(curve_of, seed):
    rng = np.random.default_rng(seed)
    material, reach = random_material(rng)
    if seed % 3 == 0:  # a rounded yield
        material = Material(material.E, material.Y / 8, material.K, material.Y, 600)
    rows, sign = rng.integers(3, 200, 2) + np.array([0, 30]), rng.choice([1, -1])
    noise, loops = rng.choice([0, 0.005]), (0.5,)[: seed % 2]
    strain, stress = run(material, reach, rows=rows, stress_noise=noise, unloads_at=loops)
    curve = curve_of(sign * strain, sign * stress, known=material.E * rng.uniform(0.95, 1.05))
    assert np.array_equal([curve.strain, curve.stress], [sign * strain, sign * stress])
    assert not curve.uncorrected.size and not curve.left_out.size


@pytest.mark.parametrize(
    ("flaws", "said"),
    [
        ({"slack": 2}, "Shifted the strain by -0.3 %"),
        ({"toe": 0.3}, "curved toe"),
        ({"preload": 0.2}, "not zeroed at zero load"),
        ({"toe": 0.3, "preload": 0.1, "slack": 1}, "Shifted"),
        ({"compliance": 4, "toe": 0.2}, "compliance, 2e-05"),
        ({"neck": 0.01}, "greatest load"),
        ({"neck": 0.3, "breaks": True}, "greatest load"),
        ({"breaks": True}, "breaks"),
        ({"last_unloading": 0.7}, "last unloading"),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_each_flaw_is_undone_and_told(curve_of, flaws, said, sign):
    strain, stress = sign * np.array(run(STEEL, rows=(100, 150), **flaws))
    options = {"header": CROSSHEAD, "known": 2e5} if "compliance" in flaws else {}
    curve = curve_of(strain, stress, **options)
    assert misfit(curve) < 1.5
    assert sign < 0 or said in curve.describe()
    assert len(curve.strain) + curve.left_out.shape[1] == len(strain)
    assert curve.properties.proof_stress == pytest.approx(STEEL.flow(0.002), rel=1e-3)
    assert curve.properties.tensile_strength == pytest.approx(STEEL.flow(0.1), rel=2e-3)
    assert curve.properties.uniform_elongation == pytest.approx(0.1025, rel=0.01)
    assert curve.properties.passes_peak == bool({"neck", "breaks"} & flaws.keys())
    raw = curve_of(strain, stress, raw=True, **options)
    assert np.array_equal(raw.strain, strain[: len(raw.strain)])


@pytest.mark.parametrize("lost", [1, 2])
def test_an_extensometer_that_sticks_or_runs_backwards_at_first_is_zeroed(curve_of, lost):
    strain, stress = run(STEEL, rows=(60, 100))
    curve = curve_of(strain - lost * np.minimum(stress, 45) / 2e5, stress)
    assert misfit(curve) < 1.5 and curve.properties.modulus == pytest.approx(2e5)


@pytest.mark.parametrize(("column", "value"), [(0, 0.3), (0, 0), (1, 0)])
def test_a_single_wild_reading_is_left_out(curve_of, column, value):
    columns = np.array(run(STEEL, rows=(30, 100)))
    columns[column, 80] = value
    curve = curve_of(*columns)
    assert len(curve.strain) == 129 and misfit(curve) < 0.1 and "line 82" in curve.describe()


def test_a_coarse_record_of_a_soft_metal_is_not_taken_for_a_stuck_extensometer(curve_of):
    fine = Material(1.2e5, 50, 100, 250, 8).curve(0.3)
    strain = np.linspace(0, 0.3, 200)
    curve = curve_of(strain, np.interp(strain, *fine), known=1.2e5)
    assert np.array_equal(curve.strain, strain) and curve.properties.modulus is None


def test_a_reversal_between_two_rows_is_no_neck(curve_of):
    strain, stress = run(STEEL, last_unloading=0.7)
    curve = curve_of(*np.delete([strain, stress], np.argmax(stress), axis=1))
    assert "last unloading" in curve.describe() and not curve.properties.passes_peak


def test_the_elastic_line_is_unbiased_by_noise_in_either_column():
    for noise in ({"strain_noise": 0.03}, {"stress_noise": 0.02}):
        records = (run(STEEL, rows=(900, 200), toe=0.2, seed=seed, **noise) for seed in range(20))
        slopes = [elastic.elastic_line(*record).slope for record in records]
        assert np.mean(slopes) == pytest.approx(2e5, rel=0.015)


def test_an_extensometer_is_never_taken_for_a_soft_machine(curve_of):
    strain, stress = run(Material(E=7e4))
    curve = curve_of(strain, stress, "Strain (extensometer) (mm/mm),Stress (MPa)", known=2e5)
    assert np.array_equal(curve.strain, strain)
    assert "far from the given E" in curve.doubts[0]
    assert "machine's stretch" in curve_of(strain, stress, known=2e5).doubts[0]
    assert "Give the known E" in curve_of(strain, stress, CROSSHEAD).doubts[0]


def test_a_flow_curve_without_its_elastic_part_is_not_shifted(curve_of):
    plastic = np.linspace(0, 0.3, 100)
    assert np.array_equal(curve_of(plastic, STEEL.flow(plastic), known=2e5).strain, plastic)


@pytest.mark.parametrize(
    ("header", "signs", "options"),
    [
        (HEADER, (-1, -1), {}),
        (HEADER, (1, 1), {"compression": True}),
        (HEADER, (1, -1), {"compression": True}),
        ("Compressive strain (mm/mm),Compressive stress (MPa)", (1, 1), {}),
        ("Stauchung (mm/mm),Druckspannung (MPa)", (-1, 1), {}),
        (f"Test type,Compression\n{HEADER}", (1, 1), {}),
    ],
)
def test_compression_of_either_sign_is_made_true(curve_of, header, signs, options):
    strain, stress = run(STEEL, 0.2, rows=(30, 60), sign=-1, engineering=True, neck=0.05)
    curve = curve_of(signs[0] * strain, signs[1] * stress, header, true=True, **options)
    assert misfit(curve) < 0.5 and curve.stress[-1] == pytest.approx(-600, rel=0.01)


def test_the_user_overrules_a_name_that_says_compression(curve_of):
    header = "Compressive strain (mm/mm),Compressive stress (MPa)"
    assert curve_of(*run(STEEL), header, compression=False).sign == 1
    assert curve_of(*run(STEEL), header, raw=True).sign == 1


def test_true_columns_end_at_the_greatest_load_once_they_fall(curve_of):
    strain, stress = run(STEEL, engineering=True, neck=0.3)
    curve = curve_of(np.log1p(strain), stress * (1 + strain), "true strain,true stress (MPa)")
    assert misfit(curve) < 1
    assert curve.properties.tensile_strength == pytest.approx(stress.max())


def test_rows_after_the_extensometer_is_taken_off_are_left_out(curve_of):
    strain, stress = run(STEEL, neck=0.2)
    for after in (strain[strain < 0.02].max(), 0):
        curve = curve_of(np.where(strain < 0.02, strain, after), stress)
        assert misfit(curve) < 0.1 and "stops growing" in curve.describe()
        assert curve.properties.tensile_strength == stress.max()
        assert curve.properties.uniform_elongation is None


def test_noise_is_smoothed_and_real_unloadings_stay(tmp_path):
    strain, stress = run(STEEL, 0.05, rows=(600, 900), strain_noise=0.07, unloads_at=(0.3, 0.7))
    file = write(tmp_path / "t.csv", HEADER, strain, stress)
    found = invopt.calibrate(file)
    (curve,) = found.curves
    assert np.array_equal(curve.stress, stress) and "Smoothed" in curve.describe()
    assert found.parameters["E"] == pytest.approx(2e5, rel=0.03)
    plastic = np.linspace(0, 0.05, 20)
    assert Material(**found.parameters).flow(plastic) == pytest.approx(STEEL.flow(plastic), 0.01)
    assert abs(curve.fitted - stress)[-900:].max() < 20


@pytest.mark.slow
def test_cycles_are_kept_with_or_without_noise(tmp_path):
    phase = np.linspace(0, 22, 1500)
    strain = (0.004 + 0.0004 * phase) * np.arcsin(np.sin(phase))
    stress = drive(strain, 2e5, Material(K=0, S=80, D=15).flow, [(3e4, 200)])
    noise = np.random.default_rng(0).normal(size=(2, 1500))
    clean = write(tmp_path / "clean.csv", HEADER, strain, stress + 2 * noise[0])
    assert np.array_equal(read(clean)[0].strain, strain)
    file = write(tmp_path / "t.csv", HEADER, strain + 0.002 + 1e-4 * noise[1], stress + noise[0])
    found = invopt.calibrate(file, hardening="voce", backstresses=1)
    assert len(found.curves[0].strain) > 1490
    p = found.parameters
    again = drive(
        strain, p["E"], Material(p["E"], p["Y"], 0, p["S"], p["D"]).flow, [(p["C1"], p["g1"])]
    )
    assert abs(again - stress).max() < 0.01 * stress.max()


def test_an_upper_yield_point_is_not_the_end_and_its_plateau_is_fitted(tmp_path):
    plastic = np.append(np.zeros(40), np.linspace(0, 0.12, 400))
    flow = 340 + 120 * -np.expm1(-30 * np.maximum(plastic - 0.02, 0))
    stress = (flow + 130 * np.exp(-plastic / 3e-4)) * np.minimum(np.arange(440) / 40, 1)
    file = write(tmp_path / "t.csv", HEADER, 0.004 * (stress > 0) + plastic + stress / 2e5, stress)
    found = invopt.calibrate(file, hardening="voce+plateau")
    assert found.parameters == pytest.approx(
        {"E": 2e5, "Y": 340, "S": 120, "D": 30, "L": 0.02}, rel=1e-3
    )
    measured = found.curves[0].properties
    assert measured.upper_yield_stress == 470
    assert measured.proof_stress == pytest.approx(340, rel=1e-3)
    assert measured.tensile_strength == pytest.approx(flow[-1])
    assert measured.yield_point_elongation == pytest.approx(0.02, abs=0.001)
    assert "add plateau" in str(invopt.calibrate(file, hardening="voce"))


def test_a_rounded_yield_reports_its_proof_stress(tmp_path):
    material = Material(Y=80, K=5000, S=800, D=900)
    found = invopt.calibrate(write(tmp_path / "t.csv", HEADER, *run(material, 0.02, slack=5)))
    assert found.parameters["Y"] == pytest.approx(80, rel=0.01)
    assert found.curves[0].properties.proof_stress == pytest.approx(757.8, rel=0.005)
    assert "Rp0.2 = 757.8 MPa" in str(found) and "yield strength to quote" in str(found)


@pytest.mark.parametrize("noise", [0, pytest.param(0.5, marks=pytest.mark.slow)])
def test_a_brittle_specimen_has_a_strength_and_no_proof_stress(tmp_path, noise):
    strain = np.linspace(0, 0.006, 200)
    stress = np.where(strain < 0.0058, 7e4 * np.maximum(strain - 0.001, 0), 0)
    noisy = stress + np.random.default_rng(0).normal(0, noise, 200)
    found = invopt.calibrate(write(tmp_path / "t.csv", HEADER, strain, noisy))
    measured = found.curves[0].properties
    assert found.parameters["E"] == pytest.approx(7e4, rel=0.005)
    assert found.proof_stress is None and measured.proof_stress is None
    assert measured.tensile_strength == noisy.max() and measured.passes_peak
    assert found.parameters["Y"] > noisy.max()
    assert "*Plastic" not in found.abaqus_card() and "never yields" in str(found)


@pytest.mark.parametrize(
    ("header", "factors", "options", "named"),
    [
        ("Travel (m),Stress (MPa)", (0.05, 1), {"gauge_length": 50}, "`gauge_length` is 50mm"),
        ("Strain (%),Stress (MPa)", (1, 1), {}, "strain is in mm/mm, not %"),
        (HEADER, (100, 1), {}, "strain is in %, not mm/mm"),
        (HEADER, (1, 1e6), {}, "stress is in Pa, not MPa"),
        ("Strain (mm/mm),Force (N)", (1, 0.01), {"area": 10}, "force is in kN, not N"),
        ("Strain (mm/mm),Force (N)", (1, 10), {"area": 1e-5}, "`area` is 1e-05m2"),
    ],
)
def test_an_impossible_modulus_names_the_likely_unit(curve_of, header, factors, options, named):
    strain, stress = run(STEEL)
    doubts = curve_of(factors[0] * strain, factors[1] * stress, header, **options).doubts
    (doubt,) = (doubt for doubt in doubts if "crosshead's travel" not in doubt)
    assert "200000 MPa if" in doubt and named in doubt


def test_a_polymer_gets_no_warning(curve_of):
    assert not curve_of(*run(Material(2500, 40, 100, 15, 50))).doubts


def test_the_plot_shows_the_rows_left_out_in_grey(tmp_path):
    strain, stress = run(STEEL, rows=(60, 60), slack=2, neck=0.1)
    found = invopt.calibrate(write(tmp_path / "t.csv", HEADER, strain, stress))
    lines = {line.get_label(): line for line in found.plot().axes[0].lines}
    assert lines["left out"].get_color() == "0.65"
    assert len(lines["left out"].get_xdata()) == len(strain) - len(found.curves[0].strain) > 20
    assert lines["as read"].get_xdata() == pytest.approx(100 * strain)


def test_the_command_takes_a_direction_for_each_file_and_raw(tmp_path, capsys):
    files = [
        write(tmp_path / f"{s}.csv", HEADER, *run(STEEL, sign=s, engineering=True, slack=1))
        for s in (1, -1)
    ]
    words = ["calibrate", *files, "--true-stress", "--no-compression", "--compression"]
    assert main([*words, "--fix", "E=2e5,Y=300,S=120,D=60"]) == 0
    printed = capsys.readouterr().out
    assert float(printed.split("K  = ")[1].split()[0]) == pytest.approx(900, rel=1e-3)
    assert "Tensile strength Rm" in printed and "Compressive strength" in printed
    assert main([*words, "--raw", "--fix", "E=2e5,Y=300,S=120,D=60"]) == 0
    assert capsys.readouterr().out.count("Nothing is shifted") == 2


@pytest.mark.parametrize("height", [1.05, 1.25])
def test_a_spike_of_the_load_is_not_the_tensile_strength(curve_of, height):
    strain, stress = run(STEEL, neck=0.1)
    spiked = stress.copy()
    spiked[np.argmax(strain > 0.085)] *= height
    curve = curve_of(strain, spiked)
    assert curve.properties.tensile_strength == stress.max()
    assert curve.strain[-1] == strain[stress.argmax()] and misfit(curve) < 0.1


@pytest.mark.parametrize("step", [0.001, 0.002, 0.004])
@pytest.mark.parametrize("slack", [0.005, 0.0123, 1.6])
def test_slack_is_removed_from_a_coarse_record(curve_of, step, slack):
    strain, stress = STEEL.curve(0.1)
    travel = np.arange(-2 * step - slack % step, 0.1, step)
    curve = curve_of(travel + slack, np.interp(travel, strain, stress), known=STEEL.E)
    assert curve.strain[-1] == pytest.approx(travel[-1], abs=step)
    assert misfit(curve) < 0.03 * STEEL.Y


def test_a_record_without_an_elastic_line_casts_doubt_on_the_modulus(curve_of):
    strain = np.linspace(0, 0.1, 30)
    curve = curve_of(strain, np.interp(strain, *STEEL.curve(0.1)))
    assert np.array_equal(curve.strain, strain) and "E may be far off" in curve.doubts[0]


def test_a_frozen_extensometer_is_not_the_elastic_line(curve_of):
    strain, stress = run(Material(Y=100, K=3000), 0.3, rows=(12, 3000))
    curve = curve_of(np.minimum(strain, 0.02), stress)
    assert curve.properties.modulus == pytest.approx(2e5)
    assert curve.strain[-1] == 0.02 and curve.properties.tensile_strength == stress.max()


def test_a_dip_before_the_extensometer_is_taken_off_is_no_neck(curve_of):
    strain = np.linspace(0, 0.2, 2000)
    stress = np.interp(strain, [0, 0.0014, 0.025, 0.15, 0.2], [0, 280, 276, 430, 400])
    curve = curve_of(np.where(strain < 0.02, strain, 0), stress)
    assert curve.properties.proof_stress == pytest.approx(279.7, abs=0.1)
    assert curve.properties.tensile_strength == stress.max()


def test_the_uniform_elongation_is_in_the_middle_of_a_flat_top(curve_of):
    strain = np.linspace(0, 0.3, 3001)
    stress = np.minimum(2e5 * strain, 400 - 2000 * (strain - 0.2) ** 2).round()
    assert curve_of(strain, stress).properties.uniform_elongation == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize("material", [STEEL, Material(2400, 30, 100, 20, 60)])
def test_an_extensometer_that_slips_back_is_rejoined(curve_of, material):
    strain, stress = run(material)
    curve = curve_of(np.where(strain > 0.05, strain - 0.004, strain), stress)
    assert curve.strain == pytest.approx(strain) and "slips" in curve.describe()


def test_a_gap_in_the_strain_is_no_slip(curve_of):
    strain, stress = run(STEEL)
    curve = curve_of(np.where(abs(strain - 0.03) < 0.005, 0, strain), stress)
    assert curve.strain[-1] == strain[-1]
