"""Runs the code of docs/tutorial.md, and keeps the pictures that it draws."""

import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from pages import IMAGES

if __name__ == "__main__":
    page = (IMAGES.parent / "tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, IMAGES)
