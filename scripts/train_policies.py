"""The same as `ris policies`."""

import sys

from ris_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["policies", *sys.argv[1:]]))
