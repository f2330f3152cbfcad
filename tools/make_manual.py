"""Remake the manual's pictures and printed output by running the code that shows them.

A ``text`` block right below a ``python`` block holds what that prints.
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE_AND_OUTPUT = re.compile(r"(```python\n(.*?)```)(\n\n```text\n.*?```)?", re.DOTALL)


def with_fresh_output(namespace, match):
    """Run a block, and return it with its output if it showed any."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(match[2], namespace)
    output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
    return f"{match[1]}\n\n```text\n{output}\n```" if match[3] else match[1]


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    sys.argv = ["house_prices.py", folder]
    runpy.run_path(str(ROOT / "examples/house_prices.py"))
    for page in PAGES:
        text = page.read_text("utf-8")
        if "savefig" in text or any(match[3] for match in CODE_AND_OUTPUT.finditer(text)):
            page.write_text(CODE_AND_OUTPUT.sub(partial(with_fresh_output, {}), text), "utf-8")
    shown = " ".join(page.read_text("utf-8") for page in PAGES)
    for picture in Path(folder).glob("*.png"):
        if f"images/{picture.name}" in shown:
            shutil.copy(picture, ROOT / "docs/images")
