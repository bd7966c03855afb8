import os
from pathlib import Path

import pytest

from test.support import DISTORTED, camera_yaml
from voldor_ros import VoldorError
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.calibration.text.yaml_file import read_yaml
from voldor_ros.recordings.files import frame_stamps, listed
from voldor_ros.recordings.ground_truth import read_tum
from voldor_ros.recordings.interface import Options

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "comments": lambda text: ("# Kamera für innen\n\n" + text + "\n\n").encode("cp1252"),
}


@pytest.mark.parametrize("encoding_variant", SAVED)
def test_files_read_the_same_however_they_were_saved(tmp_path, encoding_variant):
    (tmp_path / "camera.yaml").write_bytes(SAVED[encoding_variant](camera_yaml(DISTORTED).replace("1.0e-05", "1e-5")))
    (tmp_path / "times.txt").write_bytes(SAVED[encoding_variant]("0.0\n1.037e-01\n1305031102.175304\n"))
    assert read_calibration(tmp_path / "camera.yaml").camera == DISTORTED
    assert frame_stamps(tmp_path / "times.txt", 0, Options()) == [0, 103_700_000, 1305031102_175304000]


@pytest.mark.parametrize(
    "row", ["1.5 1 2 3 0 0 0 1", "1.5,1,2,3,0,0,0,1", "1,5;1;2;3;0;0;0;1", '"1.5"\t1\t2\t3\t0\t0\t0\t1']
)
def test_tables_take_any_separator_and_a_heading(tmp_path, row):
    (tmp_path / "truth.txt").write_text(f"time x y z qx qy qz qw\n{row}\n")
    truth = read_tum(tmp_path / "truth.txt")
    assert (truth.stamps.tolist(), truth.positions[0].tolist()) == ([1.5], [1, 2, 3])


def test_a_spoilt_first_row_is_no_heading(tmp_path):
    (tmp_path / "data.csv").write_text("n/a,100.png\n200,200.png\n")
    with pytest.raises(VoldorError, match=r"line 1.*not a number"):
        listed(tmp_path / "data.csv", tmp_path, 1)


def test_an_ambiguous_decimal_comma_is_refused(tmp_path):
    (tmp_path / "times.txt").write_text("0\n0,1\n")
    with pytest.raises(VoldorError, match=r"line 2.*points for decimals"):
        frame_stamps(tmp_path / "times.txt", 0, Options())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 5000, "nests deeper"),
        ("a0: &a0 [1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k},' * 9}]\n" for k in range(12)), "expands"),
        ("a: &a [*a]", "expands"),
        ("#" * 1_000_001, "over the limit"),
        ("a: 1\na: 2", "a second time"),
        ("a:\n  b:\n\tc: 1", "tabs and spaces"),
        ("a: !!python/name:os.getcwd", "cannot be read as YAML"),
    ],
    ids=range(7),
)
def test_yaml_past_the_limits_is_refused(tmp_path, text, message):
    (tmp_path / "file.yaml").write_text(text)
    with pytest.raises(VoldorError, match=message):
        read_yaml(tmp_path / "file.yaml")


@pytest.mark.parametrize("cell", ["#DIV/0!", "#N/A", '"#VALUE!"', "#WERT!", "#NAME?"])
@pytest.mark.parametrize("row", ["{} 1 2 3 0 0 0 1", "{},1,2,3,0,0,0,1", "1 2 3 4 0 0 0 {}"])
def test_a_cell_that_a_spreadsheet_could_not_compute_is_no_comment(tmp_path, cell, row):
    (tmp_path / "truth.txt").write_text(f"#NOTE! a comment\n#timestamp x\n{row.format(cell)}\n2 1 2 3 0 0 0 1\n")
    with pytest.raises(VoldorError, match=r"line 3: '#.* is not a number"):
        read_tum(tmp_path / "truth.txt")


@pytest.mark.parametrize(
    "text",
    [
        "P0: 525 0 319.5 0 0 525 239.5 0 0 0 1 0\n",
        "1 PINHOLE 640 480 525 525 320 240\n",
        "525 525 319.5 239.5\n",
    ],
    ids=["KITTI", "COLMAP", "bare numbers"],
)
def test_a_calibration_is_read_only_once_so_a_pipe_will_do(text):
    reading, writing = os.pipe()
    with open(reading), open(writing, "w") as pipe:
        pipe.write(text)
        pipe.close()
        camera = read_calibration(Path(f"/dev/fd/{reading}"), (640, 480)).camera
    assert (camera.fx, camera.fy, camera.cx, camera.cy) == (525, 525, 319.5, 239.5)
