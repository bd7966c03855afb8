"""An ament_python package that is also an ordinary pip package."""

import os
from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "voldor_ros"
MANIFEST = ElementTree.parse("package.xml").getroot()
ROS_PACKAGES = ("rclpy[fastrtps]", "sensor-msgs", "nav-msgs", "diagnostic-msgs", "std-srvs")
HAS_ROS_WHEELS = 'platform_machine == "x86_64"'
# They read RAFT's weights and export them. A machine that is given the exported file can do without.
TORCH = [] if os.environ.get("VOLDOR_WITHOUT_TORCH") == "1" else ["onnx>=1.16", "torch>=2.1", "torchvision>=0.16"]

setup(
    name=NAME,
    version=MANIFEST.findtext("version"),
    description=MANIFEST.findtext("description"),
    license=MANIFEST.findtext("license"),
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed", "ros/*.xml"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.launch.py")),
        (f"share/{NAME}/config", glob("config/*.*")),
    ],
    install_requires=[
        "av>=14.1",
        "filelock>=3.12",
        "lz4>=4.0",
        "matplotlib>=3.9",  # Ubuntu 24.04's own is built for numpy 1, and pip would keep it beside numpy 2.
        "numba>=0.59",
        "numpy>=1.26",
        "onnxruntime>=1.17",
        "opencv-python-headless>=4.8.0.76",
        "pillow>=9.0",
        "pyyaml>=6.0",
        "rosbags>=0.11",
        "scipy>=1.11.1",
        "setuptools<80",  # torch would bring a newer one, with which `colcon build --symlink-install` copies.
        "threadpoolctl>=3.0",
        "tqdm>=4.60",
        "zstandard>=0.18",
        *TORCH,
    ],
    extras_require={
        "ros": [f"ros-{name}; {HAS_ROS_WHEELS}" for name in ROS_PACKAGES],
        "jazzy": [f"ros-jazzy-{name}; {HAS_ROS_WHEELS}" for name in ROS_PACKAGES],
        "lidar": ["small_gicp>=1.0"],
        "loops": ["gtsam>=4.3a1"],  # 4.2 crashes under numpy 2, and has no factor between similarities.
        "batch": ["distributed>=2024.1"],
        "view": ["rerun-sdk>=0.24"],
        "test": ["evo", "hypothesis", "mcap", "poselib", "psutil", "pycolmap>=3.12", "pytest>=8", "pytest-xdist"],
        "lint": ["mypy", "ruff", "types-PyYAML"],
        "robot": ["mujoco>=3.1"],
        "peers": ["kiss-icp==1.3.0", "pycolmap>=3.12", "pyorbslam3==0.1.1"],
    },
    entry_points={"console_scripts": [f"voldor = {NAME}.cli.main:main", f"voldor_node = {NAME}.ros.main:main"]},
)
