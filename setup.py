"""An ament_python package that is also an ordinary pip package."""

from glob import glob
from xml.etree import ElementTree

from setuptools import find_packages, setup

NAME = "voldor_ros"
MANIFEST = ElementTree.parse("package.xml").getroot()
ROS_PACKAGES = ("rclpy[fastrtps]", "sensor-msgs", "nav-msgs", "diagnostic-msgs", "std-srvs")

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
        "lz4",
        "matplotlib>=3.6",
        "numba>=0.59",
        "numpy>=1.26",
        "opencv-python-headless>=4.8",
        "pillow",
        "pyyaml",
        "rosbags>=0.11",
        "scipy>=1.11",
        "threadpoolctl",
        "torch>=2.1",
        "torchvision>=0.16",
        "tqdm",
        "zstandard",
    ],
    extras_require={
        "ros": [f"ros-{name}" for name in ROS_PACKAGES],
        "jazzy": [f"ros-jazzy-{name}" for name in ROS_PACKAGES],
        "lidar": ["small_gicp"],
        "loops": ["gtsam"],
        "test": ["evo", "hypothesis", "poselib", "pytest", "pytest-xdist"],
        "lint": ["mypy", "ruff", "types-PyYAML"],
        "peers": ["kiss-icp==1.3.0", "pyorbslam3==0.1.1"],
    },
    entry_points={"console_scripts": [f"voldor = {NAME}.cli.main:main", f"voldor_node = {NAME}.ros.main:main"]},
)
