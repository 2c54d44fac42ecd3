"""From a start and its quotes to the model that is fitted, and its free parameters."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from calibration.fitting import structure
from calibration.fitting.space import matching
from calibration.quotes import Quotes
from calibration.quotes.curves import on_quoted_curves
from jaxpricer import Model
from jaxpricer.core import InputError
from jaxpricer.models import Parameter, describe_parameters


def meet_the_market(given: Model, quotes: Quotes) -> tuple[Model, Quotes, list[str]]:
    """The model on the quotes' curves, the quotes without weight where no model can price them, and notices."""
    model = on_quoted_curves(given, quotes)
    quotes.kind.check_model(model)
    notices = list(quotes.notices)
    if quotes.forward is not None and model is not given:
        notices.append("the foreign curve was replaced by the one that gives the quotes' forwards")
    if quotes.price is not None:
        intrinsic, most = quotes.kind.price_bounds(model)
        is_impossible = ((quotes.price <= intrinsic) | (quotes.price >= most)) & (quotes.weight > 0)
        if is_impossible.any():
            outside = "outside the no-arbitrage bounds on the model's curves"
            if (is_impossible == (quotes.weight > 0)).all():
                raise InputError(f"every price is {outside}; check the curves and the prices' unit")
            notices.append(
                f"the quotes numbered {np.flatnonzero(is_impossible).tolist()} are {outside}, and have no weight"
            )
            quotes = dataclasses.replace(quotes, weight=np.where(is_impossible, 0.0, quotes.weight))
    return model, quotes, notices + quotes.kind.arbitrage_notices(model)


def with_structure(model: Model, quotes: Quotes, ends: np.ndarray, jumps: bool) -> Model:
    if jumps and quotes.kind.fits_rates:
        raise InputError("jumps are the index's, and quotes on interest rates cannot fit them")
    if jumps:
        levels = quotes.kind.levels(model)
        vols = np.interp(ends, [quotes.expiry.min(), quotes.expiry.max()], [levels.short_vol, levels.long_vol])
        model = structure.with_jumps(model, ends, vols)
    return with_pieces(model, quotes, ends, jumps)


def with_pieces(model: Model, quotes: Quotes, ends: np.ndarray, jumps: bool) -> Model:
    if quotes.kind.fits_rates:
        return structure.with_rate_factors(model, quotes.side, ends)
    if not model.has_index:
        raise InputError("the model has rates alone; give it a spot and a volatility to fit these quotes")
    return structure.with_term_structure(model, ends, jumps)


def what_is_held(given: Model, quotes: Quotes, chosen: list[Parameter], is_default: bool) -> list[str]:
    names = [parameter.name for parameter in chosen]
    notices = []
    if not quotes.kind.fits_rates:
        if getattr(given, "jumps", None) and not any(name.startswith("jumps.") for name in names):
            notices.append("the model's jumps are held; ask for jumps to fit them")
        return notices
    if not getattr(given, quotes.side).factors:
        notices.append(f"the {quotes.side} rates had no factor, and are given one")
    if is_default and not any(name.endswith("mean_reversion") for name in names):
        notices.append("the mean reversion is held, since the volatilities alone can match these quotes")
    return notices


def free_parameters(
    model: Model, quotes: Quotes, free: Iterable[str] | None, fixed: Iterable[str], jumps: bool, has_pieces: bool
) -> tuple[Model, list[Parameter]]:
    """In the model's order, with the model that has them all."""
    if free is None and quotes.kind.fits_rates:
        free = structure.free_rate_parameters(model, quotes.side, int(np.count_nonzero(quotes.weight)))
    model, names = matching(model, model.free_by_default(has_pieces) if free is None else free)
    if jumps:
        names += matching(model, ["jumps"]).names
    if quotes.yoy_swap_rates:
        names += matching(model, ["foreign.zc_swap_rates"]).names
    held = matching(model, fixed).names
    chosen = [parameter for name, parameter in describe_parameters(model).items() if name in names and name not in held]
    return model, chosen
