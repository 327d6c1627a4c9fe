from datetime import UTC, datetime

import numpy as np
import pytest

from builders import FREQUENCIES_HZ, START_S, vibration
from shm_service import InputError
from shm_service.formats.recordings import read_recording

SAMPLES = np.random.default_rng(0).standard_normal((400, 2)).round(5)


def table(time=lambda i: f"{i / 50:.2f}", header="time,a1,a2"):
    rows = [f"{time(i)},{a},{b}".lstrip(",") for i, (a, b) in enumerate(SAMPLES)]
    return "\n".join([header, *rows]).lstrip() + "\n"


def read(tmp_path, text, *args, encoding="utf-8"):
    (tmp_path / "r.csv").write_bytes(text.encode(encoding))
    return read_recording(tmp_path / "r.csv", *args)


FORMS = {
    "plain": table(),
    "tabs and CRLF": table().replace(",", "\t").replace("\n", "\r\n"),
    "spaces": table().replace(",", "   "),
    "decimal comma": table().replace(",", ";").replace(".", ","),
    "quoted decimal comma": "\n".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(","))
        for line in table().split()
    ),
    "title and comments": "Bridge 7, west span\n# gain 1\n\n" + table() + "# end\n",
    "settings above": "rate,50,\n" + table(),
    "commented header": "# " + table(),
    "unit row": table(header="time,a1,a2\ns,m/s2,m/s2"),
    "unit row of dashes": table(header="time,a1,a2\n-,-,-"),
    "units in names": table(header="time [s],a1 (m/s²),a2 (m/s^2)"),
    "empty rows and columns": table().replace("\n", ",,\n,,,,\n"),
    "last line cut short": table() + "8.00,0.12",
    "milliseconds": table(lambda i: 20 * i, "time_ms,a1,a2"),
    "row index": table(lambda i: f"{i},{i / 50}", ",time,a1,a2"),
    "temperature": table(lambda i: f"{i / 50},{20 + i % 3}", "time,temp,a1,a2"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_as_people_save_it_reads_like_a_clean_one(tmp_path, form, encoding):
    recording = read(tmp_path, FORMS[form], encoding=encoding)
    assert (recording.fs_hz, recording.channels, recording.start_s) == (50, ("a1", "a2"), None)
    np.testing.assert_array_equal(recording.samples, SAMPLES)


@pytest.mark.parametrize(
    "time",
    [
        lambda i: f"{START_S + i / 50:.2f}",
        lambda i: START_S * 1000 + 20 * i,
        lambda i: datetime.fromtimestamp(START_S + i / 50, UTC).isoformat(),
        lambda i: datetime.fromtimestamp(START_S + i / 50, UTC).strftime("%Y-%m-%d %H:%M:%S.%f"),
    ],
)
def test_dated_tables_keep_their_start(tmp_path, time):
    recording = read(tmp_path, table(time))
    assert (recording.fs_hz, recording.start_s) == (50, START_S)


def test_without_a_header_the_rising_column_is_time(tmp_path):
    recording = read(tmp_path, table(header=""))
    assert (recording.fs_hz, recording.channels) == (50, ("ch1", "ch2"))


def test_stamps_coarser_than_the_samples_still_give_the_rate(tmp_path):
    recording = read(tmp_path, table(lambda i: f"{i / 256:.2f}"))
    assert (recording.fs_hz, len(recording.samples)) == (pytest.approx(256, rel=1e-3), 400)


def test_missing_rows_and_cells_become_gaps(tmp_path):
    lines = table().split("\n")
    lines[11] = "0.20,,1.5"
    recording = read(tmp_path, "\n".join(lines[:101] + lines[121:]))
    assert np.flatnonzero(np.isnan(recording.samples[:, 0])).tolist() == [10, *range(100, 120)]
    assert recording.notes == ["20 samples are missing, by the time column"]


def test_g_is_converted_and_channels_are_chosen_by_name(tmp_path):
    recording = read(tmp_path, table(header="t,a1 (g),a2 (g)"), None, ["a2"])
    np.testing.assert_allclose(recording.samples, 9.80665 * SAMPLES[:, 1:])


@pytest.mark.parametrize(
    ("text", "args", "said"),
    [
        ("", (), "no table of numbers"),
        ("time,a1\n", (), "no table of numbers"),
        (table().replace("\n2.00,", "\n2.00,oops"), (), "line 102, column 2: 'oops"),
        (table().replace("\n0.00,", "\n#REF!,"), (), "line 2, column 1: '#REF!'"),
        (table().replace("\n0.00,", "\n0.00x,"), (), "line 2, column 1: '0.00x'"),
        (table().replace("\n2.00,", "\n1.00,"), (), "line 102: the time goes backwards"),
        (table().replace("\n2.00,", "\n2.00,7,"), (), "line 102 has 4 cells"),
        (table().replace("\n7.98,", "\n99999,"), (), "line 401: the time jumps"),
        (table(lambda i: "", "a1,a2"), (), "give it with --fs"),
        (table(lambda i: i, "n,a1,a2"), (), "give it with --fs"),
        (table(lambda i: 20 * i), (), "unknown unit"),
        (table(), (100,), "--fs is 100, but the time column gives 50 Hz"),
        (table(), (None, ["a3"]), "no channel 'a3'"),
        (table(header="time,a1,a1"), (), "two columns are named 'a1'"),
        ("0,25\n-0,5\n1,75\n" * 9, (50,), "decimal comma"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_wrong_or_ambiguous_table_names_the_place_and_the_cause(tmp_path, text, args, said):
    with pytest.raises(InputError, match=f"r.csv: .*{said}"):
        read(tmp_path, text, *args)


@pytest.mark.parametrize(
    ("array", "said"),
    [
        (np.array([{}], object), "not a whole NPY array"),
        (np.ones((400, 2, 2)), "one row a sample"),
        (np.ones((20, 2)), "too short"),
    ],
)
def test_an_unusable_array_is_refused(shm, tmp_path, array, said):
    np.save(tmp_path / "r.npy", array)
    assert said in shm.refusal("identify", tmp_path / "r.npy", "--fs", 50)


def test_files_are_joined_and_the_result_is_printed_as_a_table(shm, tmp_path):
    paths = [tmp_path / "1.npy", tmp_path / "2.npy"]
    for path, part in zip(paths, np.split((1000 * vibration(400)).astype(">i2"), 2), strict=True):
        np.save(path, part)
    first, heading, *rows = shm.text("identify", *paths, "--fs", 50).splitlines()
    assert (first, heading.split()[-1]) == ("4 channels, 400 s at 50 Hz", "ch4")
    assert [float(row.split()[1]) for row in rows] == pytest.approx(FREQUENCIES_HZ, rel=0.005)
    assert "give it with --fs" in shm.refusal("identify", paths[0])
    assert "No such file" in shm.refusal("identify", tmp_path / "3.npy")
