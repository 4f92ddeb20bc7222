"""What the two agents compute. Each turns its state and a fetch's records into a new state, and publishes.

Given the same state and records they reach the same state, and publish the same closed windows,
rejections and alerts. That is what makes it safe to read records again after a crash. Only `close` follows a clock.
"""

from streambma.kafka.stages.posterior import PosteriorStage
from streambma.kafka.stages.window import WindowStage

__all__ = ["PosteriorStage", "WindowStage"]
