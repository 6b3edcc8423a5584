"""`rbexp list`: the names that a configuration can use."""

import shutil
import textwrap
from pathlib import Path

from rbexp.cli.init import template
from rbexp.config.catalog import describe


def list_groups(root: Path) -> None:
    if not (root / "conf").is_dir():
        print("There is no study here; these come with `rbexp init`.\n")
        root = template()
    columns = shutil.get_terminal_size((100, 0)).columns
    for group, summaries in describe(root).items():
        print(f"{group}s (conf/{group}/)")
        width = max(map(len, summaries), default=0)
        for name, summary in summaries.items():
            short = textwrap.shorten(summary, max(columns - width - 4, 20), placeholder=" ...")
            print(f"  {name:{width}}  {short}".rstrip())
