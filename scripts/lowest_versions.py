"""Install the committed gpmotion with the lowest version of each dependency that it allows, and use it.

Usage: python scripts/lowest_versions.py FOLDER

Run it with Python 3.11, the oldest allowed. It makes a fresh environment in FOLDER and installs from this
repository's git URL, as a user would. It then checks what the wheel held, runs the demo, and takes the
demo's result through the commands that use the remaining libraries.
"""

import argparse
import subprocess
import tomllib
import venv
from pathlib import Path

_REPOSITORY = Path(__file__).resolve().parents[1]
_CHECK_WHEEL = """
from importlib.metadata import files
paths = [path for path in files("gpmotion") if path.parts[0] != ".."]  # that is the command itself
tops = {path.parts[0] for path in paths if not path.parts[0].endswith(".dist-info")}
assert tops == {"gpmotion"}, tops
assert {"gpmotion/cli/app.py", "gpmotion/configs/default.toml"} <= {path.as_posix() for path in paths}
"""
_DRAW = """
import SimpleITK as sitk
image = sitk.ReadImage("reference.mha")
middle = image.TransformIndexToPhysicalPoint([size // 2 for size in image.GetSize()])
grid = image.GetOrigin(), image.GetSpacing(), image.GetDirection()
plan = sitk.GaussianSource(sitk.sitkFloat32, image.GetSize(), [20] * 3, middle, 10, *grid)
sitk.WriteImage(plan, "planned.nrrd")
sitk.WriteImage(plan > 8, "target.nii.gz")
"""
_FILES = "demo/model.h5 demo/normal/gated.h5"


def lowest_requirements() -> list[str]:
    """Each ``name>=version`` of the project as ``name==version``."""
    project = tomllib.loads((_REPOSITORY / "pyproject.toml").read_text("utf-8"))["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    venv.create(folder / "venv", clear=True, with_pip=True)

    def python(*arguments: str) -> None:
        subprocess.run([folder / "venv/bin/python", *arguments], cwd=folder, check=True)

    def gpmotion(line: str) -> None:
        print("gpmotion", line, flush=True)
        subprocess.run([folder / "venv/bin/gpmotion", *line.split()], cwd=folder, check=True)

    head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=_REPOSITORY, text=True).strip()
    python("-m", "pip", "install", "--quiet", f"git+{_REPOSITORY.as_uri()}@{head}", *lowest_requirements())
    python("-c", _CHECK_WHEEL)
    gpmotion("--help")
    gpmotion("demo -o demo")
    gpmotion("export demo/model.h5 --what reference -o reference.mha")
    python("-c", _DRAW)
    gpmotion(f"track {_FILES} --mask target.nii.gz -o tracks.csv")
    gpmotion(f"dose {_FILES} --dose planned.nrrd -o delivered.dcm")
    gpmotion(f"dose {_FILES} --dose delivered.dcm --mask target.nii.gz -o again.mha --report dose.html")
    print("All is well with", ", ".join(lowest_requirements()))


if __name__ == "__main__":
    main()
