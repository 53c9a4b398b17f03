"""The parameter blocks: their derivatives, and what a model keeps when it changes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from blends import COLUMNS, blend
from small_fits import PAIR, model_and_bins

from blendextract._numerics.base.inputs import Extent, Role, Settings, Source
from blendextract._numerics.base.knowledge import CUT_OFFSETS, ImageCut
from blendextract._numerics.base.polynomials import column_basis
from blendextract._numerics.fit.blocks import (
    BLOCKS,
    Block,
    Correction,
    Drift,
    EchoOffset,
    EchoShare,
    EchoWidth,
    ImageScale,
    Parameter,
    Position,
    SkyCurve,
    Width,
)
from blendextract._numerics.fit.layout import Layout
from blendextract._numerics.fit.model import Model
from blendextract._numerics.fit.optimiser import Stage, optimise
from blendextract._numerics.fit.priors import LearntPrior, Prior
from blendextract._numerics.fit.profiles import Profiles
from blendextract._numerics.fit.scene import Echo, Scene
from blendextract._numerics.profile.arguments import CENTRE

EVERY_KIND = (
    Source(78.0, extent=Extent(None, None)),
    Source(84.5, tied_to=0),
    Source(30.0, Role.TEMPLATE),
    Source(120.0, Role.TEMPLATE),
    Source(95.0, Role.NEIGHBOUR),
)


def model_of(sources=EVERY_KIND, **settings):
    return Model.at_means(Layout(Scene(sources, 2, 4.0, Settings(**settings))))


@pytest.mark.parametrize("block", [each for each in BLOCKS if not issubclass(each, SkyCurve)])
def test_each_blocks_derivative_matches_finite_differences(block):
    scene = replace(model_of().scene, gaps=(20,), columns=100)
    if block is ImageScale:
        cut = ImageCut(np.exp(-np.hypot(CUT_OFFSETS, 2) / 5), 2.0)
        scene = replace(scene, sources=(Source(78.0, extent=Extent(5, None, cut)), *EVERY_KIND[1:]))
    elif block in (EchoShare, EchoOffset, EchoWidth):
        scene = replace(scene, echoes=(Echo(0.02, 9.0, 1.0), Echo(0.01, 27.0, 1.5)))
    model = Model.at_means(Layout(scene))
    jitter = np.random.default_rng(0).normal(0, 0.3, model.free.shape) * model.priors.sigma
    model = replace(model, coefficients=model.coefficients + jitter)
    edges, layout = np.arange(10.5, 140), model.layout
    basis, flaws = column_basis(100)[[10]], 0.1 * np.sin(edges[None, 1:])
    rows = [row for (kind, _), row in layout.rows.items() if kind is block]
    assert rows
    for row in rows:
        step = 0.01 / max(abs(layout.factors[:, row]).max(), 1)
        ends = [
            model.with_coefficients((row, 0), model.coefficients[row, 0] + s) for s in (step, -step)
        ]
        for source in range(len(EVERY_KIND)):
            up, down = (Profiles(end, basis).shares(source, edges, flaws)[0] for end in ends)
            numeric = (up - down) / (2 * step)
            slopes = Profiles(model, basis).slopes(source, edges, flaws)[0].T
            analytic = slopes @ layout.derivatives[source, : slopes.shape[1], row]
            # The tables are linear within each cell, so slopes in position are good to 1 or 2%.
            np.testing.assert_allclose(analytic, numeric, atol=0.02 * abs(numeric).max() + 1e-12)


def test_the_skys_curvature_is_fitted_to_its_true_shape():
    truth = blend([80.3], [2e3], trace=0.0, template=None, sky=400, sky_lines=0)
    across = (np.arange(128)[:, None] - 80) / 40
    curved = 12 * across**2 + 4 * np.linspace(0, 1, COLUMNS) * across**3
    truth.image.data += curved
    model, (binned,) = model_and_bins(truth, (Source(80.0),))
    best = optimise(model, [binned], model.free, Stage(tolerance=0.1, iterations=20)).model
    true = np.array([np.median(each, 1) for each in np.split(curved, binned.bins.bounds[1:-1], 1)])
    # The level and the slope are free in each bin.
    left = (true[:, binned.bins.rows] - binned.curved(best)).mean(axis=0)
    left -= np.polyval(np.polyfit(binned.bins.rows, left, 1), binned.bins.rows)
    assert left.std() < 0.3 < 3 < binned.curved(best).std()


def test_a_blend_between_templates_takes_a_share_of_their_drift():
    model = model_of()
    far = model.scene.groups[3]
    moved = model.with_coefficients((model.layout.row(Drift, far), 1), 0.9)
    share = (81.25 - 30) / (120 - 30)
    np.testing.assert_allclose(
        moved.arguments[:, CENTRE, 1], 0.9 * np.array([share, share, 0, 1, share])
    )


def test_a_tied_source_moves_with_its_leader():
    model = model_of()
    moved = model.with_coefficients((model.layout.row(Position, 0), 0), 79.0)
    np.testing.assert_allclose(moved.positions, [79, 85.5, 30, 120, 95])
    np.testing.assert_allclose(model.positions, [78, 84.5, 30, 120, 95])


def test_a_model_cannot_be_changed_in_place():
    model = model_of()
    for array in model.coefficients, model.priors.mean, model.priors.sigma:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_a_learnt_prior_frees_nothing_that_was_held():
    model = model_of(profile_order=1)
    learnt = model.with_learnt_priors(
        {(Width, 0): LearntPrior(np.full(9, 1.5), np.full(9, 0.1), True)}
    )
    row = model.layout.row(Width)
    np.testing.assert_array_equal(learnt.free, model.free)
    np.testing.assert_array_equal(learnt.of(Width), [1.5, 1.5] + [0] * 7)
    np.testing.assert_array_equal(learnt.priors.most[row, :2], 0.1)


@pytest.mark.parametrize(
    ("correction", "count"), [("full", 128 + 18 + 9), ("symmetric", 16), ("none", 0)]
)
def test_the_corrections_freedom_follows_the_setting(correction, count):
    model = model_of(correction=correction, trust_template=True)
    assert np.count_nonzero(model.free & model.layout.select(Correction)) == count


def test_a_new_kind_of_parameter_is_one_class():
    class Stretch(Block):
        """The slit's scale changes along the dispersion, as `PlateScale` has it."""

        @classmethod
        def parameters(cls, scene):
            rows = np.array([source.row for source in scene.sources])
            yield Parameter(0, CENTRE, rows - rows[scene.reference], Prior((0, 0.01), 0.1))

    # The blend lies 50 rows from the template, and drifts by 0.5 rows from end to end.
    truth = blend([80.3], [2e4], trace=0.0, drift=0.25 * np.linspace(-1, 1, COLUMNS))
    model, binned = model_and_bins(truth, PAIR[::2], drift_order=0, correction="none")
    model = Model.at_means(Layout(model.scene, (*BLOCKS, Stretch)))
    best = optimise(model, binned, model.free, Stage(tolerance=0.1, iterations=20)).model
    assert best.of(Stretch)[1] == pytest.approx(0.25 / 50, rel=0.05)


@pytest.mark.parametrize("block", BLOCKS)
def test_the_manual_states_each_prior(block):
    page = (Path(__file__).parents[3] / "docs" / "priors.rst").read_text(encoding="utf-8")
    _, _, least, most = page.split(f"* - ``{block.__name__}``")[1].split("\n     - ")[1:5]
    assert least.split(";")[0] == ", ".join(f"{sigma:g}" for sigma in block.prior.least)
    typical = page.split(f"* - ``{block.__name__}``")[1].split("\n     -")[5].split("\n")[0]
    assert typical.strip() == ", ".join(f"{sigma:g}" for sigma in block.prior.typical)
    assert float(most.split()[0].rstrip(";")) == block.prior.most


def test_who_shares_a_blends_profile_and_its_gradient():
    neighbours = Source(91.0, Role.NEIGHBOUR), Source(105.0, Role.NEIGHBOUR)
    scene = model_of((Source(80.0), Source(85.0), Source(30.0, Role.TEMPLATE), *neighbours)).scene
    np.testing.assert_allclose(scene.close, [1, 1, 1, 1, 0])
    np.testing.assert_allclose(scene.gradient_factors[1], np.array([-2.5, 2.5, 0, 0, 0]) / 52.5)
