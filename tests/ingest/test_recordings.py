"""Every form of recording gives back the windows that were put in."""

import wave

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat, wavfile

from pfstream.errors import InputError
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.ingest.options import RecordingOptions
from pfstream.ingest.recordings import open_recording

WINDOWS = np.random.default_rng(0).uniform(-1, 1, (12, 100)).round(4)
TIMES = 10.0 * np.arange(12)


def read(path, **options):
    samples = list(open_recording(path, options=RecordingOptions(**options)))
    (rate,) = {sample.sample_rate_hz for sample in samples}
    return np.array([sample.t for sample in samples]), np.array([sample.signal for sample in samples]), rate


def assert_reads_back(path, times=TIMES, tolerance=0.0, **options):
    t, signal, rate = read(path, **options)
    assert (t, rate) == (approx(times), 1000)
    assert signal[:, 0] == approx(WINDOWS, abs=tolerance)


def test_the_rigs_own_files_agree_with_the_archive_of_the_same_bearing(data):
    t, signal, rate = read(data / "logs" / "femto")
    archived_t, archived, archived_rate = read(data / "bearings" / "Bearing1_1.npz")
    assert (signal.shape, rate, t[-1]) == ((10, 2, 2560), archived_rate, archived_t[-1])
    assert signal[[0, -1], 0] == approx(archived[[0, -1], 0])


@pytest.mark.parametrize("signal", [WINDOWS, WINDOWS.T, WINDOWS[:, None], WINDOWS[:, :, None]])
def test_numpy_and_matlab_either_way_round(tmp_path, signal):
    np.savez(tmp_path / "a.npz", signal=signal, time_min=TIMES / 60, sample_rate_hz=1000, note=[None])
    savemat(tmp_path / "a.mat", {"rig": {"vibration": signal, "t": TIMES, "Fs": 1000}})
    assert_reads_back(tmp_path / "a.npz")
    assert_reads_back(tmp_path / "a.mat")


def test_a_pickled_signal_is_never_opened(tmp_path):
    np.savez(tmp_path / "a.npz", signal=WINDOWS.astype(object), time_s=TIMES, sample_rate_hz=1000)
    with pytest.raises(InputError, match="save arrays of numbers"):
        read(tmp_path / "a.npz")


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_one_long_wav_is_cut_into_windows(tmp_path, width):
    steps = np.floor(WINDOWS.ravel() * 2 ** (8 * width - 1)).astype(int) + (128 if width == 1 else 0)
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((1, width, 1000, 0, "NONE", ""))
        file.writeframes(b"".join(int(step).to_bytes(width, "little", signed=width > 1) for step in steps))
    step = 2.0 ** (1 - 8 * width)
    assert_reads_back(tmp_path / "a.wav", TIMES / 100, step, window=100)
    assert_reads_back(tmp_path / "a.wav", TIMES, step, window=100, interval_s=10)


def test_a_folder_of_wavs_is_timed_by_the_dates_in_their_names(tmp_path):
    for k, window in enumerate(WINDOWS):
        wavfile.write(tmp_path / f"pump-20240301T00{k:02}00.wav", 1000, np.column_stack([-window, window]))
    assert_reads_back(tmp_path, 6 * TIMES, channels=(2,))


@pytest.mark.parametrize(("separator", "header"), [(",", ""), (";", ""), ("\t", "h\tm\ts\tus\tx\n")])
def test_a_folder_with_a_clock_passes_midnight_and_leaves_out_temperatures(tmp_path, separator, header):
    for k, window in enumerate(WINDOWS):
        second = (86_360 + 10 * k) % 86_400
        clock = [second // 3600, second // 60 % 60, second % 60]
        rows = [separator.join(map(str, [*clock, 1000 * n, x])) for n, x in enumerate(window)]
        (tmp_path / f"acc_{k + 1}.csv").write_text(header + "\n".join(rows))
        for extra in 0, 100:
            (tmp_path / f"temp_{k + extra}.csv").write_text("9,1,1,0,70.1\n9,1,1,1,70.2\n")
    assert_reads_back(tmp_path)


def test_files_that_say_nothing_ask_for_each_flag_and_a_bad_one_costs_only_itself(tmp_path):
    for k, window in enumerate(WINDOWS):
        rows = "".join(f"{x};{-x}\r\n".replace(".", ",") for x in window)
        (tmp_path / f"{k}.csv").write_text(f"horizontal;vertical\r\n{rows}", encoding="utf-16", newline="")
    with pytest.raises(InputError, match="--sample-rate"):
        read(tmp_path)
    with pytest.raises(InputError, match="--interval"):
        read(tmp_path, sample_rate_hz=1000)
    assert_reads_back(tmp_path, sample_rate_hz=1000, interval_s=10)
    (tmp_path / "3.csv").write_text("")
    recording = open_recording(tmp_path, options=RecordingOptions(sample_rate_hz=1000, interval_s=10))
    assert [sample.t for sample in recording] == [t for t in TIMES if t != 30]
    assert [(row.line, row.reason) for row in recording.skipped] == [(4, "unreadable")]


def test_a_time_column_gives_the_rate(tmp_path):
    for k, window in enumerate(WINDOWS):
        rows = "".join(f"{x},ok,{10_000 * k + n}\n" for n, x in enumerate(window))
        (tmp_path / f"w{k}.csv").write_text(f"Rig 4\ng,note,Time (ms)\n{rows}")
    assert_reads_back(tmp_path)


def test_a_table_of_features(tmp_path):
    (path := tmp_path / "a.csv").write_text("time_h,note,RMS,kurtosis\n0,new,0.5,3\n1,,oops,3\n2,,0.7,4\n")
    recording = open_recording(path)
    assert [(s.t, s.values) for s in recording] == [
        (0, {"RMS": 0.5, "kurtosis": 3}),
        (2, {"RMS": 0.7, "kurtosis": 4}),
    ]
    assert (recording.time_unit, [row.line for row in recording.skipped]) == ("h", [3])
    last = list(open_recording(path, time_unit="s", features=["rms"]))[-1]
    assert (last.t, last.values) == (7200, {"rms": 0.7})
    with pytest.raises(InputError, match="no column for the feature sd"):
        open_recording(path, features=["sd"])


@pytest.mark.parametrize("name", ["a.npz", "a.wav", "a.mat"])
def test_a_damaged_or_absent_file_gets_one_line(tmp_path, name):
    with pytest.raises(InputError, match="check the path"):
        read(tmp_path / name)
    for content in b"", b"PK\x03\x04 broken", b"RIFF" + bytes(200):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=name):
            read(tmp_path / name)


def test_a_table_of_features_loses_only_the_row_with_a_wrong_date(tmp_path):
    (tmp_path / "features.csv").write_text("time_h,rms\n0,1\n1,1.1\n99999,1.2\n3,1.3\n4,1.4\n")
    [run] = read_feature_runs([tmp_path / "features.csv"]).runs
    assert (run.t.tolist(), run.values["rms"].tolist(), run.skipped) == ([0, 1, 3, 4], [1, 1.1, 1.3, 1.4], 1)
