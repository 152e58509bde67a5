"""Print the lowest versions that pyproject.toml allows, with those of users' extras, as requirements."""

import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "bench", "docs", "dev"}

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [each for name, each in project["optional-dependencies"].items() if name not in FOR_DEVELOPERS]
for requirement in (each for group in (project["dependencies"], *extras) for each in group):
    if requirement.startswith(project["name"]):
        continue
    if ">=" not in requirement:
        raise SystemExit(f"{requirement} has no floor in pyproject.toml")
    print(requirement.replace(">=", "=="))
