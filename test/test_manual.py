"""The manual against the code."""

import ast
import re

from test.source import PACKAGES, TREES
from test.support import ROOT
from voldor_ros.config import RULES

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md")]


def strings(tree):
    return [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and isinstance(node.value, str)]


def settings_table():
    rows = ["| Setting | Default | Range | Meaning |", "|---|---|---|---|"]
    for name, rule in RULES.items():
        default = str(rule.default).lower() if rule.default != "" else ""
        allowed = "{} to {}".format(*rule.limits) if rule.limits else ", ".join(rule.choices)
        rows.append(f"| `{name}` | {default} | {allowed} | {rule.description} |")
    return "\n".join(rows)


def test_the_manual_lists_the_settings_as_they_are():
    assert settings_table() in (ROOT / "docs/settings.md").read_text(), "replace its table with:\n" + settings_table()


def test_the_map_of_packages_is_whole():
    guide = (ROOT / "CONTRIBUTING.md").read_text()
    assert [package for package in PACKAGES if len(package.parts) == 1 and f"`{package}/`" not in guide] == []


def test_the_source_files_that_the_manual_names_exist():
    named = {name for page in PAGES for name in re.findall(r"[\w/]+/\w+\.py\b", page.read_text())}
    assert len(named) > 5
    assert [name for name in named if not (ROOT / name).exists() and not (ROOT / "voldor_ros" / name).exists()] == []


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_each_link_leads_to_a_page_and_a_heading_that_exist():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!https:)(.*?)\)", page.read_text())]
    assert len(links) > 50
    for page, link in links:
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), f"{page.name}: {link}"
        assert not anchor or anchor in anchors(target), f"{page.name}: {link}"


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
