"""`rbexp init`: a copy of the workflow and its configuration that the user owns."""

import shlex
import shutil
from pathlib import Path

# pyproject.toml puts the same items into the wheel.
STUDY_ITEMS = ("Snakefile", "workflow", "conf", "profiles", "data/paper")
GITIGNORE = ".snakemake/\n__pycache__/\n/logs/\n/reports/\n/data/*\n!/data/paper/\n"


def template() -> Path:
    """Where the study's files are: inside an installed package, or around an editable one."""
    package = Path(__file__).parents[1]
    return package / "template" if (package / "template").is_dir() else package.parent


def init(directory: Path) -> None:
    if taken := [item for item in STUDY_ITEMS if (directory / item).exists()]:
        raise FileExistsError(f"{directory} already has {', '.join(taken)}; nothing was changed")
    for item in STUDY_ITEMS:
        source = template() / item
        for file in [source] if source.is_file() else source.rglob("[!.]*"):
            if file.is_file():
                # Contents only: the copy must be writable even if the installation is not.
                target = directory / file.relative_to(template())
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)
    if not (directory / ".gitignore").exists():
        (directory / ".gitignore").write_text(GITIGNORE)
    print(
        f"Made a study in {directory}. Edit its conf/, or try it as it is:\n"
        f"  cd {shlex.quote(str(directory))}\n"
        "  snakemake --cores 2 --config experiment=smoke"
    )
