"""The file that holds a saved result or a checkpoint: versioned JSON with a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from jaxevop.core.files import replace_file

FORMAT = "jaxevop-result"
VERSION = 1
CHECKPOINT_FILE = "result.json"


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Replace the file in one step, so that a kill or a full disk leaves the old one whole."""
    document = {"format": FORMAT, "version": VERSION, "sha256": checksum(content)}
    replace_file(Path(path), json.dumps(document | {"content": content}).encode() + b"\n")


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of a file that ``write`` made."""
    remedy = "it was left as it is: restore it from a copy, or move it away to start anew"
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path} is damaged or isn't a jaxevop result ({error}); {remedy}"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} isn't a jaxevop result; give a file made by save or a checkpoint")
    if document.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {document.get('version')}, and this jaxevop reads version "
            f"{VERSION}; upgrade jaxevop"
        )
    if document.get("sha256") != checksum(document.get("content")):
        raise ValueError(f"{path} is damaged (its checksum doesn't match); {remedy}")
    return document["content"]


def checksum(content: Any) -> str:
    """A digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
