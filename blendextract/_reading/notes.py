"""What `read_frame` used and where it came from, kept in the frame's header."""

from dataclasses import dataclass, field

from astropy.io import fits
from astropy.nddata import CCDData

_KEYWORDS = {
    "image": "BXIMAGE",
    "unit": "BXUNIT",
    "dispersion": "BXDISP",
    "bias": "BXBIAS",
    "gain": "BXGAIN",
    "read noise": "BXRDNOIS",
    "uncertainty": "BXUNCERT",
    "saturation": "BXSATUR",
}


@dataclass
class Notes:
    """One line for each value used, and the doubts to warn of."""

    lines: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def store(self, header: fits.Header) -> None:
        """Write the lines into a header, in place of those of an earlier reading."""
        for topic, keyword in _KEYWORDS.items():
            header.remove(keyword, ignore_missing=True, remove_all=True)
            if topic in self.lines:
                text = (c if " " <= c <= "~" else ascii(c)[1:-1] for c in self.lines[topic])
                header.append((keyword, "".join(text)), end=True)


def reading_notes(ccd: CCDData) -> list[str]:
    """Return a line for each value that `read_frame` used, naming its origin."""
    return [f"{topic}: {ccd.meta[key]}" for topic, key in _KEYWORDS.items() if key in ccd.meta]
