"""Quotes that have been read, and the filters and weights that apply whatever their layout was."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from calibration.files.rows import Rows
from calibration.quotes import Quotes
from calibration.quotes.curves import forwards, on_quoted_curves
from jaxpricer.core import InputError


@dataclasses.dataclass(frozen=True)
class Candidates:
    rows: Rows
    source: np.ndarray
    """The row that each quote came from."""
    fields: Mapping[str, np.ndarray]
    """For `Quotes`."""
    spread: np.ndarray | None
    """Ask less bid, in volatility."""
    shared: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """The fields of `Quotes` that are not columns."""

    @classmethod
    def kept_of(
        cls, rows: Rows, fields: Mapping[str, np.ndarray], spread: np.ndarray | None, **shared: object
    ) -> "Candidates":
        """From arrays with an entry for each row."""
        kept = {name: values[rows.kept] for name, values in fields.items()}
        return cls(rows, np.flatnonzero(rows.kept), kept, None if spread is None else spread[rows.kept], shared)

    def sharing(self, **shared: object) -> "Candidates":
        return dataclasses.replace(self, shared={**self.shared, **shared})

    def as_quotes(self) -> Quotes:
        table = self.rows.table
        account = self.rows.account
        if not len(self.source):
            raise table.error("; ".join(["no usable quote is left", *account.notices]))
        try:
            return Quotes(
                **self.fields,  # type: ignore[arg-type]
                **self.shared,  # type: ignore[arg-type]
                notices=tuple(account.notices),
                dropped=tuple(sorted(account.dropped)),
            )
        except InputError as error:
            raise InputError(f"{table.path}: {error}") from None

    def without(self, is_bad: np.ndarray, reason: str) -> "Candidates":
        rows = self.source[is_bad]
        self.rows.account.drop(self.rows.table.lines[rows], self.rows.types[rows], reason)
        return dataclasses.replace(
            self,
            source=self.source[~is_bad],
            fields={name: values[~is_bad] for name, values in self.fields.items()},
            spread=None if self.spread is None else self.spread[~is_bad],
        )

    def filtered(self) -> "Candidates":
        options = self.rows.options
        kept = self
        if options.expiries is not None:
            kept = kept._within(kept.fields["expiry"], options.expiries, "its expiry is outside {:g} to {:g} years")
        if options.moneyness_range is not None:
            reason = "its strike is outside {:g} to {:g} times the forward"
            kept = kept._within(kept._moneyness(), options.moneyness_range, reason)
        if options.max_spread is not None:
            is_wide = ~(kept._spread("a limit on the spread needs") <= options.max_spread)
            kept = kept.without(is_wide, f"its spread is above {100 * options.max_spread:g} volatility points")
        return kept

    def weighted(self) -> "Candidates":
        if not self.rows.options.spread_weights or not len(self.source):
            return self
        spread = self._spread("weights from the spread need")
        # A locked market must not take all the weight.
        spread = np.maximum(np.nan_to_num(spread, nan=np.inf), np.nanmedian(spread) / 10 + 1e-9)
        weight = self.fields["weight"] * (spread.min() / spread) ** 2
        return dataclasses.replace(self, fields={**self.fields, "weight": weight})

    def _within(self, values: np.ndarray, limits: tuple[float, float], reason: str) -> "Candidates":
        low, high = limits
        return self.without((values < low - 1e-12) | (values > high + 1e-12), reason.format(low, high))

    def _moneyness(self) -> np.ndarray:
        quotes = self.as_quotes()
        if "type" in self.fields:
            raise self.rows.table.error("a range of moneyness is for calls and puts")
        return quotes.strike / forwards(on_quoted_curves(self.rows.model, quotes), quotes.expiry)

    def _spread(self, what: str) -> np.ndarray:
        if self.spread is None:
            raise self.rows.table.error(f"{what} bid and ask columns")
        return self.spread
