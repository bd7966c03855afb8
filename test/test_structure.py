"""What holds the project together: the direction of imports, and where things are."""

import ast
import re

import voldor_ros
from test.source import PACKAGES, TREES
from test.support import ROOT

ORDER = [  # Each may import what stands before it.
    *("errors", "runtime", "config", "geometry", "estimate"),
    *("flow", "tracking", "sensors", "estimator", "voldor", "refinement", "mapping", "pipeline"),
    *("odometry", "__init__"),
    *("calibration", "messages", "recordings", "results", "batch", "demo", "ros", "cli", "__main__"),
]


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_point_one_way():
    """So the estimator cannot see the ground truth either, which `recordings` reads."""
    for path, tree in TREES.items():
        own = path.parts[0].removesuffix(".py")
        for name in imports(tree):
            top, _, rest = name.partition(".")
            if top == "voldor_ros":
                assert ORDER.index(rest.partition(".")[0] or "__init__") <= ORDER.index(own), f"{path} imports {name}"
            assert top != "rclpy" or own == "ros", path
            assert top not in ("torch", "torchvision") or own == "flow", path


def test_only_the_public_face_lies_at_the_top():
    loose = {path.stem for path in TREES if len(path.parts) == 1}
    assert loose == {"__init__", "__main__", "config", "errors", "estimate", "odometry"}


def test_the_tests_mirror_the_packages():
    tested = {path.parent.name for path in ROOT.glob("test/*/test_*.py")}
    assert tested == {package.parts[0] for package in PACKAGES}


def test_each_constant_has_a_line_of_its_own():
    for path, tree in TREES.items():
        for statement in tree.body:
            if isinstance(statement, ast.Assign):
                assert not isinstance(statement.targets[0], ast.Tuple), f"{path}, line {statement.lineno}"


def test_the_two_version_numbers_agree():
    assert f"<version>{voldor_ros.__version__}</version>" in (ROOT / "package.xml").read_text()


def test_the_node_uses_no_private_name_of_rclpy():
    for path, tree in TREES.items():
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute) and path.parts[0] == "ros"]
        foreign = {node.attr for node in attributes if ast.unparse(node.value) != "self"} - {"_replace", "_exit"}
        assert [name for name in foreign if re.match(r"_[a-z]|handle$", name)] == [], path
