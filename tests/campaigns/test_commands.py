"""The command line, its figure, and commands that are killed or run at once."""

import csv
import io
import re
import signal
import subprocess
import sys
import tomllib

import matplotlib.figure
import pytest

import jaxevop as je
from jaxevop.cli import main
from jaxevop.plots.campaign import campaign_history
from tests.campaigns.reactor import EXAMPLE, measure, started, tell


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["campaign", *map(str, arguments)])
        return ended.value.code, *capsys.readouterr()

    return run


def test_new_ask_tell_and_status(command, tmp_path):
    assert command("new", EXAMPLE, "DIR")[0] == 0
    assert command("ask", "DIR") == (
        0,
        "experiment,feed,temperature,profit,waste\n1,3.5,72,,\n",
        "",
    )
    for _ in range(7):
        asked = csv.DictReader(io.StringIO(command("ask", "DIR")[1]))
        rows = measure(
            {key: int(v) if key == "experiment" else float(v or 0) for key, v in row.items()}
            for row in asked
        )
        lines = [rows[0].keys(), *(row.values() for row in rows)]
        (tmp_path / "sheet.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
        code, told, _ = command("tell", "DIR", "sheet.csv")
        assert code == 0
    assert "cycle 6: moved to" in told
    code, shown, _ = command("status", "DIR", "--plot", "status.png")
    assert all(word in shown for word in ("reference", "predicted", "limit 0.08", "25 done"))
    assert (tmp_path / "status.png").read_bytes().startswith(b"\x89PNG")
    assert "cycle 1 " not in shown
    assert "cycle 1 " in command("status", "DIR", "--all")[1]
    assert "asked again as 30" in command("tell", "DIR", "--failed", 26)[1]


def test_an_import_is_taken_back(command, tmp_path):
    command("new", EXAMPLE, "DIR")
    (tmp_path / "runs.csv").write_text("feed,temperature,profit,waste\n3.4,72,180,0.046\n")
    assert "1 earlier run as import 1" in command("import", "DIR", "runs.csv")[1]
    assert command("undo-import", "DIR", 2)[0] == 2
    assert "took back import 1" in command("undo-import", "DIR")[1]
    assert je.Campaign("DIR").status().earlier_runs == []


def test_warnings_and_refusals_are_single_lines_on_standard_error(command, tmp_path):
    command("new", EXAMPLE, "DIR")
    (tmp_path / "sheet.csv").write_text("experiment,waste\n1,0.5\n")
    code, _, error = command("tell", "DIR", "sheet.csv")
    assert (code, error.count("\n")) == (0, 1)
    assert error.startswith("warning: unsafe start")
    assert command("ask", "DIR")[2] == error
    (tmp_path / "sheet.csv").write_text("experiment,waste\n1,0.05\n")
    code, _, error = command("tell", "DIR", "sheet.csv")
    assert (code, error.count("\n")) == (2, 1)
    assert error.startswith("error: sheet.csv: row 2, column 'waste'")
    assert "from 0.5 to 0.05" in command("tell", "DIR", "sheet.csv", "--correct")[1]
    assert "holds no campaign" in command("status", "elsewhere")[2]


def test_the_template_starts_a_campaign_that_holds_and_its_comments_are_settings_too(
    command, tmp_path
):
    assert command("template", "-o", "s.toml")[0] == command("new", "s.toml", "DIR")[0] == 0
    text = command("template")[1]
    assert text == (tmp_path / "s.toml").read_text("utf-8")
    assert tomllib.loads(text)["on_doubt"] == "hold"
    assert command("ask", "DIR")[1].startswith("experiment,temperature (°C),feed (kg/h),yield (%),")
    whole = re.sub(r"(?m)^# (?=\S.* = \{|\[)", "", text)
    (row,) = je.Campaign.new(tomllib.loads(whole), None).ask()
    assert (row["catalyst"], row["stirrer speed"]) == (0.2, 300)
    assert "exists" in command("template", "-o", "s.toml")[2]


def test_amend_import_and_export(command, tmp_path):
    started(tmp_path / "DIR", sheets=3)
    (tmp_path / "change.toml").write_text("[responses]\nwaste = { max = 0.07 }\n")
    assert "max of waste from 0.08 to 0.07" in command("amend", "DIR", "change.toml")[1]
    (tmp_path / "old.csv").write_text("feed,temperature,profit,waste,Notes\n4,75,190,0.055,May\n")
    assert "imported 1 earlier run" in command("import", "DIR", "old.csv")[1]
    rows = list(csv.DictReader(io.StringIO(command("export", "DIR")[1])))
    assert [row["notes"] for row in rows if row["outcome"] == "earlier run"] == ["May"]
    assert "0.08 to 0.07" in rows[-1]["decision"]


def with_a_typo(tmp_path):
    """Writes a sheet that completes a cycle, and returns the right value of its first profit."""
    rows = measure(started(tmp_path / "DIR", sheets=3).ask())
    lines = [f"{row['experiment']},{row['profit']},{row['waste']}" for row in rows]
    lines[0] = f"10,{rows[0]['profit'] / 10},{rows[0]['waste']}"
    (tmp_path / "sheet.csv").write_text("\n".join(["experiment,profit,waste", *lines]))
    return rows[0]["profit"]


def test_without_a_terminal_a_doubtful_value_is_warned_of_and_used(command, tmp_path):
    with_a_typo(tmp_path)
    code, told, error = command("tell", "DIR", "sheet.csv")
    assert (code, "cycle 3:" in told) == (0, True)
    assert error.startswith("warning: doubtful: experiment 10 has profit = 18.")
    command("tell", "DIR", "--confirm", 10)
    assert "doubtful" not in command("status", "DIR")[1]


@pytest.mark.parametrize(
    ("typed", "cycles", "share", "pending"),
    [("k\n", 3, 0.1, 4), ("c\nabc\nc\n{}\n", 3, 1, 4), ("r\n", 2, 0.1, 1), ("\n", 2, 0.1, 0)],
    ids=["keep", "correct", "repeat", "later"],
)
def test_at_a_terminal_it_asks_before_it_decides(
    typed, cycles, share, pending, command, tmp_path, monkeypatch
):
    right = with_a_typo(tmp_path)
    monkeypatch.setattr(sys, "stdin", io.StringIO(typed.format(right)))
    for stream in (sys.stdin, sys.stdout):
        monkeypatch.setattr(stream, "isatty", lambda: True, raising=False)
    code, told, _ = command("tell", "DIR", "sheet.csv")
    assert code == 0
    assert "cycle 3:" not in told.partition("Experiment 10 has profit")[0]
    status = je.Campaign(tmp_path / "DIR").status()
    assert (status.cycles, len(status.pending)) == (cycles, pending)
    assert status.experiments[9].measured["profit"] == pytest.approx(share * right)


@pytest.mark.parametrize("sheets", [0, 2])
def test_the_figure_marks_violations_by_shape_on_the_axes_given(sheets, tmp_path):
    campaign = started(tmp_path, sheets=sheets)
    tell(campaign, campaign.ask()[0] | {"waste": 0.1})
    axes = matplotlib.figure.Figure().subplots(2, 2)
    assert list(campaign_history(campaign, axes=axes)) == list(axes.flat)
    lines = {line.get_label(): line for line in axes[0, 1].lines}
    assert lines["violation"].get_xydata().tolist() == [[sheets, 0.1]]
    assert lines["violation"].get_marker() != lines["measured"].get_marker()
    with pytest.raises(ValueError, match="must hold 4"):
        campaign_history(campaign, axes=axes[0])


# Forks before JAX has started any thread, so that each child is a whole command without the import.
KILLED_AT_EVERY_STEP = """
import os, shutil, signal, sys
import filelock
from jaxevop.cli import main

def die_at(step):
    def count(frame, event, function):
        nonlocal step
        names = ("flock", "open", "write", "flush", "fsync", "replace", "close")
        if event == "c_return" and function.__name__ in names:
            if not isinstance(getattr(function, "__self__", None), str) and (step := step - 1) == 0:
                os.kill(os.getpid(), signal.SIGKILL)
    sys.setprofile(count)

for step in range(1, 200):
    shutil.copytree("start", f"killed/{step}")
    if os.fork() == 0:
        die_at(step)
        main(["campaign", "tell", f"killed/{step}", "sheet.csv"])
    if (code := os.waitstatus_to_exitcode(os.wait()[1])) != -signal.SIGKILL:
        sys.exit(code)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_kill_after_any_file_operation_leaves_all_of_a_sheet_or_none(tmp_path):
    started(tmp_path / "start")
    (tmp_path / "sheet.csv").write_text("experiment,profit,waste\n2,180,0.05\n3,181,0.05\n")
    subprocess.run(
        [sys.executable, "-c", KILLED_AT_EVERY_STEP], cwd=tmp_path, check=True, timeout=900
    )
    *killed, _ = sorted((tmp_path / "killed").iterdir(), key=lambda path: int(path.name))
    assert {tuple(je.Campaign(d).status().pending) for d in killed} == {(2, 3, 4, 5), (4, 5)}
    assert all(je.Campaign(d).tell(tmp_path / "sheet.csv").pending == [4, 5] for d in killed)


# Each writer dawdles between reading and writing, so without the lock one would undo the other.
SLOW_WRITER = """
import sys, time
from jaxevop.campaigns.history.store import Folder
from jaxevop.cli import main

save = Folder.save
Folder.save = lambda *arguments: (time.sleep(1), save(*arguments))
print(flush=True)
sys.stdin.read()
main(["campaign", "tell", ".", sys.argv[1]])
"""


@pytest.mark.slow
def test_two_commands_at_once_both_count(tmp_path):
    campaign = started(tmp_path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": tmp_path}
    writers = []
    for number in (2, 3):
        (tmp_path / f"{number}.csv").write_text(f"experiment,profit,waste\n{number},180,0.05\n")
        writers.append(
            subprocess.Popen([sys.executable, "-c", SLOW_WRITER, f"{number}.csv"], **pipes)
        )
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.close()
    for writer in writers:
        with writer:
            assert writer.wait(900) == 0
    assert campaign.status().pending == [4, 5]
