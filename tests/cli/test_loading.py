"""A command runs a user's files as they are now."""

import json
import os
import py_compile
import sys

import pytest

from jaxevop.cli import main

PLANT = """import jaxevop as je
import early_limit
def simulator(u):
    import late_limit
    return -u[0], [u[0] - min(%.1f, early_limit.LIMIT, late_limit.LIMIT)]
problem = je.Problem.from_python(simulator, [0], [1], [0.5], 0.01, [0.01])
"""


@pytest.mark.parametrize("edited", ["plant", "early_limit", "late_limit"])
def test_an_edit_of_the_same_size_in_the_same_second(tmp_path, capsys, monkeypatch, edited):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    texts = {"plant": PLANT, "early_limit": "LIMIT = %.1f", "late_limit": "LIMIT = %.1f"}

    def write(name, limit):
        (file := tmp_path / f"{name}.py").write_text(texts[name] % limit)
        os.utime(file, (1e9, 1e9))
        return file

    def violating():
        with pytest.raises(SystemExit):
            main(["study", f"{tmp_path}/plant.py", "--campaigns", "10", "--cycles", "2", "--json"])
        return json.loads(capsys.readouterr().out)["violating_campaigns"]

    for name in texts:
        py_compile.compile(write(name, 0.9))
    assert violating() == 0
    write(edited, 0.3)
    assert violating() == 10
