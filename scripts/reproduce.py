"""The same as `ris reproduce`."""

import sys

from ris_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
