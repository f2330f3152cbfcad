"""Ctrl-C while the command line starts."""

import subprocess
import sys

import pytest

from tests.support import ROOT

SCRIPT = """
import ctypes, signal, sys, time

def plain():
    signal.raise_signal(signal.SIGINT)

def disguised():
    try:
        plain()
    except KeyboardInterrupt:
        raise ImportError("a library failed to initialise") from None

def swallowed():
    ctypes.CFUNCTYPE(None)(plain)()
    while True:
        time.sleep(0.01)

class Pressing:
    def find_spec(name, *_):
        if name == sys.argv[1]:
            globals()[sys.argv[2]]()

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Pressing)
from staqr.cli import main
sys.exit(main(["fit", "README.md", "y ~ x"]))
"""


@pytest.mark.parametrize(
    ("importing", "how"), [("click", "plain"), ("numpy", "disguised"), ("numpy", "swallowed")]
)
def test_it_ends_with_one_line(importing, how):
    command = [sys.executable, "-c", SCRIPT, importing, how]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr.strip()) == (130, "staqr: error: interrupted")
