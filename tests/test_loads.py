import numpy as np
import pytest

from builders import cases, frame, reference_frame
from shm_service import examples
from shm_service.diagnosis.loads import loads_from_frequencies
from shm_service.fe.frame import read_model

LOADS = cases("loads")
HALF_HZ, HALF_N = LOADS["frequencies"]["column_half_critical"]["hz"], -4317950


@pytest.fixture(scope="module")
def column():
    return read_model(examples.model("column"))


def test_the_command_recovers_the_columns_load_to_a_hundredth_of_a_per_cent(shm):
    (load,) = shm.json("loads", "column", "--frequencies", ",".join(map(str, HALF_HZ)))["loads"]
    assert load["value"] == pytest.approx(HALF_N, rel=1e-4)
    assert load["low"] < HALF_N < load["high"]
    assert (load["id"], load["unit"], load["identifiable"]) == ("thrust", "N", True)
    assert load["buckling_ratio"] == pytest.approx(0.5, rel=1e-3)


def test_a_load_on_the_portal_is_recovered():
    case = LOADS["frequencies"]["portal_1_load"]
    (load,) = loads_from_frequencies(reference_frame("portal", [(11, None)]), case["hz"])
    assert load.value == pytest.approx(-10061.26, rel=1e-4)


@pytest.mark.parametrize("case", LOADS["column_at_98_percent_modulus"])
def test_temperature_is_not_taken_for_load(column, case):
    (load,) = loads_from_frequencies(column, case["hz"])
    assert load.value == pytest.approx(case["load_n"], rel=1e-3)
    assert load.stiffness_scale == pytest.approx(0.98, abs=1e-4)


@pytest.mark.parametrize("share", [-0.97, -0.3, 0.5, 3.0])
def test_closed_form_bending_frequencies_give_the_load_though_the_axial_mode_is_skipped(
    column, share
):
    n, euler_n = np.arange(1, 6), np.pi**2 * 1.4e7 / 16
    measured = n**2 * np.pi / 32 * np.sqrt(1.4e7 / 156) * np.sqrt(1 + share / n**2)
    (load,) = loads_from_frequencies(column, measured)
    assert load.value == pytest.approx(share * euler_n, abs=0.01 * euler_n)  # the mesh's error
    assert load.low < share * euler_n < load.high


def test_the_interval_covers_the_truth_under_noise(column):
    rng = np.random.default_rng(1)
    fits = [
        loads_from_frequencies(column, HALF_HZ * rng.normal(1, 0.002, 6))[0] for _ in range(200)
    ]
    assert 0.91 <= np.mean([fit.low < HALF_N < fit.high for fit in fits]) <= 0.99
    assert np.std([fit.value / HALF_N for fit in fits]) < 0.01


def test_one_frequency_gives_a_wide_interval_and_says_it_is_unchecked(column):
    (load,) = loads_from_frequencies(column, HALF_HZ[:1])
    assert load.value == pytest.approx(HALF_N, rel=1e-3)
    assert load.high - load.low > 0.2 * abs(HALF_N)
    assert load.reason


def test_five_loads_on_one_span_are_not_identifiable():
    model = reference_frame("portal", [(node, None) for node in range(9, 14)])
    loads = loads_from_frequencies(model, LOADS["frequencies"]["portal_5_loads"]["hz"])
    assert {(load.identifiable, load.value) for load in loads} == {(False, None)}


def test_a_load_that_causes_no_axial_force_is_not_identifiable():
    model = frame(
        {"A": [0, 0], "B": [3, 4]},
        ["AB"],
        {"A": ["x", "y", "rz"], "B": ["x"]},
        e=2e11,
        density=7800,
        area=0.02,
        inertia=6e-5,
        elements=8,
        loads=[{"id": "p", "node": "B", "direction": "x", "estimate": True}],
    )
    (load,) = loads_from_frequencies(model, model.modes(4).frequencies_hz)
    assert (load.verdict, load.value) == ("not identifiable", None)


@pytest.mark.parametrize("measured", [[20, 80, 300, 500], [2.08, 11.0, 25.7], [208, 1100, 2574]])
def test_frequencies_of_another_structure_give_no_number(column, measured):
    (load,) = loads_from_frequencies(column, measured)
    assert (load.verdict, load.value) == ("model mismatch", None)


def test_a_recording_gives_the_simulated_load(shm, tmp_path):
    text = examples.scenario("column").read_text().replace("duration_s = 1200", "duration_s = 60")
    (tmp_path / "s.toml").write_text(text)
    shm.text("simulate", tmp_path / "s.toml", "--out", tmp_path / "c.npy")
    (load,) = shm.json("loads", "column", tmp_path / "c.npy", "--fs", 1000)["loads"]
    assert load["low"] < -2e6 < load["high"] < load["low"] + 2e5
    assert "thrust" in shm.text("loads", "column", tmp_path / "c.npy", "--fs", 1000)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["column"], "either a recording or --frequencies"),
        (["column", "--frequencies", "20,8,110,1"], "decimal points"),
        (["column", "--frequencies", "20,x"], "'x'"),
        (["beam", "--frequencies", "2.4"], "estimate = true"),
    ],
)
def test_bad_input_is_explained(shm, words, said):
    assert said in shm.refusal("loads", *words)
