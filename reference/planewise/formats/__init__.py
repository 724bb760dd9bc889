"""Files in and out. The classes in `planewise` are the way to use these modules."""


class FormatError(ValueError):
    """A file or byte string is damaged, cut short, or not of the kind expected."""
