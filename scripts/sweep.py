"""The same as `ris sweep`."""

import sys

from ris_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
