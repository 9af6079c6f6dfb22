"""scusum watch, from an empty folder."""

import os
import signal
import socket
from functools import partial

import av
import cv2
import numpy as np
import pytest
from rtsp import needs_rtsp, rtsp_server
from scenes import read, scene, sensor_rows, write_video
from sessions import detect, events, refusal, running, same_results, scusum, trace, wait_until

from scusum.onboarding.watched_sources import watched_sources
from scusum.planning.beginnings import amount_to_learn, beginning_of
from scusum.sources.recording import Footage


@pytest.fixture
def empty(tmp_path, monkeypatch, short_preset):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_a_table_and_a_folder_of_videos_are_learned_and_watched(empty):
    rows = sensor_rows(("calm", 900))
    rows[800:, 2] += 8
    np.savetxt("pump: 1.csv", rows, delimiter=",", header="flow,pressure,temperature,valve", comments="")
    for number, parts in enumerate([[("calm", 100)], [("calm", 200)], [("calm", 100), ("covered", 50)]]):
        write_video(empty / f"door/{number}.mkv", scene(*parts, seed=number))
    result = scusum("watch", "pump: 1.csv", "door")
    assert result.exit_code == 0 and "Learning door from its first 30 s of 90 s" in result.output
    run = empty / "watched/run"
    door, pump = events(run)
    assert (door["stream"], door["seen"], door["onset_time"]) == ("door", "covered", 80)
    assert (pump["stream"], pump["sensors"], pump["onset_index"]) == (
        "pump-1",
        ["temperature"],
        pytest.approx(800, abs=3),
    )
    first = {row["stream"]: int(row["index"]) for row in reversed(trace(run))}
    assert first == {"door": 150, "pump-1": pytest.approx(300, abs=5)}

    # The site file is an ordinary one, and the user's own from now on.
    site = empty / "watched/site.yaml"
    site.write_text(text := site.read_text() + "# mine\n")
    again = scusum("watch", "pump: 1.csv", "door")
    assert again.exit_code == 0 and "Training" not in again.output and site.read_text() == text
    assert same_results(detect(site, out="plain"), run)
    assert "belongs to other sources" in refusal("watch", "door")
    assert "did not make it" in refusal("watch", "door", "--out", "door")


@pytest.mark.long
@needs_rtsp
def test_an_rtsp_camera_is_learned_across_a_stop_and_alarms_when_covered(empty):
    def video(name, *parts):
        frames = [cv2.resize(each, (320, 200)) for each in scene(*parts, seed=len(name))]
        return write_video(empty / name, frames, tune="zerolatency", preset="ultrafast")

    calm, covered = video("calm.mkv", ("calm", 400)), video("covered.mkv", ("calm", 15), ("covered", 200))
    with rtsp_server(calm) as port:
        command = "watch", f"rtsp://admin:s3cr3t@127.0.0.1:{port}/camera", "--learn", "14s"
        with running(*command) as process:
            wait_until(lambda: any(path.stat().st_size for path in empty.glob("watched/footage/*/.partial*")), process)
            process.send_signal(signal.SIGTERM)
            output = process.communicate(timeout=60)[0]
        assert process.returncode == 130 and list(empty.glob("watched/footage/*/00001.mkv"))
        site = empty / "watched/site.yaml"
        with running(*command) as process:
            wait_until(site.exists, process)
    site.write_text(site.read_text() + "training: {steps: 40}\n")
    with rtsp_server(covered, port), running(*command) as process:
        wait_until((empty / "watched/run/alarms/0001").exists, process)
        process.send_signal(signal.SIGTERM)
        output += process.communicate(timeout=60)[0]
    (alarm,) = events(empty / "watched/run", "alarm")
    assert process.returncode == 0 and alarm["seen"] == "covered" and "Traceback" not in output
    written = [path for path in (empty / "watched").rglob("*") if path.is_file()]
    assert "s3cr3t" not in output and [path for path in written if b"s3cr3t" in path.read_bytes()] == []

    # What was kept gives the pixels that the camera does.
    kept, sent = read(empty / "watched/footage")[0], np.stack([each.values for each in read(calm)[0]]).astype(float)
    assert len(kept) == pytest.approx(70, abs=6) and np.abs(sent - kept[3].values).mean((1, 2, 3)).min() < 0.6


def test_a_camera_that_cannot_be_reached_is_one_message_and_spoils_nothing(empty, request):
    # As an older torchvision does when it is imported.
    request.addfinalizer(partial(av.logging.set_level, av.logging.get_level()))
    av.logging.set_level(av.logging.ERROR)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for path in ("one", "another"):
            message = refusal("watch", f"rtsp://admin:s3cr3t@{address}/{path}")
            assert f"rtsp://***@{address}/{path}: cannot connect" in message


@pytest.mark.parametrize(
    ("address", "written"),
    [
        ("rtsp://127.0.0.1/one", True),
        ("rtsp://admin:${PASSWORD}@127.0.0.1/one", True),
        ("rtsp://admin:s3cr@t/word@127.0.0.1/one", False),
        ("rtsp://${PASSWORD}@s3cr@127.0.0.1/one", False),
        ("http://127.0.0.1/video?key=s3cr", False),
        ("rtsp://127.0.0.1/user=admin_code=s3cr_channel=1.sdp", False),
    ],
)
def test_no_secret_is_kept_of_an_address(empty, address, written):
    os.environ["PASSWORD"] = "s3cr"
    first, second = watched_sources([address, address])
    assert (first.name, second.name) == ("127.0.0.1", "127.0.0.1-2") and "s3cr" not in repr(first)
    assert first.path == (address if written else "${SCUSUM_CAMERA_1}")


@pytest.mark.parametrize(("learn", "seconds"), [(None, 20), ("25%", 15), ("12s", 12), ("200", 40)])
def test_how_much_is_learned(tmp_path, learn, seconds):
    video = write_video(tmp_path / "a.mkv", [np.zeros((16, 16, 3), np.uint8)] * 600, rate=10)
    beginning = beginning_of(Footage(str(video)), amount_to_learn(learn, live=False))
    assert [beginning.seconds, beginning.footage[0].end] == [seconds, seconds]


@pytest.mark.parametrize(
    ("learn", "words"), [("10m", "nothing would be left"), ("2s", "at least 50"), ("soon", "not a duration")]
)
def test_an_impossible_length_is_refused(empty, learn, words):
    write_video(empty / "a.mkv", scene(("calm", 100)))
    assert words in refusal("watch", "a.mkv", "--learn", learn)
