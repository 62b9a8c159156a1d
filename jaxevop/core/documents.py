"""A stored file: JSON with the name of its format, a version and a checksum."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

from jaxevop.core.files import replace_file


@dataclasses.dataclass(frozen=True)
class Format:
    """Writes its newest version, and reads every version up to that.

    Attributes:
        name: What the file calls itself, after ``jaxevop-``.
        version: The newest.
        source: What makes such files, for messages.
    """

    name: str
    version: int
    source: str

    def write(self, path: str | os.PathLike[str], content: dict[str, Any]) -> None:
        """Replace the file in one step, so that a kill or a full disk leaves the old one whole."""
        head = {"format": f"jaxevop-{self.name}", "version": self.version}
        document = head | {"sha256": checksum(content), "content": content}
        replace_file(Path(path), [json.dumps(document).encode(), b"\n"])

    def read(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """The content of a file that ``write`` made."""
        remedy = "it was left as it is: restore it from a copy, or move it away to start anew"
        try:
            document = json.loads(Path(path).read_bytes())
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{path} is damaged or isn't a jaxevop {self.name} ({error}); {remedy}"
            ) from None
        found = str(document.get("format")) if isinstance(document, dict) else ""
        if found != f"jaxevop-{self.name}":
            other = f" but a {found.replace('-', ' ')}" if found.startswith("jaxevop-") else ""
            raise ValueError(
                f"{path} isn't a jaxevop {self.name}{other}; give a file made by {self.source}"
            )
        if document.get("version") not in range(1, self.version + 1):
            raise ValueError(
                f"{path} has format version {document.get('version')}, and this jaxevop reads up "
                f"to version {self.version}; upgrade jaxevop"
            )
        if document.get("sha256") != checksum(document.get("content")):
            raise ValueError(f"{path} is damaged (its checksum doesn't match); {remedy}")
        return document["content"]


def checksum(content: Any) -> str:
    """A digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
