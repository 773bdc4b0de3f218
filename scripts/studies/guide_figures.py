"""The pictures of the guide pages, drawn by the pages' own examples."""

import contextlib
import re
import tempfile

from matplotlib import pyplot

from scripts.common import FIGURES, save

for page in ("guide", "gallery", "tracking"):
    text = (FIGURES.parent / f"{page}.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    names = re.findall(r"```\s+!\[.*\]\(figures/(\w+)\.png", text)  # right after a block of code
    for name, number in zip(names, pyplot.get_fignums(), strict=True):
        save(pyplot.figure(number), name)
    pyplot.close("all")
