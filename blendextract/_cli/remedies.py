"""Messages in the command line's words: flags in place of Python's names."""

import re
from argparse import Namespace

_WORDS = {
    r"\w+=(?:True)?\s+\((--[\w-]+)\)": None,  # it names both, and the flag stays
    r"fit_positions=False": "--fix-positions",
    r"sky='none'": "--sky none",
    r"separations=": "--separation",
    r"read_frame\s+a\s+lower\s+saturation=": "a lower --saturation",
    # The only result that the command line reads is the file of --profile.
    r"open\s+frames\s+with\s+read_frame": (
        "run blendextract extract on it first, and give --profile the result file"
    ),
    r"open\s+it\s+with\s+SeriesResult\.read": (
        "--profile needs the result of one frame, so run blendextract extract on one exposure"
    ),
    r"times=": "EXPTIME in the headers",
    r"spectral_axis_row=?": "--spectral-axis-row",
    r"spectral_axis=?": "--wavelengths",
    r"disp_axis=?": "--disp-axis",
    r"read_noise=?": "--read-noise",
    r"result\.plot\(\)": "the picture from --plot",
    r"an\s+ExtendedSource": "ROW:sersic",
    r"with_ratio": "--ratio",
    r"galaxy's\s+shape=": "galaxy's shape (in Python only)",
    r"find_sources": "blendextract find",
    r"deblend_slits": "blendextract extract, with one file and no positions,",
} | {
    f"{name}=": f"--{name}"
    for name in ("sources", "template", "hdu", "gain", "saturation", "profile")
}


def in_flags(text: str, options: Namespace) -> str:
    """A message with flags for its remedies. File names among the `options` stay as they are."""
    given = [v for each in vars(options).values() for v in (each if type(each) is list else [each])]
    names = [
        re.escape(name) for name in given if isinstance(name, str) and re.search(r"[./]", name)
    ]

    def replaced(match: re.Match[str]) -> str:
        for pattern, flag in _WORDS.items():
            if found := re.fullmatch(pattern, match[0]):
                return flag or found[1]
        return match[0]

    return re.sub(
        "|".join([*names, *(rf"(?<![\w/])(?:{word})" for word in _WORDS)]), replaced, text
    )
