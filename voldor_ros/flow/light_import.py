"""Imports torchvision without torch's compiler, which one function of an operator that RAFT never calls would load.

That saves 150 MB and two seconds of every start. The function still works: it loads the compiler when it is called.
"""

import importlib
import sys
import types
from typing import Any

_HEAVY = "torch._dynamo.utils"  # The module that brings the whole compiler with it.
_FUNCTION = "is_compile_supported"  # All that torchvision takes from it while it is imported.


def import_torchvision() -> None:
    """Afterwards `import torchvision` costs nothing more."""
    importlib.import_module("torch")
    if _HEAVY in sys.modules or "torchvision" in sys.modules:
        return

    def real(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(_HEAVY) is stand_in:
            del sys.modules[_HEAVY]
        return getattr(importlib.import_module(_HEAVY), name)

    def deferred(*arguments: Any) -> Any:
        return real(_FUNCTION)(*arguments)

    stand_in = types.ModuleType(_HEAVY)
    vars(stand_in).update({"__getattr__": real, _FUNCTION: deferred})
    sys.modules[_HEAVY] = stand_in
    try:
        importlib.import_module("torchvision")
    except (ImportError, AttributeError):  # Another version may need more of the compiler: import it the plain way.
        for name in [name for name in sys.modules if name.startswith(("torchvision", "torch._dynamo"))]:
            del sys.modules[name]
    finally:
        if sys.modules.get(_HEAVY) is stand_in:
            del sys.modules[_HEAVY]
