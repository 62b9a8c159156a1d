"""Keep compiled kernels between runs, in JAX's compilation cache.

JAX neither checks nor replaces a damaged entry, and its own size limit stops working when one of
its files is lost. So each entry gets a checksum here, and one that fails it is dropped before JAX
can load it as machine code.

JAX finds an entry by its program, which takes a second to trace. While only this package's own code
runs, a kernel is also kept under a description of what it was compiled for, and needs no tracing.
"""

import contextlib
import hashlib
import io
import os
import pickle
import platform
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 2**26

_described: list[Path] = []  # the folder, while kernels may be found by their description


@contextlib.contextmanager
def in_use() -> Iterator[None]:
    """Use the user's cache folder meanwhile, unless JAX was given a folder or told to use none."""
    settings = jax.config.values
    given = settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]
    if given or (folder := _checked_folder()) is None:
        yield
        return
    _described.append(folder)
    ours = {"compilation_cache_dir": str(folder), "persistent_cache_min_compile_time_secs": 0}
    try:
        with _configured(**ours), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
            yield
    finally:
        _described.clear()
        with contextlib.suppress(OSError):
            _prune(folder.parent)
            for entry in folder.glob("*-cache"):
                if not _seal(entry).exists():
                    _seal(entry).write_bytes(_checksum(entry))


def expect_foreign_code() -> None:
    """Call this before a user's code runs. It might change what a description stands for."""
    _described.clear()


def entry_for(description: Any) -> Path | None:
    """Where a CPU kernel of this description is kept, if it can be."""
    if not _described or jax.default_backend() != "cpu" or jax.process_count() > 1:
        return None
    sources = [file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))]
    settings = (
        repr(jax.config.values),
        os.environ.get("XLA_FLAGS"),
        jax.__version__,
        jaxlib.__version__,
    )
    pickler = _Pickler(stream := io.BytesIO())
    try:
        pickler.dump((description, sources, settings))
    except (pickle.PicklingError, AttributeError, TypeError):  # such as a function with no name
        return None
    return _described[0] / f"{hashlib.sha256(stream.getvalue()).hexdigest()}-cache"


def load(entry: Path | None) -> Any:
    """The kernel that is kept there, or None."""
    with contextlib.suppress(Exception):
        return entry and serialize_executable.deserialize_and_load(
            *pickle.loads(entry.read_bytes())
        )


def compile_into(entry: Path | None, lowered: Any) -> Any:
    """The compiled kernel. It is kept there too, if that can be done."""
    if entry is None:
        return lowered.compile()
    with _configured(compilation_cache_dir=None):  # what JAX has loaded, it stores without its code
        kernel = lowered.compile()
    with contextlib.suppress(Exception):
        entry.write_bytes(pickle.dumps(serialize_executable.serialize(kernel)))
    return kernel


class _Pickler(pickle.Pickler):
    def persistent_id(self, thing: Any) -> str | None:
        return repr(thing) if isinstance(thing, jax.Device) else None


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    def update(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(f"jax_{name}", value)
        compilation_cache.reset_cache()

    before = {name: jax.config.values[f"jax_{name}"] for name in settings}
    update(settings)
    try:
        yield
    finally:
        update(before)


def _checked_folder() -> Path | None:
    """This processor's folder, with only sound entries in it; None if that can't be had."""
    try:
        root = platformdirs.user_cache_path("jaxevop", appauthor=False)
        root.mkdir(0o700, parents=True, exist_ok=True)
        folder = root / f"kernels-{zlib.crc32(_processor().encode()):08x}"
        folder.mkdir(exist_ok=True)
        for entry in folder.glob("*-cache"):
            if not _seal(entry).exists() or _seal(entry).read_bytes() != _checksum(entry):
                _drop(entry)
        for seal in folder.glob("*.crc"):
            if not seal.with_suffix("").exists():
                seal.unlink()
    except (OSError, RuntimeError):  # the second where there is no home folder
        return None
    return folder


def _processor() -> str:
    """What tells processor models apart, or else machines. They may share a home folder."""
    try:
        text = Path("/proc/cpuinfo").read_text()
    except OSError:
        text = ""
    keys = r"^(?:model|model name|cpu family|flags|Features|CPU part)\s*:.*$"
    return "\n".join(sorted(set(re.findall(keys, text, re.MULTILINE)))) or platform.node()


def _prune(root: Path) -> None:
    """Drop the oldest entries of all processors, down to the limit."""
    total = 0
    for entry in sorted(root.glob("kernels-*/*-cache"), key=lambda x: -x.stat().st_mtime):
        if (total := total + entry.stat().st_size) > MAX_BYTES:
            _drop(entry)


def _seal(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.crc")


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _drop(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    _seal(entry).unlink(missing_ok=True)
