"""The same as `ris train`."""

import sys

from ris_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
