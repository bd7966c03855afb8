"""The package's source, parsed."""

import ast

from test.support import ROOT

PACKAGE = ROOT / "voldor_ros"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
PACKAGES = [path.parent for path in TREES if path.name == "__init__.py" and path.parent.name]
