"""Draw the manual's pictures by running the tutorial: `python -m bench.picture`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    page = (DOCS / "index.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"(?ms)^```python\n(.*?)^```", page)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS)
