"""Draw the pictures of the README and the tutorial: `make pictures`.

It runs the three shipped studies and the tutorial's files in a new study of its own.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from rbexp.cli.init import init
from rbexp.report import drawing

DOCS = Path(__file__).parent
EXPERIMENTS = ("molecule", "robot", "macrospin", "shapes")
BONDS = {"long_axis": "long axis", "diagonal": "diagonal", "short_axis": "short axis"}


def run(study: Path) -> None:
    init(study)
    tutorial = (DOCS / "tutorial.md").read_text("utf-8")
    for name, text in re.findall(r"```yaml\n# (\S+)\n(.*?)```", tutorial, re.DOTALL):
        (study / name).write_text(text, "utf-8")
    options = ["--cores", "all", "--config", f"experiment={','.join(EXPERIMENTS)}"]
    subprocess.run([sys.executable, "-m", "snakemake", *options], cwd=study, check=True)


def curves(axes: Axes, study: Path, experiment: str, column: str, labels: dict) -> None:
    """The simulated points and the exact lines, for each of the `labels` of a column."""
    table = pd.read_csv(study / "reports" / experiment / "curves.csv")
    for colour, (value, label) in zip(drawing.COLOURS, labels.items(), strict=False):
        rows = table[table[column] == value]
        axes.plot(1e9 * rows["time"], rows["reference"], color=colour, linewidth=1)
        axes.plot(1e9 * rows["time"], rows["estimate"], ".", color=colour, label=label)
    axes.set_xlabel("time (ns)")


def cloud(axes: Axes, study: Path) -> None:
    cell = pd.read_csv(study / "reports/robot/cells.csv")["cell"].iat[0]
    poses = xr.open_zarr(study / "data/cells" / cell / "cell.zarr", consolidated=False)["x_final"]
    heading, position = poses.to_numpy()[:1500, :2, ::2].T
    axes.quiver(*position, *heading, color=drawing.COLOURS[0], alpha=0.4, scale=45, width=0.003)
    axes.plot(0, 0, ">", color="black")
    axes.annotate("start", (0, 0), xytext=(-4, 7), textcoords="offset points")
    axes.set(xlabel="x (m)", ylabel="y (m)", title="A robot's final poses, on SE(2)")
    axes.set_aspect("equal", "datalim")


def draw(study: Path, file: Path) -> None:
    with drawing.style():
        figure = Figure(figsize=(10, 3.1), layout="constrained")
        molecule, robot, magnet = figure.subplots(1, 3)
        curves(molecule, study, "molecule", "cost", BONDS)
        molecule.set(ylabel="P₂ of a bond", title="A tumbling molecule, on SO(3)")
        molecule.legend(title="dots simulated, lines exact")
        cloud(robot, study)
        curves(magnet, study, "macrospin", "barrier", {k: f"{k} kT" for k in (4, 3, 2, 1)})
        magnet.set(ylabel="magnetisation", title="A magnet's relaxation, on the sphere")
        magnet.legend(title="barrier", ncols=2)
        figure.savefig(file, dpi=150, facecolor="white")
    # A palette makes the file a third as large.
    Image.open(file).convert("RGB").quantize(128).save(file, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run(study := Path(folder))
        draw(study, DOCS / "studies.png")
        figure = (study / "reports/shapes/figures/estimates_by_patch.svg").read_text("utf-8")
        # The first shape is the background, which must be white for a reader in dark mode.
        (DOCS / "tutorial.svg").write_text(figure.replace("fill: none", "fill: white", 1), "utf-8")
