"""What `read_frame` used and where it came from, kept in the frame's header."""

from dataclasses import dataclass, field

from astropy.io import fits
from astropy.nddata import CCDData

from .._warnings import Notice
from .headers import card_text

_KEYWORDS = {
    "image": "BXIMAGE",
    "unit": "BXUNIT",
    "dispersion": "BXDISP",
    "wavelengths": "BXWAVE",
    "bias": "BXBIAS",
    "unexposed": "BXUNLIT",
    "bled": "BXBLED",
    "gain": "BXGAIN",
    "read noise": "BXRDNOIS",
    "uncertainty": "BXUNCERT",
    "saturation": "BXSATUR",
}


@dataclass
class Notes:
    """One line for each value used, and the warnings to raise."""

    lines: dict[str, str] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)

    def warn(self, kind: str, text: str) -> None:
        self.notices.append(Notice(kind, text))

    def store(self, header: fits.Header) -> None:
        """Write the lines into a header, in place of those of an earlier reading."""
        for topic, keyword in _KEYWORDS.items():
            header.remove(keyword, ignore_missing=True, remove_all=True)
            if topic in self.lines:
                header.append((keyword, card_text(self.lines[topic])), end=True)


def reading_notes(ccd: CCDData) -> list[str]:
    """Return a line for each value that `read_frame` used, naming its origin."""
    return [f"{topic}: {ccd.meta[key]}" for topic, key in _KEYWORDS.items() if key in ccd.meta]
