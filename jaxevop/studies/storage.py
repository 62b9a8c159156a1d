"""The file that holds a saved result or a checkpoint.

Version 2 added the cost of an experiment, the user's statistics and the rows of campaigns. A file
of version 1 is read as one that has none of them. Version 3 added the path that ran, unsafe
recommendations, the budget, and the experiments and their costs by cycle.
"""

from jaxevop.core.documents import Format

CHECKPOINT_FILE = "result.json"

_FORMAT = Format("result", 3, "a result's save or a checkpoint")
read, write = _FORMAT.read, _FORMAT.write
