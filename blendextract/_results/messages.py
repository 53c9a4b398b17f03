"""Put each of the fit's findings into words, with its cause and its remedy."""

from dataclasses import astuple
from typing import assert_never

from .._numerics.base.inputs import Role
from .._numerics.report import findings
from .._numerics.report.findings import Finding
from .._warnings import Notice

_ROLES = {Role.LISTED: "source", Role.TEMPLATE: "template"}


def notice_of(finding: Finding) -> Notice:
    """Return a finding's message. Findings that differ only in their figures share a kind."""
    cases = [v if v is None or isinstance(v, bool | Role) else ... for v in astuple(finding)]
    return Notice(f"{type(finding).__name__} {cases}", _text(finding))


def _text(finding: Finding) -> str:
    match finding:
        case findings.NotConverged():
            return (
                "The fit of the profile and positions did not converge. Check that each position "
                "is within a pixel of a source, or fix them with fit_positions=False."
            )
        case findings.WidthAtLimit(fwhm, first):
            return (
                f"The profile grew from a FWHM of {first:.1f} pixels to {fwhm:.1f}, and was "
                "stopped there: it is fitting the sky or a galaxy, so the fluxes are not to be "
                "trusted. Give a template star, list the source as an ExtendedSource, or subtract "
                "the sky first and give sky='none'."
            )
        case findings.WidthCollapsed(fwhm):
            return (
                f"The profile shrank to a FWHM of {fwhm:.1f} pixels: it is fitting a bright row or "
                "a stripe, so the fluxes are not to be trusted. Check the positions, mask that "
                "row, or give a template star."
            )
        case findings.ShortSlit(fwhm, rows):
            return (
                f"The source came out {fwhm:.1f} pixels wide on a slit of {rows:.0f}, so it can "
                "hardly be told from the sky and its unevenness. Keep more rows, or subtract the "
                "sky first and give sky='none'. For a source of lines alone, leave out sources=."
            )
        case findings.WrongNoise(scatter, understated):
            return (
                f"The scatter in the sky is {scatter:.2f} times the stated noise, so the frame's "
                f"errors are too {'small' if understated else 'large'}, and were scaled to match. "
                "Check the uncertainty, or the gain, read noise and bias level."
            )
        case findings.NoNoise():
            return (
                "The scatter in the sky is under a tenth of the stated noise, which was used as it "
                "is. Unless the frame is a model, the errors are too large: check the uncertainty "
                "and its unit."
            )
        case findings.PhantomHasFlux(row, share, sigmas, source):
            return (
                f"A phantom source at {row:.1f}, where there should be none, got {share:+.1%} of "
                f"the star beside it, which is {sigmas:.0f} times its error. The errors of the "
                f"source at {source:.1f} were widened by as much. List any real source there, or "
                "try another template."
            )
        case findings.SeparationDisagrees((one, other), given, measured, error):
            return (
                f"The sources at {one:.1f} and {other:.1f} were given as {given:.2f} pixels apart, "
                f"but the frame says {measured:.2f} +/- {error:.2f}. Check the plate scale and the "
                "slit's angle, or give the separation a wider error."
            )
        case findings.PoorFit(chi2, misfit):
            faults = [] if chi2 is None else [f"reduced chi-squared is {chi2:.1f}"]
            faults += [] if misfit is None else [f"{misfit:.0%} of the light is misplaced"]
            return (
                f"The model is a poor fit: {' and '.join(faults)}. Look at result.plot() for a "
                "missing or extended source, a double template, saturation or flat-field errors."
            )
        case findings.TemplateMoved(seen, fitted):
            return (
                f"The template seen at {seen:.1f} was fitted at {fitted:.1f}, so it may be no "
                "single star. Choose another."
            )
        case findings.TooFaintToLocate(row, found=True):
            return (
                f"The source at {row:.1f} is too faint to locate in the fit, so it was extracted "
                "where the search saw it. Look at result.plot() to check that it is real."
            )
        case findings.SourceMoved(row, fitted, found=True):
            return (
                f"The search saw a source at {row:.1f}, but the fit moved it to {fitted:.1f}. Look "
                "at result.plot(), and give the positions with sources=."
            )
        case findings.SourcesMerged((one, other), (first, second), found=True):
            return (
                f"The search saw sources at {one:.1f} and {other:.1f}, but they came out at "
                f"{first:.1f} and {second:.1f}, and cannot be told apart. Give the positions with "
                "sources=."
            )
        case findings.TooFaintToLocate(given):
            return (
                f"The source at {given:.1f} is too faint to locate, so it was extracted at that "
                "position. Check the position, or accept it with fit_positions=False."
            )
        case findings.SourceMoved(given, fitted):
            return (
                f"The source given at {given:.1f} was found at {fitted:.1f}. Check that it is the "
                "one you meant, or fix its position with fit_positions=False."
            )
        case findings.SourcesMerged((one, other), (first, second)):
            return (
                f"The sources given at {one:.1f} and {other:.1f} came out at {first:.1f} and "
                f"{second:.1f}, and cannot be told apart. List only one, or fix their positions "
                "with fit_positions=False."
            )
        case findings.CloseNeighbour(row, primary, role):
            return (
                f"There is an unlisted source at {row:.1f}, close to the {_ROLES[role]} at "
                f"{primary:.1f}. It was fitted as a neighbour. Add it to the sources to get its "
                "spectrum."
            )
        case findings.NegativeTraceOnSource(origin, row):
            return (
                f"The negative trace of the source at {origin:.1f} falls on the source at "
                f"{row:.1f}, and lowers its flux. Extract each exposure before subtracting them."
            )
        case findings.MaybeDouble(primary, role):
            return (
                f"The {_ROLES[role]} at {primary:.1f} may be a close double, or its profile is "
                "unlike that of the other stars. Look at the cuts in result.plot(), and try "
                "another template."
            )
        case findings.UnfittedCompanion(row, share, primary, role):
            return (
                f"The {_ROLES[role]} at {primary:.1f} has a shoulder near {row:.1f} with "
                f"{share:.0%} of its flux. The data cannot tell a companion of the same colour "
                "from the shape of the profile, and took it for the shape. Give an isolated "
                "template star, or a model or a standard star with profile=."
            )
        case findings.TwoHorns((low, high)):
            return (
                f"The source has two like peaks, at {low:.1f} and {high:.1f}, and was taken for "
                "one star out of focus. If it is a pair of one colour, give both positions with "
                "sources=."
            )
        case findings.NearTie(row, change):
            return (
                "Another list of stars and galaxies fits almost as well, and changes the flux of "
                f"the source at {row:.1f} by {change:+.0%}. List all that an image shows there "
                "with sources=, and give an isolated template star or profile=."
            )
        case findings.TooManyNeighbours(rows):
            return (
                "There are too many neighbours to fit, and those at "
                f"{', '.join(f'{row:.1f}' for row in rows)} were left out. Their light may bias "
                "the spectra. Add them to the sources, or crop the image."
            )
        case findings.SearchUnfinished(rows):
            return (
                "The search reached its limit of moves beside the sources at "
                f"{', '.join(f'{row:.1f}' for row in rows)}, and more light is still unexplained "
                "there. Look at result.plot(), and give the position of every source."
            )
        case findings.AmbiguousSource(row, error):
            return (
                f"The data cannot tell the source at {row:.1f} from the shape of its neighbour's "
                f"profile: its continuum is uncertain by {error:.0%}. Give a bright, isolated "
                "template star, or a model or a standard star with profile=. From an image, give "
                "separations=, a flux ratio (with_ratio) or a host galaxy's shape=."
            )
        case findings.GalaxyHasLines(row, share):
            return (
                f"The galaxy at {row:.1f} has {share:.0%} of the emission lines of the point "
                "sources on it. Unless those lines are its own, it holds as much of their "
                "continuum too, and its error allows for that. Give the galaxy's shape= from an "
                "image, and a template star or profile=."
            )
        case findings.NegativeCompanion(row, share):
            return (
                f"The source at {row:.1f} came out at {share:.1%} of its neighbour, which no star "
                "can: the profile has taken its place, and the errors are too small. Check its "
                "position, or give a template star, profile= or separations=."
            )
        case findings.TooManyRejected(columns):
            return (
                f"Pixels in a source's core were rejected in {columns} columns, too many for "
                "cosmic rays. Look at result.plot() for a bad row or saturation, and mask it."
            )
        case findings.Saturated(level):
            return (
                f"The frame is saturated at about {level:.5g}. Those pixels were left out, and "
                "in the columns with Flag.SATURATED a star's flux rests on its wings. If the "
                "detector is not linear below that level, give read_frame a lower saturation=."
            )
        case findings.TiltMixesLines(columns):
            return (
                f"In {columns} columns, marked with Flag.TILTED_LINE, a line is too sharp to be "
                "followed along the slit's tilt, and mixes between the sources. Sum over such a "
                "line, where the error cancels."
            )
        case findings.WhollyMasked(row):
            return (
                f"The source at {row:.1f} falls on no usable pixels, so its whole spectrum is "
                "masked. Check its position and the image's mask."
            )
        case _:
            assert_never(finding)
