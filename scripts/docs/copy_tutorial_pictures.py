"""Renew the tutorial's pictures from the two reports that following it writes.

Usage: python scripts/docs/copy_tutorial_pictures.py FOLDER
"""

import argparse
import base64
import io
import re
from pathlib import Path

from PIL import Image

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
PICTURES = {"motion": ("report.html", 0), "shift": ("report.html", 1), "dose": ("dose.html", 0)}
WIDTH = 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="where the tutorial's commands were run")
    folder = parser.parse_args().folder
    for name, (report, index) in PICTURES.items():
        encoded = re.findall(r'data:image/\w+;base64,([^"]+)', (folder / report).read_text("utf-8"))[index]
        image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
        image.thumbnail((WIDTH, 10 * WIDTH), Image.Resampling.LANCZOS)
        image.save(IMAGES / f"tutorial-{name}.png", optimize=True)


if __name__ == "__main__":
    main()
