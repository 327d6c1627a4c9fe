import numpy as np

from shm_service import Identification, Mode
from shm_service.diagnosis.tracking import Tracker

CHANNELS = ["a", "b", "c", "d"]
BENDING, TWISTING, THIRD = [1, 2, 2, 1], [1, 1, -1, -1], [2, -1, -1, 2]


def mode(frequency_hz, shape, confidence=1.0):
    return Mode(
        frequency_hz=frequency_hz,
        frequency_sd_hz=0.01,
        damping_ratio=0.01,
        complex_shape=np.array(shape, complex),
        confidence=confidence,
    )


def names(tracker, *modes, rejected=(), channels=CHANNELS):
    found = Identification(
        fs_hz=100, samples=1, modes=modes, harmonics_hz=(), rejected=rejected, left_out={}
    )
    return {name: m.frequency_hz for name, m in tracker.name(found, channels).items()}


def test_modes_keep_their_names_as_they_cross_and_change_sign():
    tracker = Tracker()
    for step, shift in enumerate(np.linspace(0, 0.5, 21)):
        pair = mode(4.0 + shift, np.multiply(BENDING, (-1) ** step)), mode(4.5 - shift, TWISTING)
        assert names(tracker, *pair) == {"m1": 4.0 + shift, "m2": 4.5 - shift}


def test_a_mode_that_returns_has_its_old_name_even_after_a_restart():
    tracker = Tracker()
    for _ in range(3):
        names(tracker, mode(2, BENDING), mode(5, TWISTING))
    for _ in range(300):
        names(tracker, mode(5, TWISTING))
    tracker = Tracker.model_validate_json(tracker.model_dump_json())
    found = names(tracker, mode(1, THIRD), mode(2.1, BENDING), mode(5, TWISTING))
    assert found == {"m3": 1, "m1": 2.1, "m2": 5}


def test_a_large_step_in_load_keeps_the_name_when_the_shape_is_unmistakable():
    tracker = Tracker()
    names(tracker, mode(29, BENDING), mode(118, TWISTING))
    assert names(tracker, mode(19, BENDING), mode(109, TWISTING)) == {"m1": 19, "m2": 109}


def test_one_channel_does_not_pass_a_missing_modes_name_to_its_neighbour():
    tracker = Tracker()
    names(tracker, *(mode(f, [1]) for f in (20, 21, 22)), channels=["a"])
    found = names(tracker, *(mode(f, [1]) for f in (21, 22, 23)), channels=["a"])
    assert found == {"m2": 21, "m3": 22, "m4": 23}


def test_a_mode_that_once_split_does_not_lose_its_name_to_the_stray_half():
    tracker = Tracker()
    for _ in range(10):
        names(tracker, mode(22.0, BENDING))
    names(tracker, mode(21.7, BENDING), mode(22.4, BENDING))
    assert names(tracker, mode(22.5, BENDING)) == {"m1": 22.5}


def test_a_dead_channel_changes_no_name():
    tracker = Tracker()
    names(tracker, mode(4, BENDING), mode(4.2, TWISTING))
    found = names(tracker, mode(4.1, [np.nan, 1, -1, -1]), mode(4.15, [np.nan, 2, 2, 1]))
    assert found == {"m2": 4.1, "m1": 4.15}


def test_only_an_established_mode_is_taken_from_the_near_misses():
    tracker = Tracker()
    doubtful = mode(4.01, BENDING, 0.4), mode(9, THIRD, 0.4)
    for _ in range(3):
        assert names(tracker, rejected=doubtful) == {}
        names(tracker, mode(4, BENDING))
    assert names(tracker, rejected=doubtful) == {"m1": 4.01}


def test_one_channel_follows_a_large_shift_of_modes_that_keep_their_order():
    tracker = Tracker()
    for _ in range(3):
        names(tracker, *(mode(f, [1]) for f in (1.29, 8.1, 22.6)), channels=["a"])
    found = names(tracker, *(mode(f, [1]) for f in (1.1, 7.3, 21.7)), channels=["a"])
    assert found == {"m1": 1.1, "m2": 7.3, "m3": 21.7}
