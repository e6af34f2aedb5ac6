"""What bad input raises."""


class ModelError(ValueError):
    """The problem, its data or its start cannot be used."""


class OptionError(ValueError):
    """An option is unknown, out of range, or does not apply to this model."""
