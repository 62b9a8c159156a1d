import gc
import hashlib
import os
import shutil
import signal
import tempfile
import threading
from importlib.metadata import version
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxevop.kernel import machine

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    gc.set_threshold(100_000, 20, 50)  # tracing makes many objects, and little garbage
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin
    share_compilations(config)
    if config.option.markexpr != "compiler":
        compile_cheaply()
        share_kernels()


def compile_cheaply():
    """XLA's programs here run briefly: the long simulations are the kernel's."""
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__[:2] == (0, 10):
        # XLA's older code generator compiles in half the time. Later versions lack it.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()


def share_compilations(config):
    """Let all workers and the processes that tests start share what they compile."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp("-jaxevop-tests")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def share_kernels():
    """LLVM makes the same code of the same text, whichever worker or version of JAX wrote that."""
    folder = Path(os.environ["JAX_COMPILATION_CACHE_DIR"], "kernels")
    folder.mkdir(parents=True, exist_ok=True)
    compile_anew, compiler = machine.object_code, Path(machine.__file__).read_bytes()

    def object_code(text, processor):
        key = text, processor, compiler, version("llvmlite")
        file = folder / hashlib.sha256(repr(key).encode()).hexdigest()
        if not file.exists():
            draft = file.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
            draft.write_bytes(compile_anew(text, processor))
            draft.replace(file)
        return file.read_bytes()

    machine.object_code = object_code


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def press_ctrl_c():
    """A function that interrupts the main thread. A background job starts out ignoring that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, before)
