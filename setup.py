"""Supplies the description for a package index. All other settings are in pyproject.toml."""

import re
from pathlib import Path

from setuptools import setup

# An index cannot follow a link into the source tree. So pictures go, and links name their files.
text = Path(__file__).with_name("README.md").read_text(encoding="utf-8")
text = re.sub(r"!\[[^\]]*\]\((?!https?:)[^)]*\)\n*", "", text)
text = re.sub(r"\[([^\]]*)\]\((?!https?:)([^)#]*)[^)]*\)", r"\1 (`\2`)", text)
setup(long_description=text, long_description_content_type="text/markdown")
