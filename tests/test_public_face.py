"""Every public name is there, and shows its options."""

import inspect
from dataclasses import fields
from typing import Any

import pytest

import blendextract
from blendextract._numerics.profile.cores import CORES
from blendextract._operations.images import ImageOptions
from blendextract._operations.options import FitOptions, ProfileName
from blendextract._reading.frame import MASK_TREATMENTS, MaskTreatment

NAMES = """BandMeasurement BlendExtract BlendResult BlendWarning ExtendedSource Flag ProfileExtract
SeriesResult Simulation SkyBackground SpectralExtraction TemplateTrace deblend deblend_series
deblend_slits find_sources read_frame simulate"""


def test_the_public_names():
    assert blendextract.__all__ == NAMES.split()
    assert dir(blendextract) == sorted([*NAMES.split(), "__version__"])
    assert [getattr(blendextract, name).__name__ for name in NAMES.split()] == NAMES.split()


@pytest.mark.parametrize("name", sorted(set(NAMES.split()) - {"BlendWarning", "Flag"}))
def test_no_option_is_hidden_or_untyped(name):
    for parameter in inspect.signature(getattr(blendextract, name)).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD
        assert parameter.annotation not in (Any, "Any", parameter.empty)


@pytest.mark.parametrize("name", ["deblend", "deblend_series"])
def test_the_functions_have_the_options_of_the_classes(name):
    parameters = inspect.signature(getattr(blendextract, name)).parameters
    for field in (*fields(FitOptions), *fields(ImageOptions)):
        parameter = parameters[field.name]
        # A series also takes a list of solutions.
        annotation = parameter.annotation.replace(" | Sequence[SpectralAxis]", "")
        assert (annotation, parameter.default) == (field.type, field.default)


def test_the_typed_choices_are_the_real_ones():
    assert set(ProfileName.__args__) == set(CORES)
    assert set(MaskTreatment.__args__) == set(MASK_TREATMENTS)
