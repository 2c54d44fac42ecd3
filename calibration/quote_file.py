"""`load_quotes`: from a table to quotes, saying how it was read and what was dropped."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxpricer as jp
from calibration import inflation, layouts
from calibration.columns import Columns, Options
from calibration.quotes import CAPS, MAX_QUOTES, Quotes
from jaxpricer import extension as ext


def load_quotes(
    path: str | os.PathLike[str],
    model: Any,
    *,
    vol_unit: str | None = None,
    quoted: str | None = None,
    axis: str | None = None,
    moneyness: str | None = None,
    spread_weights: bool = False,
    delta: str = "spot",
    premium_adjusted: bool = False,
    atm: str = "delta-neutral",
    butterfly: str = "smile",
    yoy_swap_rates: Mapping[float, float] | None = None,
    **reading: Any,
) -> Quotes:
    """Read quotes from CSV, TSV, xlsx or Parquet, in any layout of docs/files.md. `notices` says how.

    The model gives the valuation date and the curves. What a file leaves open raises `InputError`, naming the option.

    Args:
        vol_unit: "percent" or "decimal".
        quoted: Whether plain bid, ask and mid columns hold a "vol" or a "price".
        axis: Whether a grid's numbers are each a "strike", "moneyness" or "delta".
        moneyness: Whether it is the strike over the "forward" or over "spot".
        spread_weights: Weigh each error by one over the square of its bid-ask spread in volatility.
        delta: "spot" or "forward".
        atm: "delta-neutral" or "forward".
        butterfly: "smile", or "market" for market strangles.
        reading: `decimal` ("." or ","), `date_order` ("dmy" or "mdy"), `encoding` and `sheet`.
    """
    options = Options(vol_unit=vol_unit, quoted=quoted, axis=axis, moneyness=moneyness)
    conventions = ext.DeltaConventions(delta=delta, premium_adjusted=premium_adjusted, atm=atm, butterfly=butterfly)
    table = ext.read_table(path, layouts.score, ext.Reading(**reading))
    if not 0 < len(table) <= MAX_QUOTES:
        raise table.error(f"there are {len(table)} rows of quotes, but must be 1 to {MAX_QUOTES}")
    table, spreads = layouts.fx_columns(table)
    columns = Columns(table if spreads else layouts.lengthen(table, axis), model, options)
    if spreads:
        fields = _fx_table(columns, spreads, conventions)
    else:
        kinds = columns.kinds()
        fields = _caps(columns, kinds) if np.isin(kinds, CAPS).any() else _options(columns, kinds, conventions)

    spread = fields.pop("spread", None)
    if spread_weights:
        if spread is None:
            raise table.error("weights from the spread need bid and ask columns")
        # A locked market must not take all the weight.
        spread = np.maximum(np.nan_to_num(spread, nan=np.inf), np.nanmedian(spread) / 10 + 1e-9)
        fields["weight"] = fields.get("weight", 1.0) * (spread.min() / spread) ** 2
    if not len(fields["expiry"]):
        raise table.error("; ".join(["no usable quote is left", *columns.notices]))
    try:
        return Quotes(**{"yoy_swap_rates": yoy_swap_rates} | fields, notices=tuple(columns.notices))
    except jp.InputError as error:
        raise jp.InputError(f"{path}: {error}") from None


def _market(columns: Columns, expiry: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Forwards and discount factors, and the fields that every layout may have."""
    model, more = columns.model, {}
    if model.spot is None:
        raise columns.table.error("these quotes refer to a level of the index, so the model needs a spot")
    if columns.has("forward") and (known := columns.kept & np.isfinite(given := columns.positive("forward"))).any():
        model = inflation.with_forwards(model, expiry[known], given[known])
        more["forward"] = ext.forwards(model, np.nan_to_num(expiry))[0]
        if (abs(np.log(more["forward"] / model.spot)[known]) > 0.5 * (1 + expiry[known])).any():
            raise columns.table.error("the forwards are far from spot; give outrights", column=columns.at["forward"])
    if columns.has("weight"):
        more["weight"] = np.nan_to_num(columns.positive("weight", or_zero=True), nan=1.0)
    return *ext.forwards(model, np.nan_to_num(expiry)), more


def _options(columns: Columns, kinds: np.ndarray, conventions: ext.DeltaConventions) -> dict[str, Any]:
    expiry, is_call = columns.expiries(), kinds != "put"
    forward, discount, more = _market(columns, expiry)
    are_prices, sides = columns.quotes(has_type=bool((kinds != "").all()))
    columns.drop_unquoted(sides)

    strike = None
    if columns.has("strike") and columns.options.axis in (None, "strike"):
        strike = columns.strikes(forward)
    elif columns.has("moneyness") or columns.options.axis == "moneyness":
        strike = columns.strikes_from_moneyness(forward)
    elif are_prices or not (columns.has("delta") or columns.has("strike")):
        columns.table.require(layouts.COLUMNS, "strike")

    if strike is not None and (kinds != "").all() and (are_prices or len(set(kinds)) > 1):
        _prefer_out_of_the_money(columns, expiry, strike, is_call, is_call == (strike >= forward))
    mid = np.mean(sides, 0)
    if are_prices:
        kept, vols = columns.kept, np.full((1 + len(sides), len(mid)), np.nan)
        terms = {"forward": forward, "strike": strike, "expiry": expiry, "discount": discount, "is_call": is_call}
        vols[:, kept] = jp.black_implied_vol(
            np.array([mid, *sides])[:, kept], **{k: v[None, kept] for k, v in terms.items()}
        ).vol
        columns.drop(~(vols[0] > 0), "the price is outside the no-arbitrage bounds")
        mid, sides = vols[0], list(np.nan_to_num(vols[1:]))
    if strike is None:
        strike, deltas = np.zeros(len(mid)), columns.deltas(kinds)
        columns.notices.append(f"conventions: {conventions}")
        for row in np.flatnonzero(columns.kept).tolist():
            at = ext.Expiry(expiry[row], forward[row], forward[row] * discount[row] / columns.model.spot)
            with columns.blaming(row):
                strike[row] = (
                    conventions.strike(deltas[row], mid[row], at)
                    if deltas[row]
                    else conventions.atm_strike(mid[row], at)
                )
    more |= {"spread": sides[1] - sides[0]} if len(sides) == 2 else {}
    return {
        name: values[columns.kept] for name, values in {"expiry": expiry, "strike": strike, "vol": mid, **more}.items()
    }


def _prefer_out_of_the_money(
    columns: Columns, expiry: np.ndarray, strike: np.ndarray, is_call: np.ndarray, is_out: np.ndarray
) -> None:
    """A file of calls alone, or of puts alone, keeps those in the money too."""
    if len(set(is_call)) > 1:
        points = expiry + 1j * strike
        both = np.isin(points, points[is_call]) & np.isin(points, points[~is_call])
        columns.drop(~is_out & both, "it is in the money")


def _caps(columns: Columns, kinds: np.ndarray) -> dict[str, Any]:
    """A swap's row gives its fair rate as its strike."""
    table, expiry = columns.table, columns.expiries()
    strike, fields = columns.rates("strike"), {}
    if (stray := ~np.isin(kinds, (*CAPS, "yoy_swap"))).any():
        raise table.error(
            "only caps, floors and yoy_swap rows go with inflation quotes", int(stray.argmax()), columns.at["type"]
        )
    if (swaps := (kinds == "yoy_swap") & columns.kept).any():
        fields["yoy_swap_rates"] = dict(zip(expiry[swaps].tolist(), strike[swaps].tolist(), strict=True))
        columns.notices.append(f"{swaps.sum()} yoy_swap rows give, as their strikes, the fair rates of the real curve")
        columns.kept &= ~swaps
    are_prices, sides = columns.quotes(has_type=True, are_caps=True)
    columns.drop_unquoted(sides)
    rows = {"expiry": expiry, "strike": strike, "type": kinds, "price" if are_prices else "vol": np.mean(sides, 0)}
    if are_prices and (large := columns.kept & (rows["price"] > 0.25 * np.maximum(expiry, 2))).any():
        raise table.error(
            "the price is too large for a unit of notional; put (bp) or (%) in its header", int(large.argmax())
        )
    for name, default in (("start", 0.0), ("period", 1.0)):
        rows |= {name: np.nan_to_num(columns.times(name), nan=default)} if columns.has(name) else {}
    rows |= (
        {"weight": np.nan_to_num(columns.positive("weight", or_zero=True), nan=1.0)} if columns.has("weight") else {}
    )
    if len(sides) == 2:  # a cap's vega grows about as its length to the power 1.5
        rows["spread"] = (sides[1] - sides[0]) / (expiry**1.5 if are_prices else 1)
    return fields | {name: values[columns.kept] for name, values in rows.items()}


def _fx_table(
    columns: Columns, found: dict[tuple[str, float], dict[str, int]], conventions: ext.DeltaConventions
) -> dict[str, Any]:
    table, deltas = columns.table, sorted({delta for _, delta in found if delta}, reverse=True)
    for what, delta in [("atm", 0.0), *((what, delta) for delta in deltas for what in ("rr", "bf"))]:
        if "mid" not in found.get((what, delta), ()) and not {"bid", "ask"} <= set(found.get((what, delta), ())):
            raise table.error(f"no mid, or bid and ask, for {f'{delta * 100:g}D ' * bool(delta)}{what.upper()}")
    columns.at.setdefault("expiry", 0)
    expiry = columns.expiries()
    forward, discount, more = _market(columns, expiry)
    unit = columns.vol_unit(next(iter(found["atm", 0.0].values())))
    sides = {what: {side: columns.scaled(column, unit) for side, column in at.items()} for what, at in found.items()}
    mids = {what: side["mid"] if "mid" in side else (side["bid"] + side["ask"]) / 2 for what, side in sides.items()}
    columns.drop(~(mids["atm", 0.0] > 0), "it has no ATM volatility")
    columns.notices.append(f"conventions: {conventions}")
    smiles = []
    for row in np.flatnonzero(columns.kept).tolist():
        wings = {delta: (mids["rr", delta][row], mids["bf", delta][row]) for delta in deltas}
        whole = {delta: pair for delta, pair in wings.items() if np.isfinite(pair).all()}
        columns.notices += [
            f"line {table.lines[row]}: {d * 100:g} delta lacks a quote, and is dropped" for d in wings if d not in whole
        ]
        at = ext.Expiry(expiry[row], forward[row], forward[row] * discount[row] / columns.model.spot)
        with columns.blaming(row):
            strikes, vols = conventions.smile(mids["atm", 0.0][row], whole, at)
        smiles += [(row, strikes[n], vols[n]) for n in np.argsort(strikes)]
    rows, strike, vol = np.reshape(smiles, (-1, 3)).T
    if {"bid", "ask"} <= set(money := sides["atm", 0.0]):
        more["spread"] = money["ask"] - money["bid"]
    return {"strike": strike, "vol": vol} | {
        name: v[rows.astype(int)] for name, v in {"expiry": expiry, **more}.items()
    }
