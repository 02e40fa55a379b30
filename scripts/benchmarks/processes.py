"""Commands that are run in a process of their own, and their peak memory."""

import subprocess
import sys
from typing import Any

RIS = [sys.executable, "-m", "ris_lightning"]
# A child inherits its parent's peak memory, so a small process starts the one that is measured.
PEAK_MEMORY = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
)


def run(*command: Any, **options: Any) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done


def peak_memory(*command: Any, **options: Any) -> tuple[float, str]:
    """In MB, with what the command printed. If it has workers, this is of the largest process."""
    done = run(sys.executable, "-c", PEAK_MEMORY, *command, **options)
    per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return int(done.stderr.split()[-1]) / per_megabyte, done.stdout
