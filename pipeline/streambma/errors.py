"""The errors a user can act on. The command line prints them as one line, without a traceback."""


class InputError(ValueError):
    """A formula, config, file or frame cannot be used. The message names the cause and the fix."""


class BrokerError(RuntimeError):
    """Kafka cannot be reached, or is not in a state that lets the pipeline go on."""


class RejectedRowsWarning(UserWarning):
    """Some rows of a frame could not be used. `OnlineBMA.rejections` lists them."""
