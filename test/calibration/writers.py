"""One camera, or one pair, as each tool would write it."""

import json

import cv2
import numpy as np
import yaml

from test.support import camera_yaml
from voldor_ros.geometry.lie import invert, to_quaternion


def numbers(values, between=", "):
    return between.join(repr(float(value)) for value in np.ravel(values))


def opencv_matrix(name, values):
    rows, columns = np.atleast_2d(values).shape
    return f"{name}: !!opencv-matrix\n   rows: {rows}\n   cols: {columns}\n   dt: d\n   data:[{numbers(values)}]\n"


def terms_of(camera):
    names = "k1 k2 k3 k4" if camera.is_fisheye else "k1 k2 p1 p2"
    return dict(zip(f"fx fy cx cy {names}".split(), (*camera.intrinsics, *camera.distortion[:4]), strict=True))


def ros_echo(camera, is_ros1=False):
    matrices = {"d": camera.distortion, "k": camera.matrix, "r": np.eye(3), "p": camera.matrix @ np.eye(3, 4)}
    text = f"header:\n  frame_id: c\nheight: {camera.height}\nwidth: {camera.width}\ndistortion_model: {camera.model}\n"
    text += "".join(f"{name.upper() if is_ros1 else name}: [{numbers(each)}]\n" for name, each in matrices.items())
    return f"{text}binning_x: 0\nroi:\n  x_offset: 0\n  height: 0\n  width: 0\n---\n" * 2


def ros_ini(camera, baseline=0.0):
    projection = camera.matrix @ np.column_stack([np.eye(3), (-baseline, 0, 0)])
    parts = {"camera matrix": camera.matrix, "distortion": [camera.distortion], "rectification": np.eye(3)}
    text = f"# oST version 5.0 parameters\n\n[image]\n\nwidth\n{camera.width}\n\nheight\n{camera.height}\n\n[cam0]\n"
    for name, rows in (parts | {"projection": projection}).items():
        text += f"\n{name}\n" + "".join(numbers(row, " ") + "\n" for row in rows)
    return text


def opencv(camera, suffix=".yml"):
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    storage.write("image_Width", camera.width)
    storage.write("image_Height", camera.height)
    storage.write("Camera_Matrix", camera.matrix)
    storage.write("Distortion_Coefficients", np.array([camera.distortion]))
    return storage.releaseAndGetString()


def kalibr_camera(camera):
    return {
        "camera_model": "pinhole",
        "intrinsics": list(camera.intrinsics),
        "distortion_model": "equidistant" if camera.is_fisheye else "radtan",
        "distortion_coeffs": list(camera.distortion[:4]),
        "resolution": list(camera.size),
    }


def orb_slam(camera, prefix="Camera1"):
    text = f'%YAML:1.0\nCamera.type: "{"KannalaBrandt8" if camera.is_fisheye else "PinHole"}"\n'
    text += f"Camera.width: {camera.width}\nCamera.height: {camera.height}\nViewer.PointSize:2\n"
    return text + orb_slam_terms(camera, prefix)


def orb_slam_terms(camera, prefix):
    return "".join(f"{prefix}.{name}: {value!r}\n" for name, value in terms_of(camera).items())


def vins(camera):
    content = {"model_type": "PINHOLE", "image_width": camera.width, "image_height": camera.height}
    terms = list(terms_of(camera).items())
    if camera.is_fisheye:
        names = ("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5")
        renamed = {name: value for name, (_, value) in zip(names, terms, strict=True)}
        content |= {"model_type": "KANNALA_BRANDT", "projection_parameters": renamed}
    else:
        content |= {"projection_parameters": dict(terms[:4]), "distortion_parameters": dict(terms[4:])}
    return "%YAML:1.0\n---\n" + yaml.safe_dump(content)


def basalt(lenses, size, imu_from_cameras):
    """Each lens is a model's name and its terms."""
    names = ("px", "py", "pz", "qx", "qy", "qz", "qw")
    places = [dict(zip(names, (*each[:3, 3], *to_quaternion(each)), strict=True)) for each in imu_from_cameras]
    intrinsics = [{"camera_type": model, "intrinsics": terms} for model, terms in lenses]
    body = {"T_imu_cam": places, "intrinsics": intrinsics, "resolution": [size] * len(lenses)}
    return json.dumps({"value0": body | {"gyro_noise_std": [3e-4] * 3, "cam_time_offset_ns": 5_000_000}}, indent="\t")


def basalt_lens(camera):
    return "kb4" if camera.is_fisheye else "pinhole-radtan8", terms_of(camera)


def colmap(camera):
    values = np.array(list(terms_of(camera).values())) + np.array([0, 0, 0.5, 0.5, 0, 0, 0, 0])
    model = "OPENCV_FISHEYE" if camera.is_fisheye else "OPENCV"
    return f"# Number of cameras: 1\n1 {model} {camera.width} {camera.height} {numbers(values, ' ')}\n"


WRITERS = {
    "ros.yaml": camera_yaml,
    "ros1_echo.yaml": lambda camera: ros_echo(camera, is_ros1=True),
    "ros2_echo.yaml": ros_echo,
    "ost.txt": ros_ini,
    "opencv.yml": opencv,
    "opencv.xml": lambda camera: opencv(camera, ".xml"),
    "opencv.json": lambda camera: opencv(camera, ".json"),
    "camchain.yaml": lambda camera: yaml.safe_dump({"cam0": kalibr_camera(camera)}),
    "sensor.yaml": lambda camera: yaml.safe_dump(kalibr_camera(camera)),
    "orb_slam2.yaml": lambda camera: orb_slam(camera, "Camera"),
    "orb_slam3.yaml": orb_slam,
    "vins.yaml": vins,
    "basalt.json": lambda camera: basalt([basalt_lens(camera)], camera.size, [np.eye(4)]),
    "cameras.txt": colmap,
    "named.yaml": lambda camera: yaml.safe_dump({"my_camera": terms_of(camera)}),
    "bare.txt": lambda camera: numbers((*camera.intrinsics, *camera.distortion), " ") + "\n",
    "headed.csv": lambda camera: f"{','.join(terms_of(camera))}\n{numbers(list(terms_of(camera).values()), ',')}\n",
    "matrix.txt": lambda camera: "".join(numbers(row, " ") + "\n" for row in (*camera.matrix, camera.distortion)),
}


def pair_files(left, right, right_from_left, imu_from_left):
    """For each tool, its files by name. The first is the one that is named."""
    left_from_right = invert(right_from_left)
    imu_from_right = imu_from_left @ left_from_right

    def sensor(camera, camera_pose):
        return yaml.safe_dump(kalibr_camera(camera) | {"T_BS": {"data": camera_pose.ravel().tolist()}})

    settings = '%YAML:1.0\nimu: 1\nnum_of_cam: 2\ncam0_calib: "a.yaml"\ncam1_calib: "b.yaml"\ntd: 0.005\n'
    settings += opencv_matrix("body_T_cam0", imu_from_left) + opencv_matrix("body_T_cam1", imu_from_right)
    orb = orb_slam(left) + orb_slam_terms(right, "Camera2") + opencv_matrix("Stereo.T_c1_c2", left_from_right)
    orb += opencv_matrix("IMU.T_b_c1", imu_from_left) + "IMU.NoiseGyro: 3.e-04\n"
    lenses = [basalt_lens(left), basalt_lens(right)]
    return {
        "kimera": {"LeftCamera.yaml": sensor(left, imu_from_left), "RightCamera.yaml": sensor(right, imu_from_right)},
        "orb_slam": {"stereo.yaml": orb},
        "vins": {"config.yaml": settings, "a.yaml": vins(left), "b.yaml": vins(right)},
        "basalt": {"calibration.json": basalt(lenses, left.size, [imu_from_left, imu_from_right])},
    }
