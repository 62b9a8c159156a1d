"""Import a user's modules from their source, and never from cached bytecode.

Python takes ``__pycache__`` for current if a file has the same size and the same second as before.
A script that writes variants of a plant meets both.
"""

import contextlib
import importlib
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType

from jaxevop.core.source import is_installed

_loaded: list[str] = []


class SourceLoader(SourceFileLoader):
    """Compiles the file as it is now."""

    def get_code(self, fullname: str) -> CodeType:
        _loaded.append(fullname)
        return self.source_to_code(self.get_data(self.path), self.path)


class _Finder:
    """Finds what Python's other finders do, and gives the user's files to ``SourceLoader``."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec and type(spec.loader) is SourceFileLoader and not is_installed(spec.loader.path):
            spec.loader = SourceLoader(name, spec.loader.path)
        return spec


@contextlib.contextmanager
def fresh_imports() -> Iterator[None]:
    """Meanwhile, import what isn't installed from its source."""
    while _loaded:  # by an earlier command in this process
        sys.modules.pop(_loaded.pop(), None)
    importlib.invalidate_caches()
    sys.meta_path.insert(0, finder := _Finder())
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
