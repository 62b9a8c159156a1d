"""The progress bar."""

import sys
import warnings
from typing import Any


def progress_bar(total: int, wanted: bool | None, unit: str = "campaigns") -> Any:
    """A ``tqdm`` bar on standard error. By default it shows only on a terminal or in a notebook."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets it warns, and draws a text bar
        from tqdm.auto import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False, disable=not wanted)
