"""``python -m staqr``."""

import sys

from staqr.cli import main

if __name__ == "__main__":
    sys.exit(main())
