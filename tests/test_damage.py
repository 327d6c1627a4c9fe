"""The field recipe. True modes come from the simulator's bar chain, never from the model."""

from itertools import pairwise

import numpy as np
import pytest

from builders import cases, frame
from shm_service import examples
from shm_service.diagnosis.baseline import Baseline, Observation
from shm_service.diagnosis.damage import CannotLocateError, Locator, threshold_z
from shm_service.diagnosis.detector import Detector
from shm_service.diagnosis.signatures import ModalState, Signatures
from shm_service.fe.kinds import read_model
from shm_service.toml_file import read_toml
from shm_simulators.beam import BarChain
from shm_simulators.scenario import Condition, Damage, Scenario


@pytest.mark.parametrize("case", cases("damage")["field"], ids=lambda case: case["id"])
def test_the_reference_scores_reproduce(case):
    beam = case["beam"]
    step_m, nodes = beam["length_m"] / beam["elements"], range(1, beam["elements"] + 2)
    model = frame(
        {str(n): [(n - 1) * step_m, 0] for n in nodes},
        [(str(a), str(b)) for a, b in pairwise(nodes)],
        {str(n): ["x"] + ["y"] * (n in beam["pinned_nodes"]) for n in nodes},
        e=beam["bending_stiffness_n_m2"],
        density=beam["mass_per_length_kg_m"],
        area=1,
        inertia=1,
        sensors=[
            {"id": str(n), "member": f"{n}-{n + 1}", "at_m": 0, "direction": "y"}
            for n in beam["sensor_nodes"]
        ],
    )
    modes = np.arange(beam["modes"])
    detector = Detector(Signatures(model, modes), modes, range(9))
    before, after = (
        detector.features(
            ModalState(np.array(case[key]["frequency_hz"]), np.array(case[key]["shapes"]))
        )
        for key in ("baseline", "current")
    )
    deviations = np.repeat([0.002, 0.01 / 3], [len(modes), 9 * len(modes)])
    covariance = np.diag(deviations**2) * (1 / 10 + 1 / 60) + detector.drift(0.01)
    scores = detector.score(after - before, covariance)[0][: beam["elements"]]
    assert [score.z for score in scores] == pytest.approx(case["z_per_element"], abs=0.01)
    assert scores[case["element"] - 1].amount == case["loss"]
    assert threshold_z(beam["elements"], 60) == pytest.approx(case["threshold"], abs=1e-4)


class Truth:
    """Windows of an example structure, with 0.2 % noise on frequencies and 1 % on shapes."""

    def __init__(self, name, modes, baseline=60, **condition):
        scenario = read_toml(examples.scenario(name), Scenario)
        self.rng, self.count, self.places = np.random.default_rng(5), modes, scenario.sensors.at_m
        self.beam = BarChain(scenario.beam, self.rng)
        self.model = read_model(examples.model(name))
        self.baseline = Baseline(window_s=60, observations=self.windows(baseline, **condition))
        self.locator = Locator(self.model, self.baseline)

    def windows(self, count=10, *damage, temperature_c=15, force_n=0, gains=1, without=()):
        modes = self.beam.modes(Condition(temperature_c, force_n, damage), self.count)
        shapes = modes.at(np.array(list(self.places.values()))).T * gains
        shapes /= np.sqrt(np.mean(shapes**2, axis=1, keepdims=True))
        names = [f"m{i + 1}" for i in range(self.count)]
        result = []
        for _ in range(count):
            noisy = self.rng.normal(shapes, 0.01) * self.rng.choice([-1, 1], (self.count, 1))
            frequencies = zip(
                names, modes.frequencies_hz * self.rng.normal(1, 0.002, self.count), strict=True
            )
            result.append(
                Observation(
                    frequencies_hz={name: f for name, f in frequencies if name not in without},
                    shapes={
                        name: {
                            c: v
                            for c, v in zip(self.places, shape, strict=True)
                            if c not in without
                        }
                        for name, shape in zip(names, noisy, strict=True)
                        if name not in without
                    },
                    loads_n={"thrust": force_n},
                )
            )
        return result

    def assess(self, *damage, **condition):
        return self.locator.assess(self.windows(10, *damage, **condition), 60)


@pytest.fixture(scope="module")
def bridge():
    return Truth("bridge", 6)


def loss_in(index, loss=0.2):
    return Damage(from_m=3 * index, to_m=3 * index + 3, loss=loss)


def test_a_healthy_bridge_is_not_flagged_at_any_temperature(bridge):
    results = [bridge.assess(temperature_c=t) for t in np.linspace(-20, 50, 30)]
    assert {(result.verdict, len(result.candidates)) for result in results} == {("healthy", 0)}


@pytest.mark.parametrize("index", range(1, 25))
def test_a_fifth_lost_in_any_inner_element_is_placed_and_sized(bridge, index):
    result = bridge.assess(loss_in(index), temperature_c=30)
    assert result.verdict == "damage"
    assert abs(result.elements.index(result.candidates[0]) - index) <= 1
    assert result.candidates[0].loss == pytest.approx(0.2, abs=0.05)


def test_the_pinned_ends_are_stated_to_be_the_hardest_to_see(bridge):
    limits = [element.detectable_loss for element in bridge.assess().elements]
    assert min(limits[0], limits[-1]) > max(limits[1:-1])


@pytest.mark.parametrize("lost", [("a4",), ("m2",), ("a1", "m6")])
def test_it_goes_on_without_a_sensor_or_a_mode(bridge, lost):
    assert bridge.assess(without=lost).verdict == "healthy"
    best = bridge.assess(loss_in(12, 0.3), without=lost).candidates[0]
    assert (best.member, best.element) == ("main", 5)


def test_a_gain_error_is_called_a_sensor_fault(bridge):
    result = bridge.assess(gains=np.where(np.arange(9) == 4, 1.08, 1))
    assert (result.verdict, result.subject, result.candidates) == ("sensor", "a5", [])


def test_swapped_cables_are_not_called_damage(bridge):
    block = bridge.windows()
    for shape in (shape for window in block for shape in window.shapes.values()):
        shape["a1"], shape["a2"] = shape["a2"], shape["a1"]
    assert bridge.locator.assess(block, 60).verdict == "change"


def test_one_bad_window_does_not_flag_its_block(bridge):
    block = bridge.windows(9) + bridge.windows(1, loss_in(12, 0.9))
    assert bridge.locator.assess(block, 60).verdict == "healthy"


def test_too_few_modes_is_said_and_not_guessed(bridge):
    result = bridge.assess(loss_in(12), without=("m2", "m3", "m4", "m5", "m6"))
    assert (result.verdict, result.candidates) == ("cannot tell", [])


def test_a_long_baseline_is_not_provisional_and_sees_a_tenth():
    truth = Truth("bridge", 6, baseline=800)
    assert truth.locator.assess(truth.windows(20), 60).verdict == "healthy"
    result = truth.locator.assess(truth.windows(20, loss_in(4, 0.1)), 60)
    assert (truth.locator.block_windows, result.provisional) == (20, False)
    assert (result.candidates[0].member, result.candidates[0].element) == ("west", 5)


def test_a_changed_load_is_not_damage_and_does_not_hide_it():
    column = Truth("column", 3, force_n=-2e6)
    assert {column.assess(force_n=p).verdict for p in (1e6, -4e6, -7e6)} == {"healthy"}
    result = column.assess(Damage(from_m=1.2, to_m=1.6, loss=0.4), force_n=-4e6)
    assert result.candidates[0].element == 4


def test_the_wrong_model_is_refused_with_both_sets_of_frequencies(bridge):
    with pytest.raises(CannotLocateError, match=r"measured modes \(3\.0.*model's \(2\.47"):
        Locator(read_model(examples.model("beam")), bridge.baseline)


def test_the_command_goes_from_recordings_to_the_element(shm, tmp_path):
    text = examples.scenario("beam").read_text().replace("5400", "2000").replace("3600", "1700")
    (tmp_path / "s.toml").write_text(text)
    shm.text("simulate", tmp_path / "s.toml", "--out", tmp_path / "all.npy")
    samples = np.load(tmp_path / "all.npy")
    healthy, later, damaged = (tmp_path / f"{name}.npy" for name in ("healthy", "later", "damaged"))
    for path, part in zip(
        (healthy, later, damaged), np.split(samples, [1400 * 128, 1700 * 128]), strict=True
    ):
        np.save(path, part)
    command = ["damage", "beam", "--fs", 128, "--healthy", healthy, "--current"]

    result = shm.json(*command, damaged)
    best = result["candidates"][0]
    assert (result["detected"], best["member"], best["element"]) == (True, "span", 7)
    assert (best["position_m"], best["loss"]) == (9.75, pytest.approx(0.2, abs=0.03))
    assert "No loss of stiffness is detected" in shm.text(*command, later, "--window-s", 40)
    assert "23 windows of 60 s, and 30 are needed" in shm.refusal(*command, later, "--window-s", 60)
