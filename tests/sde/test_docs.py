"""What the docs show and claim about the library."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import rbexp
from rbexp.sde.integrators.base import Increment
from tests import zoo

ROOT = Path(__file__).parents[2]
MANIFOLDS = [
    *(pair[1] for pair in zoo.SIZES.values()),
    rbexp.MatrixGroup(zoo.solvable_basis()),
    rbexp.Hypersurface([1, 2], 4),
    zoo.torus(),
]


# The code on these pages needs a study around it.
ABOUT_STUDIES = {"config", "stores", "sweeps", "verdicts", "workflow", "tutorial"}
EXAMPLES = {
    page.stem: "\n".join(blocks)
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    and page.stem not in ABOUT_STUDIES
}


def run_examples(page):
    """The variables that a page's code leaves."""
    names, double = {"__name__": page}, jax.config.jax_enable_x64
    try:
        exec(compile(EXAMPLES[page], page, "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", double)
    return names


@pytest.mark.parametrize("page", [page for page in EXAMPLES if page != "inference"])
def test_the_examples_run(page):
    run_examples(page)


@pytest.mark.slow
def test_the_page_on_inference_recovers_a_molecules_three_rates():
    names = run_examples("inference")
    assert (abs(names["rates"] - names["truth"]) < 3.5 * names["errors"]).all()
    # Each rate is nearly the variance of 1000 normals.
    assert names["errors"] / names["rates"] == pytest.approx([(2 / 1000) ** 0.5] * 3, rel=0.2)


def takes_a_step(process, integrator):
    integrator.check(process)
    dw, x = jnp.zeros(process.noise_dim), jnp.asarray(process.manifold.origin)
    result = jax.eval_shape(lambda x: integrator.step(process, x, Increment(0.0, 0.1, dw, dw)), x)
    return result.shape == x.shape


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)
def test_the_table_of_retractions(manifold):
    text = (ROOT / "docs/library.md").read_text("utf-8")
    table = re.search(r"^\| `retraction` .*?\n\n", text, re.DOTALL | re.MULTILINE)[0]
    header, _, *rows = ([c.strip() for c in line.split("|")] for line in table.strip().splitlines())
    (column,) = (k for k, names in enumerate(header) if f"`{type(manifold).__name__}`" in names)
    process = rbexp.BrownianMotion(manifold)
    for row in rows:
        integrator = rbexp.Retractive(row[1].strip("`"))
        if row[column] == "yes":
            assert takes_a_step(process, integrator)
        else:
            with pytest.raises(ValueError, match=row[column].split()[-1]):
                takes_a_step(process, integrator)
