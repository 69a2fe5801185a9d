"""Knows units of length, time and angle, however a file spells them."""

import unicodedata

MICROMETRES = {"Å": 1e-4, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "inch": 25_400.0, "m": 1e6, "km": 1e9}
SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86_400.0}
_SPELLINGS = {
    # ImageJ writes the µ as an escape.
    "µm": "μm um \\u00b5m micron microns micrometer micrometre micrometers micrometres",
    "Å": "å angstrom",
    "nm": "nanometer nanometre nanometers nanometres",
    "mm": "millimeter millimetre millimeters millimetres",
    "cm": "centimeter centimetre centimeters centimetres",
    "inch": "inches",
    "m": "meter metre meters metres",
    "km": "kilometer kilometre kilometers kilometres",
    "px": "pix pixel pixels",
    "ns": "nanosecond nanoseconds",
    "µs": "μs us usec microsecond microseconds",
    "ms": "msec millisecond milliseconds",
    "s": "sec secs second seconds",
    "min": "minute minutes",
    "h": "hr hour hours",
    "day": "days",
    "frame": "frames",
    "deg": "° degree degrees",
    "rad": "radian radians",
}
_UNITS = {unit: unit for unit in (*MICROMETRES, *SECONDS, *_SPELLINGS)} | {
    spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()
}


def unit_of(text: str) -> str | None:
    """Return the usual symbol of a unit, however it is spelled or bracketed."""
    return _UNITS.get(unicodedata.normalize("NFKC", text).lower().strip(" ()[]"))
