"""Print pip constraints that hold each dependency at the lowest version that the package allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["plot"]]:
    print(requirement.replace(">=", "=="))
print("pyparsing<3.3")  # later ones warn of how the lowest Matplotlib calls them
