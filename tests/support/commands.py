"""Running `safedmd` as a user does."""

import subprocess
import sys

SAFEDMD = [sys.executable, "-P", "-m", "safedmd.cli"]


def safedmd(*words, timeout=120, **options):
    """Run a command in a process of its own. No command may ever end in a traceback."""
    done = subprocess.run(
        [*SAFEDMD, *map(str, words)], capture_output=True, text=True, timeout=timeout, check=False, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done
