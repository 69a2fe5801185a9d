"""Run the gallery's examples, all or those named, and keep the picture that each saves."""

import re
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

GALLERY = Path(__file__).resolve().parent

for name in sys.argv[1:] or sorted(page.stem for page in GALLERY.glob("*.md")):
    text = (GALLERY / f"{name}.md").read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
        shutil.copy(f"{name}.png", GALLERY.parent / "images" / "gallery")
