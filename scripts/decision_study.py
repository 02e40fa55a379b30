"""The same as `study.py decisions`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["decisions", *sys.argv[1:]]))
