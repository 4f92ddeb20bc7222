"""The settings that shape the model space and its search."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from streambma.features.frames import FrameReader
from streambma.settings import Settings

Positive = Annotated[float, Field(gt=0)]


class SelectionSettings(Settings):
    model_prior: Literal["uniform", "beta-binomial"] = "uniform"
    beta_binomial: tuple[Positive, Positive] = (1.0, 1.0)
    term_priors: dict[str, Annotated[float, Field(gt=0, lt=1)]] = Field(default_factory=dict)
    max_terms: Annotated[int, Field(ge=0)] | None = None
    forced: tuple[str, ...] = ()
    heredity: bool = False
    imaginary_data: dict[str, tuple[bool | float | str, ...]] = Field(default_factory=dict)
    occam_window: Annotated[float, Field(gt=1)] | None = None
    occam_strict: bool = False
    stepwise: Literal["forward", "backward", "both"] | None = None
    enumerate_up_to: Annotated[int, Field(ge=0, le=20)] = 16
    mc3_steps: Annotated[int, Field(ge=100, le=10_000_000)] | None = None

    @field_validator("imaginary_data", mode="before")
    @classmethod
    def _as_columns(cls, data: Any) -> Any:
        if isinstance(data, dict) and all(isinstance(cells, list | tuple) for cells in data.values()):
            return data
        frame = FrameReader(data)
        columns = frame.columns({name: name for name in frame.names})
        return {name: cells if isinstance(cells, list) else cells.to_pylist() for name, cells in columns.items()}

    @model_validator(mode="after")
    def _selection_is_consistent(self) -> Self:
        if self.model_prior == "uniform" and self.beta_binomial != (1.0, 1.0):
            raise ValueError('beta_binomial needs model_prior = "beta-binomial"')
        if self.model_prior == "beta-binomial" and self.term_priors:
            raise ValueError("term_priors and a beta-binomial prior each set the terms' probabilities; give one")
        if self.occam_strict and not self.occam_window:
            raise ValueError("occam_strict needs occam_window, such as 20")
        if len({len(values) for values in self.imaginary_data.values()}) > 1:
            raise ValueError("the columns of imaginary_data differ in length")
        return self
