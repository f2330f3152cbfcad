"""Remake the manual's pictures by running the tutorials and the example that draw them."""

import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for page in sorted(ROOT.glob("docs/tutorials/*.md")):
        if "savefig" in (text := page.read_text()):
            exec("\n".join(re.findall("```python\n(.*?)```", text, re.DOTALL)), {})
    sys.argv = ["house_prices.py", folder]
    runpy.run_path(str(ROOT / "examples/house_prices.py"))
    shown = " ".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    for picture in Path(folder).glob("*.png"):
        if f"images/{picture.name}" in shown:
            shutil.copy(picture, ROOT / "docs/images")
