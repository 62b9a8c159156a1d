import json
import os
import subprocess
import sys

import pytest

import jaxevop as je
from jaxevop.cli import main
from tests import plants

RAMP = f"{plants.__file__}:ramp --cycles 2"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        return ended.value.code, *capsys.readouterr()

    return run


def test_json_is_the_python_result(command):
    status, out, err = command(
        "study cstr --campaigns 1e4 --cycles 40 --radius 0.04 --seed 3 --json"
    )
    expected = plants.counts(je.study(je.problems.cstr(), je.Evop(0.04), 10_000, seed=3))
    assert (status, err) == (0, "")
    assert {name: json.loads(out)[name] for name in expected} == expected
    assert expected["mean_gap"].keys() == {"value", "low", "high"}


def test_the_table_and_the_files(command, tmp_path):
    status, out, _ = command(f"study {RAMP} --campaigns 2000 --set c=7 --save r.json --plot r.png")
    assert status == 0
    assert (
        out.strip() == str(je.study(plants.ramp(c=7), je.Evop(), 2000, 2)) == str(je.load("r.json"))
    )
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--no-backoff", {"backoff": False, "anneal": False}),
        ("--anneal --set slope-margin=2", {"anneal": True, "slope_margin": 2}),
        ("--set anneal=radius", {"anneal": "radius"}),
    ],
)
def test_variants(command, flags, expected):
    _, out, _ = command(f"study {RAMP} --campaigns 10 --json {flags}")
    assert expected.items() <= json.loads(out)["settings"]["algorithm"].items()


def test_sweep_compare_and_rare(command, tmp_path):
    _, out, _ = command(
        f"sweep {RAMP} --over c=6:8:3 --over noise=1,2 --campaigns 500 --json --csv s.csv"
    )
    axes = {"c": [6, 7, 8], "noise": [1, 2]}
    assert json.loads(out) == je.sweep(plants.ramp(), je.Evop(), axes, 500, 2).to_dict()
    assert len((tmp_path / "s.csv").read_text().splitlines()) == 7
    _, out, _ = command(f"compare {RAMP} --against evop --against-set noise_margin=2 --json")
    assert json.loads(out)["difference"]["violation_probability"]["low"] > 0
    _, out, _ = command(f"study {RAMP} --rare --set c=4 --campaigns 200000 --json")
    assert json.loads(out)["violation_probability"]["value"] == pytest.approx(1.2206e-6, rel=0.3)


def test_problems_are_listed(command):
    status, out, _ = command("problems")
    assert status == 0
    assert all(name in out for name in ("williams-otto", "polystyrene", "cstr"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study ctsr", "did you mean 'cstr'"),
        ("study cstr --radius 0.6", "radius must be in (0, 0.5]"),
        ("study cstr --campaigns many", "isn't a whole number"),
        ("study cstr --cycles 1e9", "cycles must be"),
        ("study cstr --algorithm poled", "did you mean 'pooled'"),
        ("study cstr --algorithm pooled --anneal", "belong to evop"),
        ("study cstr --set start=0,0", "outside the box"),
        ("study cstr --set k1", "NAME=VALUE"),
        ("study cstr --set k1=fast", "k1 must hold real numbers"),
        ("study cstr --plot missing/a.png", "its folder is missing"),
        ("study cstr --plot a.doc", "unknown figure format"),
        ("study cstr --rare --checkpoint x", "doesn't go with --checkpoint"),
        ("study cstr --checkpoint user.py", "for a checkpoint"),
        ("study absent.py:problem", "there is no file absent.py"),
        ("study user.py:problem", "try user.py:mine"),
        ("study user.py:bad", "user.py: lower[0] = 1 must be below"),
        ("study broken.py:problem", "broken.py: SyntaxError"),
        ("sweep cstr --over radius=0.1:0.2", "FIRST:LAST:COUNT"),
        ("compare cstr --against evop --against-set k1=2", "evop has no setting 'k1'"),
    ],
)
def test_bad_input_gets_one_line(command, tmp_path, line, message):
    (tmp_path / "broken.py").write_text("def (")
    (tmp_path / "user.py").write_text(
        "import jaxevop as je\nmine = je.problems.cstr()\nbad = lambda: je.Problem(sum, 1, 0, 0, 0)"
    )
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert err.startswith("error: ")
    assert err.count("\n") == 1
    assert message in err


@pytest.mark.slow
def test_a_windows_code_page_and_a_closed_pipe_lose_nothing(tmp_path):
    code = "import jaxevop as je\nproblem = je.Problem(sum, [0], [1], [0.3], 0.01, name='CO₂ σ')"
    (tmp_path / "p.py").write_text(code, encoding="utf-8")
    options = {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "cwd": tmp_path}
    line = [sys.executable, "-m", "jaxevop", "study"]
    assert b"1/sqrt k" in b" ".join(subprocess.check_output([*line, "--help"], **options).split())
    line += ["p.py", "--campaigns", "64", "--cycles", "2"]
    assert b"on CO2 sigma: 64 campaigns" in subprocess.check_output(line, **options)
    with subprocess.Popen([*line, "--save", "r.json"], stdout=subprocess.PIPE, **options) as child:
        child.stdout.close()
    assert je.load(tmp_path / "r.json").campaigns == 64


@pytest.mark.slow
def test_the_suite_takes_one_s_own_algorithm_and_draws(command, tmp_path):
    (tmp_path / "a.py").write_text("import jaxevop as je\nbold = je.Evop(noise_margin=0)")
    line = "suite --problem cstr --problem gramacy --algorithm evop --algorithm a.py:bold"
    status, out, _ = command(f"{line} --campaigns 500 --json --plot s.png")
    found = json.loads(out)["results"]["gramacy"]["a.py:bold"]
    expected = plants.counts(je.study(je.problems.gramacy(), je.Evop(noise_margin=0), 500))
    assert (status, {name: found[name] for name in expected}) == (0, expected)
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    assert f"{found['mean_gap']['value'] / 0.71867:.3g}" in command(f"{line} --campaigns 500")[1]
    assert "has no Algorithm named 'x'; try a.py:bold" in command("suite --algorithm a.py:x")[2]
