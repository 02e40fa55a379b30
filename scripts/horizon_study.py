"""The same as `study.py horizons`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["horizons", *sys.argv[1:]]))
