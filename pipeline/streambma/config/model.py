"""A model's settings: the config's [model] table, `fit`'s flags and `OnlineBMA`'s arguments."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import model_validator

from streambma.config.methods.entry import MethodEntry
from streambma.config.methods.registry import METHODS, able, choose, is_additive
from streambma.config.methods.settings import CommonSettings
from streambma.data.coding import Coding
from streambma.formula.parsing import has_dot
from streambma.formula.syntax import render
from streambma.settings import one_of

DEFAULT_WINDOW_ROWS = 500
_ROWS_TO_WITHDRAW = 200

if TYPE_CHECKING:
    _EveryMethodsSettings = CommonSettings
else:
    _OWN = dict.fromkeys(entry.settings for entry in METHODS.values() if entry.settings is not CommonSettings)
    _EveryMethodsSettings = type("MethodSettings", tuple(_OWN), {"__module__": __name__})


class ModelSpec(_EveryMethodsSettings):
    method: Annotated[str, one_of(["auto", *METHODS])] = "auto"
    """How the posterior is computed: `adaptive`, `nig`, `offline`, `online1`, `online2`, `changing` or `smc`. `auto`
    picks `smc` for smooth or random terms, `nig` for a Gaussian response, and otherwise `adaptive`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        family, method, entry = self.distribution, self.chosen_method, self.entry
        if family.link not in family.links or self.link == "":
            raise ValueError(f"family {self.family} takes link {' or '.join(family.links)}, not {self.link!r}")
        coding = None if has_dot(self.formula) else self.coding()
        for column in self.labels.keys() - coding.columns if coding else ():
            raise ValueError(f"labels names {column!r}, which the formula does not use; check its spelling")
        if is_additive(self) and not entry.additive:
            raise ValueError(f"s() and (... | group) terms need method {' or '.join(able('additive'))}, or auto")
        for ability, what in self._demands(coding).items():
            if not getattr(entry, ability):
                raise ValueError(f"{what} needs method {' or '.join(able(ability))}, not {method}")
        if problem := entry.check(self):
            raise ValueError(f"method {method} {problem}")
        if self.prior not in entry.priors:
            raise ValueError(f"method {method} takes prior {', '.join(entry.priors)}; not {self.prior!r}")
        if self.proportions and not (family.binary and self.weights):
            raise ValueError("proportions needs family binomial, and weights that name the column of trials")
        if self.quasi and not family.fixed_variance:
            raise ValueError("quasi is for counts: family poisson, or binomial with cbind(successes, failures)")
        if (self.decay < 1 or self.rolling_windows) and not entry.forgets:
            raise ValueError(f"forgetting and rolling_windows need method {' or '.join(able('forgets'))}, not {method}")
        if self.half_life and (self.decay < 1 or self.rolling_windows):
            raise ValueError("half_life ages rows by itself; leave out forgetting and rolling_windows")
        if self.forgetting == "auto" and self.forgets:
            raise ValueError('forgetting = "auto" chooses how much to forget; leave out half_life and rolling_windows')
        if self._timeline_setting and self.prior not in ("bic", "flat"):
            raise ValueError(f"{self._timeline_setting} takes prior bic or flat, not {self.prior}")
        if self.cut_points is not None and not (family.timed and list(self.cut_points) == sorted({*self.cut_points})):
            raise ValueError("cut_points are for family survival, and must rise")
        if coding and coding.formula.offsets and family.slopes_by_outcome:
            raise ValueError(f"family {self.family} takes no offset, since it could belong to any of the outcomes")
        if self.weights and self.sampling_weights:
            raise ValueError("give weights or sampling_weights, not both; for trials write cbind(successes, failures)")
        if self.robust and self.weights and not self.proportions:
            raise ValueError("robust takes each row as one observation; name the weights as sampling_weights instead")
        if self._robust_setting and (self.quasi or self.prior not in ("bic", "flat")):
            raise ValueError(
                "robust, cluster and sampling_weights take prior bic or flat, "
                "and allow for overdispersion without quasi"
            )
        return self

    def _demands(self, coding: Coding | None) -> dict[str, str]:
        """The abilities that these settings ask of a method, and what asks for each."""
        asked = {
            "forgets": self.half_life and "half_life",
            "follows_time": self._timeline_setting,
            "joins": self.distribution.joint and f"family {self.family}",
            "clusters": self._robust_setting,
            "fills": coding
            and ('missing = "impute"' if coding.imputed else coding.gappy and 'a number under missing = "indicator"'),
            "splits": coding and any(term.split for term in coding.formula.terms) and "each()",
        }
        return {ability: what for ability, what in asked.items() if isinstance(what, str) and what}

    @property
    def _robust_setting(self) -> str | None:
        """A setting under which the variances are a sandwich's, if there is one."""
        return next((name for name in ("cluster", "sampling_weights", "robust") if getattr(self, name)), None)

    @property
    def _timeline_setting(self) -> str | None:
        """A setting under which the posterior rests on the timeline, if there is one."""
        if self.dependence == "serial":
            return 'dependence = "serial"'
        return 'forgetting = "auto"' if self.forgetting == "auto" else None

    @property
    def forgets(self) -> bool:
        return bool(self.decay < 1 or self.rolling_windows or self.half_life)

    @property
    def windows_may_grow(self) -> bool:
        """Whether neither the method nor any setting counts windows."""
        return self.entry.any_windows and self.decay == 1 and not self.rolling_windows

    @property
    def cannot_withdraw(self) -> str | None:
        """Why this model cannot take a row out again, or None if it can. The text follows "records.id" in an error."""
        if not self.entry.withdraws:
            return f"needs method {' or '.join(able('withdraws'))}: {self.chosen_method} cannot withdraw a row"
        if self.entry.rereads and self.keep_rows < _ROWS_TO_WITHDRAW:
            return f"needs keep_rows of at least {_ROWS_TO_WITHDRAW}: without a sample, no row can be withdrawn safely"
        return None

    @property
    def chosen_method(self) -> str:
        return choose(self, self.method)

    @property
    def entry(self) -> MethodEntry[Any]:
        return METHODS[self.chosen_method]

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The levels of a text response: the baseline, then the event."""
        response = self.coding().outcomes
        return response.declared if response else ()

    def conflict(self, stored: "ModelSpec", *, has_records: bool = False) -> str | None:
        """Why a state built under `stored` cannot be used under these settings, if it cannot.

        Priors, search settings, `keep_rows` and the predictors' declared levels may all change.
        """
        ours, theirs = self.fixed_settings(), stored.fixed_settings()
        if has_records:
            # A record is withdrawn at the weight that it has by then, which this setting must still give.
            ours["forgetting"], theirs["forgetting"] = self.decay, stored.decay
        for key, value in ours.items():
            if theirs.get(key) != value:
                return f"its {key} is {theirs.get(key)!r}, not {value!r}"
        # A response that has shown one outcome only has no event yet, and agrees with any.
        events = {outcome for spec in (self, stored) for outcome in spec.outcomes[1:]}
        return f"its event is {stored.outcomes[1]!r}, not {self.outcomes[1]!r}" if len(events) > 1 else None

    def fixed_settings(self) -> dict[str, object]:
        """What the stored sums depend on, and so cannot change under a state, by the names that errors use."""
        coding = self.coding()
        return {
            "formula": str(coding.written),
            "family": self.family,
            "link": self.distribution.link,
            "method": self.chosen_method,
            "weights column": self.weights,
            "sampling_weights": self.sampling_weights,
            "cluster": self.cluster,
            "robust": self.robust and not (self.cluster or self.sampling_weights),
            "cut_points": self.cut_points,
            # It is the length of the interval for time 0. Otherwise it changes no stored column.
            "time_resolution": self.time_resolution if 0 in (self.cut_points or ()) else None,
            "list of numbers with gaps": list(map(render, coding.gappy)),
            "list of imputed variables": list(map(render, coding.imputed)),
            "rolling_windows": self.rolling_windows,
            "half_life": self.half_life,
            "list of factors": [factor.column for factor in coding.factors.values()],
            "baseline outcome": self.outcomes[0] if self.outcomes else None,
        }
