"""Print the supported Python that is farthest from this one, in pyenv or on the path."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

OLDEST, NEWEST = 11, 14  # minor versions


def minor_version(python: str | Path) -> int:
    code = "import ensurepip, sys; print(sys.version_info.minor)"
    asked = subprocess.run([python, "-c", code], capture_output=True, text=True, check=False)
    return int(asked.stdout) if asked.returncode == 0 else 0


pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
on_path = (shutil.which(f"python3.{minor}") for minor in range(OLDEST, NEWEST + 1))
pythons = [*pyenv.glob("versions/3.*/bin/python"), *filter(None, on_path)]
others = {minor_version(python): python for python in pythons}
minors = others.keys() & (set(range(OLDEST, NEWEST + 1)) - {sys.version_info.minor})
if minors:
    print(others[max(minors, key=lambda minor: abs(minor - sys.version_info.minor))])
