"""The same as `study.py verdicts`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["verdicts", *sys.argv[1:]]))
