import os
import subprocess
import sys

import jax
import pytest

from jaxevop.cli import main
from jaxevop.engine import disk_cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXEVOP_NO_CACHE", raising=False)
    with disk_cache._configured(compilation_cache_dir=None):
        yield tmp_path / "jaxevop"


def entries(home):
    return sorted(home.glob("*/*-cache"))


def compile_something(number):
    with disk_cache.in_use():
        return jax.jit(lambda x: x + number)(1).item()


def test_an_entry_is_loaded_unless_it_is_damaged(home):
    compile_something(1)
    (entry,) = entries(home)
    os.utime(entry, (1, 1))
    compile_something(1)
    assert entry.stat().st_mtime == 1
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    os.utime(entry, (1, 1))
    assert compile_something(1) == 2
    assert entry.stat().st_mtime > 1


@pytest.mark.parametrize("mode", [0o777, 0o770])
@pytest.mark.parametrize("opened", ["the parent", "the root", "the processor's"])
def test_a_folder_that_others_may_write_to_is_not_used(home, opened, mode):
    compile_something(1)
    (entry,) = entries(home)
    {"the parent": home.parent, "the root": home}.get(opened, entry.parent).chmod(mode)
    with disk_cache.in_use():
        assert jax.config.values["jax_compilation_cache_dir"] is None


def test_nor_is_one_of_another_user_or_an_entry_that_anyone_may_write_to(home, monkeypatch):
    compile_something(1)
    entries(home)[0].chmod(0o666)
    with disk_cache.in_use():
        assert not entries(home)
    monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    with disk_cache.in_use():
        assert jax.config.values["jax_compilation_cache_dir"] is None


@pytest.mark.slow
def test_a_command_runs_again_from_its_cache_with_two_devices(home):
    env = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    line = f"{sys.executable} -m jaxevop study cstr --campaigns 500 --cycles 5 --path plain".split()
    first, again = (
        subprocess.check_output(line, env=env | {"JAX_NUM_CPU_DEVICES": "2"}) for _ in range(2)
    )
    assert entries(home)
    assert first == again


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
