"""Run the tutorial, whose code draws its own pictures into docs/pictures."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text(encoding="utf-8"), re.S | re.M)
    with contextlib.chdir(DOCS / "pictures"):
        exec("\n".join(blocks), {"__name__": "tutorial"})
