"""Units of measurement, after a number or in a line below the header."""

import re

_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3}
_PREFIXES |= {"K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "": 1}
_PREFIXES |= {f"{letter}i": 1024**k for k, letter in enumerate("KMGTP", 1)}
_SECONDS = {"sec": 1, "min": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400, "week": 604800}
_SCALED = rf"({'|'.join(_PREFIXES)})(B|b|bit|bps|s|m|g|l|L|V|A|W|Wh|VA|J|N|Pa|bar|Hz|Ω|S|mol)"
UNIT = (
    rf"(?:{_SCALED}|(?:{'|'.join(_SECONDS)})s?|°[CF]?|[CFK]|rpm|pp[mb]|psi|dBm?|ft|in|mph|kts?|cfs"
    r"|lux|lx|NTU|[a-zA-Z]+(?=/))[23²³]?(?:/[a-zA-Z]+\^?[23²³]?)?"
)
# Loggers also write how a column was sampled, its type, or the spelling of its times.
_DESCRIPTION = re.compile(
    rf"[(\[].*[)\]]|[-:= ]+|%.{{0,2}}|\d+[sdn]|{UNIT}|\S+ \S+-[123]"
    r"|(?i:deg ?\w{0,5}|celsius|volts?|amps?|met(?:er|re)s?|percent|seconds|units?|nmi|yr|mo|dy|hr"
    r"|mn|ts|rn|utc|avg|smp|tot|max|std|wvc|float\d*|int\d*|double|string|[ymdhs]{2,4}[-/.:].*)"
)


def describes_column(cell: str) -> bool:
    """
    >>> [describes_column(cell) for cell in ("m3/s", "Deg C", "Avg", "hh:mm", "flow", "%user")]
    [True, True, True, True, False, False]
    """
    return bool(_DESCRIPTION.fullmatch(cell))


def factor(unit: str, wanted: str) -> float | None:
    """What a number in `unit` is multiplied by; None if the two measure different things.

    >>> factor("s", "ms"), factor("MiB/s", "KiB/s"), factor("s", "m")
    (1000.0, 1024.0, None)
    """
    (size, base), (other, same) = _size(unit), _size(wanted)
    return size / other if base == same else None


def _size(unit: str) -> tuple[float, str]:
    if seconds := _SECONDS.get(unit.removesuffix("s")):
        return seconds, "s"
    found = re.fullmatch(rf"{_SCALED}(/.*)?", unit)
    return (_PREFIXES[found[1]], unit.removeprefix(found[1])) if found else (1, unit)
