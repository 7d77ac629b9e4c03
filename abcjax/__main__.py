"""``python -m abcjax``."""

import sys

from abcjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
