"""The code and commands in the README and the docs run, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from jaxevop.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")


def fences(page):
    """Each fenced block's language and text, and the output that the page shows after it."""
    pattern = r"^```(\w*)\n(.*?)^```\n(?:\nIt prints:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)


def commands(text):
    return [line for line in text.splitlines() if line.startswith("jaxevop ")]


def runnable(page):
    return any(kind == "python" or (kind == "sh" and commands(x)) for kind, x, _ in fences(page))


def assert_alike(printed, shown):
    """The same words, and the same numbers but for the odd campaign that rounding tips."""
    printed, shown = (re.sub(r"\(first: .*\)", "", x) for x in (printed, shown))
    assert NUMBER.sub("0", printed).split() == NUMBER.sub("0", shown).split()
    found, wanted = (
        [float(x.replace(",", "")) for x in NUMBER.findall(t)] for t in (printed, shown)
    )
    assert found == pytest.approx(wanted, rel=0.05)


def run_command(line, capsys):
    line, _, target = line.partition("#")[0].partition(" > ")
    capsys.readouterr()
    with pytest.raises(SystemExit) as ended:
        main(shlex.split(line)[1:])
    output = capsys.readouterr()
    assert ended.value.code == 0, (line, output.err)
    if target:
        Path(target.strip()).write_text(output.out, encoding="utf-8")
    if sheet := re.match(r"jaxevop campaign ask .* -o (\S+)", line):  # the operator's part
        asked = Path(sheet[1]).read_text(encoding="utf-8")
        Path(sheet[1]).write_text(re.sub(r",(?=,|$)", ",86", asked, flags=re.M), encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page != PAGES[0]))
        for page in filter(runnable, PAGES)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, text, shown in fences(page):
        if language == "python":
            capsys.readouterr()
            exec(compile(text, page.name, "exec"), namespace)
            if shown:
                assert_alike(capsys.readouterr().out, shown)
        for line in commands(text) if language == "sh" else []:
            run_command(line, capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files_and_no_example_escapes(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert {language for language, *_ in fences(page)} <= {"python", "sh", "text", "toml", "csv"}
