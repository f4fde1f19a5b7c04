"""Print a pip constraint for the lowest version of each dependency that the project declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    without_extras = re.sub(r"\[.*\]", "", requirement)
    print(without_extras.replace(">=", "=="))
