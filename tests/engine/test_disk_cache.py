import os
import sys

import jax
import pytest

from jaxevop.cli import main
from jaxevop.engine import disk_cache, kernels
from jaxevop.engine.runner import Chunks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")

STUDY = "study cstr --campaigns 100 --cycles 1"
PROBLEM = "import jaxevop\nproblem = jaxevop.problems.cstr()\n"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXEVOP_NO_CACHE", raising=False)
    with disk_cache._configured(compilation_cache_dir=None):
        yield tmp_path / "jaxevop"


@pytest.fixture
def command(home, capsys, monkeypatch):
    """Run as a new process would. Returns the output, and whether the kernel was traced."""
    traced, call = [], Chunks.__call__
    monkeypatch.setattr(Chunks, "__call__", lambda *given: traced.append(1) or call(*given))

    def run(line):
        kernels._slot.cache_clear()
        jax.clear_caches()
        traced.clear()
        with pytest.raises(SystemExit, match="0"):
            main(line.split())
        out, err = capsys.readouterr()
        assert not err
        return out, bool(traced)

    return run


def entries(home):
    return sorted(home.glob("*/*-cache"))


def compile_something(number):
    with disk_cache.in_use():
        return jax.jit(lambda x: x + number)(1).item()


@pytest.mark.slow
def test_a_repeated_command_loads_its_kernel_unless_that_is_damaged(command, home):
    first, _ = command(STUDY)
    assert command(STUDY) == (first, False)
    other, traced = command(f"{STUDY} --set noise_margin=0 --radius 0.2")
    assert (other != first, traced) == (True, False)
    for entry in entries(home):
        data = bytearray(entry.read_bytes())
        data[len(data) // 2] ^= 1
        entry.write_bytes(data)
    assert command(STUDY) == (first, True)
    assert command(STUDY) == (first, False)
    assert command(f"{STUDY} --no-backoff")[1]


@pytest.mark.slow
def test_a_users_code_is_always_traced_and_spoils_nothing(command, home):
    (file := home.parent / "own.py").write_text(PROBLEM)
    own = STUDY.replace("cstr", str(file))
    first, _ = command(own)
    assert [command(line) for line in (STUDY, STUDY, own)] == [(first, x) for x in (1, 0, 1)]


def test_it_can_be_turned_off(home, monkeypatch):
    def folder_is_made(*flags):
        with pytest.raises(SystemExit, match="0"):
            main([*flags, "campaign", "--help"])
        return home.exists()

    assert not folder_is_made("--no-cache")
    with monkeypatch.context() as patch:
        patch.setenv("JAXEVOP_NO_CACHE", "1")
        assert not folder_is_made()
    assert folder_is_made()
    assert jax.config.values["jax_compilation_cache_dir"] is None


def test_each_processor_has_its_own_folder_and_the_oldest_entries_go(home, monkeypatch):
    compile_something(1)
    (old,) = entries(home)
    os.utime(old, (0, 0))
    monkeypatch.setattr(disk_cache, "_processor", lambda: "another")
    compile_something(1)
    assert len({entry.parent for entry in entries(home)}) == 2
    monkeypatch.setattr(disk_cache, "MAX_BYTES", 2.5 * old.stat().st_size)
    compile_something(2)
    assert len(entries(home)) == 2
    assert not list(old.parent.iterdir())


def test_a_folder_that_cannot_be_used_does_no_harm(home, recwarn):
    home.write_text("a file in its place")
    assert compile_something(1) == 2
    home.unlink()
    with disk_cache.in_use():
        jax.jit(lambda x: x + 2)(1)
        home.rename(home.with_name("lost"))
        assert jax.jit(lambda x: x + 3)(1) == 4
    assert not recwarn.list
