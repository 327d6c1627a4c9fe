import numpy as np
import pytest

from builders import cases, frame, reference_frame
from shm_service import examples
from shm_service.fe.eigen import buckling_factors

LOADS = cases("loads")
STEEL = {"e": 2.1e11, "density": 7800, "area": 0.02, "inertia": 6e-5}
WAVE = np.sqrt(2.1e11 * 6e-5 / (7800 * 0.02))
PINNED = {"A": ["x", "y"], "B": ["y"]}


def beam(elements, supports=PINNED, end=(4.0, 0.0), **more):
    nodes = {"A": [0.0, 0.0], "B": list(end)}
    return frame(nodes, ["AB"], supports, elements=elements, **STEEL, **more)


@pytest.mark.parametrize("name", LOADS["frequencies"])
def test_loaded_frequencies_match_the_reference(name):
    case = LOADS["frequencies"][name]
    found = reference_frame(case["model"], case["loads"]).modes(6).frequencies_hz
    assert found == pytest.approx(case["hz"], rel=1e-4)


@pytest.mark.parametrize("name", ["column", "portal"])
def test_buckling_loads_match_the_reference(name):
    model = reference_frame(name, [(11, -1.0)])
    found = buckling_factors(model.elastic, model.known_geometric, 6)
    assert found == pytest.approx(LOADS["buckling_n"][name], rel=1e-4)


def test_frequencies_converge_at_fourth_order_and_the_mesh_error_predicts_it():
    exact = np.pi / (2 * 4.0**2) * WAVE
    errors = [beam(n).modes(1).frequencies_hz[0] / exact - 1 for n in (4, 8, 16)]
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(16, rel=0.03)
    assert beam(8).mesh_error(np.array([exact])) == pytest.approx(errors[1], rel=0.03)


def test_a_large_model_agrees_with_closed_forms_through_the_sparse_solver():
    model = beam(300, loads=[{"id": "p", "node": "B", "direction": "x", "estimate": True}])
    euler_n = np.pi**2 * 2.1e11 * 6e-5 / 4.0**2
    assert model.buckling_loads_n == [(pytest.approx(-euler_n, rel=1e-5), np.inf)]
    n = np.arange(1, 4)
    exact = n**2 * np.pi / (2 * 4.0**2) * WAVE * np.sqrt(1 - 0.5 / n**2)
    assert model.modes(3, [-0.5 * euler_n]).frequencies_hz == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("degrees", [0, 37, 90, 200])
def test_a_cantilever_rings_alike_at_any_angle(degrees):
    end = 4 * np.cos(np.radians(degrees)), 4 * np.sin(np.radians(degrees))
    found = beam(20, {"A": ["x", "y", "rz"]}, end).modes(2).frequencies_hz
    exact = np.array([1.875104, 4.694091]) ** 2 / (2 * np.pi * 4.0**2) * WAVE
    assert found == pytest.approx(exact, rel=1e-5)


def test_sensors_between_nodes_read_the_sine():
    places = np.array([0.0, 0.37, 1.3, 2.9, 4.0])
    sensors = [{"id": str(x), "member": "A-B", "at_m": x, "direction": "y"} for x in places]
    model = beam(10, sensors=sensors)
    shape = model.sensor_matrix @ model.modes(2).vectors[:, 1]
    exact = np.sqrt(2 / (7800 * 0.02 * 4)) * np.sin(2 * np.pi * places / 4)
    assert shape * np.sign(shape[1]) == pytest.approx(exact, abs=1e-4)


def test_the_command_gives_ten_modes_under_the_known_loads(shm, tmp_path):
    text = examples.model("column").read_text().replace("estimate = true", "value = -4317950")
    (tmp_path / "m.toml").write_text(text.replace("limits", "# limits"))
    modes = shm.json("model", "modes", tmp_path / "m.toml")["modes"]
    assert len(modes) == 10
    expected = LOADS["frequencies"]["column_half_critical"]["hz"]
    assert [mode["frequency_hz"] for mode in modes[:6]] == pytest.approx(expected, rel=1e-4)
    assert set(modes[3]["shape"].values()) == {0}  # the axial mode passes the sensors by


def test_a_range_stands_for_its_middle(shm, tmp_path):
    text = examples.model("column").read_text().replace("2.1e11", "[2.0e11, 2.2e11]")
    (tmp_path / "m.toml").write_text(text)
    assert shm.json("model", "modes", tmp_path / "m.toml") == shm.json("model", "modes", "column")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("density", "densty", ["materials.steel", "densty = 7800", "did you mean 'density'"]),
        ("E = 2.1e11", 'E = "210 GPa"', ["materials.steel.E = '210 GPa'", "write a number"]),
        ("E = 2.1e11", "E = [2.2e11, 2.0e11]", ["materials.steel.E", "reversed"]),
        ("E = 2.1e11", "E = nan", ["materials.steel.E = nan"]),
        ("E = 2.1e11", "E = 2,1e11", ["not valid TOML", "line 5"]),
        ("A = 0.02", "", ["sections.bar.A is missing"]),
        ('["A", "B"]', '["A", "C"]', ["member 'column'", "'C' is not defined", "A, B"]),
        ("[4.0, 0.0]", "[0.0, 0.0]", ["member 'column' is 0 m long"]),
        ('A = ["x", "y"]', 'A = ["y"]', ["mechanism", "free to move in x"]),
        ('B = ["y"]', "", ["mechanism", "node 'B' is free to move in y"]),
        ("at_m = 3.1", "at_m = 31", ["sensor 'a4'", "at_m = 31", "0 to 4"]),
        ('id = "a2"', 'id = "a1"', ["'a1' is used twice"]),
        ("estimate = true\nlimits", "value = -9e6\n#", ["'thrust'", "buckle", "0.96 times"]),
        ("elements = 10", "elements = 1000000000", ["the limit is 5000"]),
        ('"frame2d"', '"shell"', ["kind = 'shell'", "frame2d"]),
        ('kind = "frame2d"', 'version = 2\nkind = "frame2d"', ["version = 2", "upgrade"]),
    ],
)
def test_a_wrong_model_names_the_key_the_value_and_the_remedy(shm, tmp_path, old, new, said):
    (tmp_path / "m.toml").write_text(examples.model("column").read_text().replace(old, new))
    message = shm.refusal("model", "modes", tmp_path / "m.toml")
    assert [part for part in ["m.toml", *said] if part not in message] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_model_saved_on_windows_reads_the_same(shm, tmp_path, encoding):
    text = "# Stütze, 20 °C\n" + examples.model("column").read_text()
    (tmp_path / "m.toml").write_text(text, encoding=encoding, newline="\r\n")
    assert shm.json("model", "modes", tmp_path / "m.toml") == shm.json("model", "modes", "column")
