"""Checkpoints, saved results, and studies that are killed, alone or as one of two processes."""

import errno
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import filelock
import pytest

import jaxevop as je
from tests.plants import counts, last_reading, ramp

DATA = Path(__file__).parents[1] / "data"


def study(folder, campaigns=5000, problem=None, algorithm=None, **options):
    options = {"cycles": 2} | options
    return je.study(
        problem or ramp(), algorithm or je.Evop(), campaigns, checkpoint=folder, **options
    )


def test_a_finished_study_is_extended_without_running_it_again(tmp_path):
    study(tmp_path, 5001)
    assert counts(study(tmp_path, 20_000, chunk_size=77)) == counts(study(None, 20_000))
    assert counts(je.load(tmp_path)) == counts(study(tmp_path, 20_000))


def test_a_sweep_is_extended(tmp_path):
    def sweep(campaigns, folder, values=(6, 7)):
        return je.sweep(ramp(), je.Evop(), {"c": values}, campaigns, 2, checkpoint=folder).to_dict()

    sweep(1000, tmp_path)
    assert sweep(3000, tmp_path) == sweep(3000, None) == je.load(tmp_path).to_dict()
    with pytest.raises(ValueError, match="axes was"):
        sweep(3000, tmp_path, (6, 8))


def shifted(u, params):
    cost, g = ramp().plant(u, params)
    return cost, g + 0.01 * (u[0] > 0.9)


shifted.__name__ = "_ramp"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"cycles": 3}, "cycles was 2 and is now 3"),
        ({"algorithm": je.Evop(0.04)}, "algorithm.radius was 0.05 and is now 0.04"),
        ({"algorithm": je.PooledEvop()}, "algorithm was 'Evop' and is now 'PooledEvop'"),
        ({"problem": ramp(c=7.0)}, "problem.params.c was 6.0 and is now 7.0"),
        ({"problem": ramp().replace(plant=shifted)}, "the plant has changed: at"),
        ({"campaigns": 10}, "holds 5,000 campaigns"),
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, changes, message):
    study(tmp_path)
    before = (tmp_path / "result.json").read_bytes()
    with pytest.raises(ValueError, match=message):
        study(tmp_path, **changes)
    assert (tmp_path / "result.json").read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:500], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: b"\xff" * 50, "damaged"),
        (lambda data: b"[1]", "isn't a jaxevop result"),
        (lambda data: data.replace(b'{"total": 5000}', b'{"total": 5001}'), "checksum"),
        (lambda data: data.replace(b'"version": 3', b'"version": 4'), "upgrade jaxevop"),
    ],
)
def test_a_damaged_file_is_refused_and_kept(tmp_path, damage, message):
    study(tmp_path)
    file = tmp_path / "result.json"
    file.write_bytes(damaged := damage(file.read_bytes()))
    with pytest.raises(ValueError, match=message):
        study(tmp_path, 6000)
    assert file.read_bytes() == damaged


def test_a_full_disk_destroys_nothing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    study(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left on device"):
        study(tmp_path, 6000)
    assert je.load(tmp_path).campaigns == 5000
    assert not list(tmp_path.glob("*.part"))


def test_two_studies_can_not_share_a_folder(tmp_path):
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="another study"):
        study(tmp_path)


def test_a_saved_result_loads_whole(tmp_path):
    result = study(None, None, below=0.5)
    result.save(tmp_path / "saved.json")
    loaded = je.load(tmp_path / "saved.json")
    assert loaded.to_dict() == result.to_dict()
    assert {"jax", "jaxevop", "numpy"} <= loaded.versions.keys()
    with pytest.raises(ValueError, match="no plant to replay"):
        loaded.replay(0)


def test_format_1_keeps_opening_and_resuming(tmp_path):
    (tmp_path / "result.json").write_bytes((DATA / "checkpoint-v1.json").read_bytes())
    resumed, whole = (counts(study(folder, 8000)) for folder in (tmp_path, None))
    # What format 1 didn't keep comes from the later campaigns alone.
    for name in ("mean_experiment_cost", "unsafe_recommendation_probability", "risk"):
        later, every = (x.pop(name) for x in (resumed, whole))
        assert later["low"] <= every["value"] < later["high"]
    for name in ("mean_experiments_by_cycle", "mean_regret_by_cycle"):
        assert (resumed.pop(name, None) is None) == (whole.pop(name, None) is None)
    assert "only the last 3,000 campaigns" in resumed["warnings"].pop(0)
    assert resumed == whole
    sweep = je.load(DATA / "sweep-v1.json")
    assert sweep.axes["radius"].tolist() == [0.04, 0.05]
    assert sweep[1].plants.campaigns.tolist() == [500, 500]


def launch(folder, campaigns, env=None):
    command = [
        sys.executable,
        "-m",
        "jaxevop",
        "study",
        f"{DATA.parent / 'plants.py'}:ramp",
        "--json",
    ]
    command += ["--cycles", "2", "--campaigns", str(campaigns), "--checkpoint", str(folder)]
    command += ["--statistic", f"{DATA.parent / 'plants.py'}:last_reading"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        command + ["--distributed"] * bool(env), env=os.environ | (env or {}), **pipes
    )


def launch_two(folder, campaigns):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    env |= {"JAX_NUM_PROCESSES": "2", "JAX_PLATFORMS": "cpu"}
    return [launch(folder, campaigns, env | {"JAX_PROCESS_ID": rank}) for rank in "01"]


def wait_for_more_than(campaigns, folder, running):
    deadline = time.monotonic() + 600
    while not (folder / "result.json").exists() or je.load(folder).campaigns <= campaigns:
        assert all(p.poll() is None for p in running), [
            p.communicate() for p in running if p.poll()
        ]
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture
def running():
    """Processes that must not outlive the test."""
    processes = []
    yield processes
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.slow
def test_killed_and_resumed_with_one_process_and_with_two(tmp_path, running):
    running.append(launch(tmp_path, 10**10))
    wait_for_more_than(0, tmp_path, running)
    running[0].kill()
    running[0].wait()
    assert je.load(tmp_path).partial

    running += launch_two(tmp_path, 10**10)
    wait_for_more_than(je.load(tmp_path).campaigns, tmp_path, running[1:])
    running[2].kill()
    _, errors = running[1].communicate(timeout=300)
    assert running[1].returncode == 1
    assert "error: lost contact with another process" in errors

    campaigns = je.load(tmp_path).campaigns + 100_001
    running += launch_two(tmp_path, campaigns)
    outputs = [process.communicate(timeout=600)[0] for process in running[3:]]
    assert [process.returncode for process in running[3:]] == [0, 0]
    own = {"statistics": {"last_reading": last_reading}}
    expected = counts(study(None, campaigns, **own))
    assert {name: json.loads(outputs[0])[name] for name in expected} == expected
    assert outputs[1] == ""
    more = campaigns + 10
    assert counts(study(tmp_path, more, **own)) == counts(study(None, more, **own))


def test_an_algorithm_of_the_same_name_and_revision_that_runs_otherwise_is_refused(tmp_path):
    class Evop(je.Evop):
        def noise_factor(self, cycle):
            return 1.5

    je.study(je.problems.cstr(), je.Evop(), 40, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="of the first 128 campaigns end differently"):
        je.study(je.problems.cstr(), Evop(), 80, checkpoint=tmp_path)
