"""What both stages are built from."""

from streambma.config.pipeline import Config
from streambma.kafka.clients import Outlet
from streambma.kafka.compatibility import Setup, initial_stream
from streambma.kafka.outputs import Outputs
from streambma.summaries.core import Engine


class BaseStage:
    def __init__(self, config: Config, outlet: Outlet) -> None:
        self.config = config
        self.engine = Engine(config.model, width=config.window.width)
        self.setup = Setup.of(config, self.engine)
        self.outputs = Outputs(config, outlet)
        self._outlet = outlet
        self._initial = initial_stream(config)
