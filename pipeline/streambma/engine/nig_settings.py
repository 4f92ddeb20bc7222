"""The settings of the priors that the `nig` method offers."""

from streambma.settings import Settings

# Each prior here needs method nig.
NIG_PRIORS: tuple[str, ...] = ()


class NigSettings(Settings):
    pass
