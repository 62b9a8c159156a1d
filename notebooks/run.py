"""Run the notebooks and store their outputs: ``python notebooks/run.py [--quick] [FILE ...]``."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", type=Path)
parser.add_argument("--quick", action="store_true", help="at a reduced size, storing nothing")
arguments = parser.parse_args()
if arguments.quick:
    os.environ["NOTEBOOK_QUICK"] = "1"

for path in arguments.files or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False).execute(cwd=folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # leave out the progress bars
            cell.outputs = [x for x in cell.outputs if "\r" not in x.get("text", "")]
    if not arguments.quick:
        nbformat.write(notebook, path)
    print(f"{path.name}: ran in {time.perf_counter() - began:.0f} s", flush=True)
