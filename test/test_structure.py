"""What holds the project together: the direction of imports, the promised interface, and the manual."""

import ast
import dataclasses
import inspect
import re

import pytest
import yaml

import voldor_ros
from test.support import ROOT
from voldor_ros.cli.main import build_parser
from voldor_ros.config import RULES
from voldor_ros.estimate import Keyframe
from voldor_ros.messages.sensors import INPUTS
from voldor_ros.results import folder as results

PACKAGE = ROOT / "voldor_ros"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
LAYERS = [  # Each may import those above it, and what stands before it on its own line.
    "errors jit config threads worker clock",
    "geometry estimate evaluation history",
    "flow voldor scale tracking",
    "frame dense mapper mapping odometry warmup __init__",
    "io ros cli __main__",
]
ORDER = " ".join(LAYERS).split()
PROMISED = yaml.safe_load((ROOT / "test/interface.yaml").read_text())


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def strings(tree):
    return [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)]


def test_imports_point_one_way():
    for path, tree in TREES.items():
        own = path.parts[0].removesuffix(".py")
        for name in imports(tree):
            top, _, rest = name.partition(".")
            if top == "voldor_ros":
                assert ORDER.index(rest.partition(".")[0] or "__init__") <= ORDER.index(own), f"{path} imports {name}"
            assert top != "rclpy" or own == "ros", path
            assert top not in ("torch", "torchvision") or own == "flow", path
            assert name != "voldor_ros.evaluation" or own in ("io", "cli"), f"{path} could see the ground truth"


def present():
    commands = build_parser()._subparsers._group_actions[0].choices
    found = {"names": voldor_ros.__all__, "settings": RULES, "files": results.NAMES}
    found |= {f"voldor {name}": parser._option_string_actions for name, parser in commands.items()}
    for kind in (*(getattr(voldor_ros, name) for name in voldor_ros.__all__), Keyframe):
        fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        found[kind.__name__] = [*dir(kind), *fields]
    for kind, literal in (("topics", "ros/*.py"), ("diagnostics", "ros/status.py"), ("summary", "cli/*.py")):
        found[kind] = [text for path, tree in TREES.items() if path.match(literal) for text in strings(tree)]
    found["topics"] += [topic for topic, _ in INPUTS.values()]
    found["launch"] = strings(ast.parse((ROOT / "launch/voldor.launch.py").read_text()))
    return found


@pytest.mark.parametrize("kind", PROMISED["present"])
def test_nothing_that_was_promised_has_vanished(kind):
    assert set(PROMISED["present"][kind].split()) <= set(present()[kind])


@pytest.mark.parametrize("name", PROMISED["arguments"])
def test_arguments_keep_their_names_and_order(name):
    kind, _, method = name.partition(".")
    target, promised = getattr(voldor_ros, kind), PROMISED["arguments"][name].split()
    parameters = list(inspect.signature(getattr(target, method) if method else target).parameters)
    assert [each for each in parameters if each != "self"][: len(promised)] == promised


def settings_table():
    rows = ["| Setting | Default | Range | Meaning |", "|---|---|---|---|"]
    for name, rule in RULES.items():
        default = str(rule.default).lower() if rule.default != "" else ""
        allowed = "{} to {}".format(*rule.limits) if rule.limits else ", ".join(rule.choices)
        rows.append(f"| `{name}` | {default} | {allowed} | {rule.description} |")
    return "\n".join(rows)


def test_the_manual_lists_the_settings_as_they_are():
    assert settings_table() in (ROOT / "docs/settings.md").read_text(), "replace its table with:\n" + settings_table()


def test_each_warning_of_the_node_leads_to_its_fix():
    rows = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs/troubleshooting.md").read_text())
    phrases = [phrase for row in rows for phrase in re.findall("`(.*?)`", row)]
    source = " ".join(text for tree in TREES.values() for text in strings(tree))
    assert [phrase for phrase in phrases if phrase not in source] == []
    for path, tree in TREES.items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            if re.search(r"logger\.warning|problems\.append|\.trouble|\.exception$", ast.unparse(call.func)):
                text = " ".join(strings(call))
                assert len(text) < 10 or any(phrase in text for phrase in phrases), f"{path}: {text}"


def test_the_two_version_numbers_agree():
    assert f"<version>{voldor_ros.__version__}</version>" in (ROOT / "package.xml").read_text()
