"""What settles a data file that could be read in more than one way."""

from dataclasses import dataclass

from cpid._errors import InputError

DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": "\0"}
CHOICES = {
    "decimal": (".", ","),
    "dates": ("dmy", "mdy", "ymd"),
    "order": ("file", "time"),
    "blank": ("skip", "missing"),
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each is also a flag of the commands that read data. None means "work it out"."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    """Lines to pass over at the top."""
    sheet: str | None = None
    time: str | None = None
    """The column of times, or "none"."""
    dates: str | None = None
    order: str | None = None
    blank: str | None = None
    """What an empty line between rows stands for."""
    transpose: bool = False

    def __post_init__(self) -> None:
        for key, choices in CHOICES.items():
            if getattr(self, key) not in (None, *choices):
                raise InputError(f"--{key}: must be one of {' '.join(choices)}")
        if self.delimiter and len(DELIMITERS.get(self.delimiter, self.delimiter)) != 1:
            raise InputError("--delimiter: must be one character, or tab, space or none")
