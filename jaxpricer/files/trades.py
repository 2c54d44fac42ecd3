"""The trades file: a table's rows as products, or as reasons why they are none."""

import dataclasses
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from jaxpricer.errors import unknown
from jaxpricer.files import reader
from jaxpricer.files.table import Reading, Table, key
from jaxpricer.market.dates import LONGEST
from jaxpricer.models.model import Model
from jaxpricer.node import fields_of
from jaxpricer.products import inflation, options
from jaxpricer.products.product import Dated, Product

TYPES: dict[str, tuple[type[Product], bool]] = {
    "call": (options.European, True),
    "put": (options.European, False),
    "digital_call": (options.Digital, True),
    "digital_put": (options.Digital, False),
    "performance_call": (options.Performance, True),
    "performance_put": (options.Performance, False),
    "forward_start_call": (options.ForwardStart, True),
    "forward_start_put": (options.ForwardStart, False),
    "zc_cap": (inflation.ZeroCouponCap, True),
    "zc_floor": (inflation.ZeroCouponCap, False),
    "zc_swap": (inflation.ZeroCouponSwap, True),
    "yoy_cap": (inflation.YearOnYearCap, True),
    "yoy_floor": (inflation.YearOnYearCap, False),
    "yoy_swap": (inflation.YearOnYearSwap, True),
    "lpi_swap": (inflation.LimitedPriceIndexSwap, True),
}
SYNONYMS = {
    "type": "type optiontype putcall callput product tradetype producttype payoff cp cpflag right kind".split(),
    "strike": "strike strikeprice k strikerate exerciseprice".split(),
    "expiry": (
        "expiry maturity expiration expirydate expirationdate maturitydate tenor texp t ttm timetomaturity "
        "timetoexpiry expiryyears years term enddate exdate expdate dte daystoexpiry daystoexpiration days months"
    ).split(),
    "start": "start startdate effectivedate".split(),
    "period": ["period"],
    "notional": "notional quantity qty nominal amount position".split(),
    "base": "base baseindex basecpi basefixing".split(),
    "floor": ["floor"],
    "cap": ["cap"],
    "accrued": ["accrued"],
}
SCORE = reader.score_by(SYNONYMS[name] for name in ("type", "strike", "expiry"))
_NOT_PLAIN = r"(?i)\d\s*[dwmy]|\d[-/ ]\w|\d\.\d+\.\d|^\d{8}$"
_TIMES = ("expiry", "start", "period")
_CODES = {name.replace("_", ""): code for code, name in enumerate(TYPES)} | {"c": 0, "p": 1, "calls": 0, "puts": 1}


def type_codes(table: Table, column: int) -> np.ndarray:
    """Each row's place in `TYPES`, or -1."""
    text = table.text(column)
    codes = {cell: _CODES.get(re.sub(r"[\s_-]", "", cell.lower()), -1) for cell in text.unique()}
    return text.replace_strict(codes, return_dtype=pl.Int8).to_numpy() if codes else np.zeros(0, np.int8)


@dataclasses.dataclass(frozen=True)
class Trades:
    table: Table
    products: list[tuple[np.ndarray, Product]]
    """Flat products, each with the rows that it holds."""
    faults: list[tuple[np.ndarray, int, str]]
    """Rows that cannot be priced, with the column at fault and what its cell must be."""
    unreadable: int
    """How many of `faults` are cells that could not be read at all. They come first."""
    columns: dict[str, int]
    model: Model

    @property
    def notices(self) -> list[str]:
        """Among them, each optional term that was taken from a column of another name."""
        headers = {name: self.table.header[column] for name, column in list(self.columns.items())[3:]}
        renamed = [
            f"the column {header!r} is read as {name}" for name, header in headers.items() if key(header) != name
        ]
        return [*self.table.notices, *renamed]

    def numeric_terms(self) -> list[str]:
        """All that the table has, but for times that it gives as tenors or dates."""
        found = [name for name in list(SYNONYMS)[1:] if self.table.find(SYNONYMS[name]) is not None]
        text = {name: self.table.text(self.table.require(SYNONYMS, name)) for name in found if name in _TIMES}
        return [name for name in found if name not in text or not text[name].str.contains(_NOT_PLAIN).any()]

    def typed(self, names: list[str]) -> pl.DataFrame:
        """The table, with these terms as numbers for the formats that tell them from text."""
        columns = [self.table.require(SYNONYMS, name) for name in names]
        textual = [n for n in columns if self.table.frame.dtypes[n] == pl.String]
        return self.table.frame.with_columns(
            pl.Series(self.table.frame.columns[n], self._numbers(name, n), nan_to_null=True)
            for name, n in zip(names, columns, strict=True)
            if n in textual
        )

    def _numbers(self, name: str, column: int) -> np.ndarray:
        plain = self.table.plain_numbers(column)
        if plain is None and name in _TIMES:
            return self.table.times(column, self.model.valuation_date).values
        return self.table.numbers(column).values if plain is None else plain

    def reasons(self) -> Iterator[tuple[np.ndarray, pl.Series]]:
        for rows, column, rule in self.faults:
            cells = self.table.text(column)[rows].str.slice(0, 40)
            yield rows, f"{self.table.frame.columns[column]} is '" + cells + f"', but {rule}"

    def require_readable(self, and_valid: bool = False) -> None:
        for rows, column, rule in sorted(
            self.faults[: None if and_valid else self.unreadable], key=lambda fault: fault[0][0]
        ):
            cell = self.table.text(column)[int(rows[0])][:60]
            message = unknown("type", cell, TYPES) if rule == _A_TYPE else f"is {cell!r}, but {rule}"
            raise self.table.error(str(message), rows[0], column)


_A_TYPE = "must be a known type"


def load_trades(path: str | os.PathLike[str], model: Model, reading: Reading, simulated: bool = False) -> Trades:
    return from_table(reader.read_table(path, SCORE, reading), model, simulated)


def from_table(table: Table, model: Model, simulated: bool) -> Trades:
    """`base` is filled in with the model's spot, so it stays put if the products are priced on a moved model."""
    columns = {name: table.require(SYNONYMS, name) for name in ("type", "strike", "expiry")}
    codes = type_codes(table, columns["type"])
    kinds = list(TYPES.values())
    present = {kinds[code][0]: None for code in np.flatnonzero(np.bincount(codes[codes >= 0]))}
    members = {cls: np.array([kind is cls for kind, _ in kinds] + [False])[codes] for cls in present}
    good, faults = np.ones(len(table), bool), []

    def reject(bad: np.ndarray, name: str, rule: str) -> None:
        if (bad := bad & good).any():
            faults.append((np.flatnonzero(bad), columns.get(name, columns["type"]), rule))
            good[bad] = False

    reject(np.isin(table.lines, table.overlong), "type", "the row has more fields than the header")
    reject(codes < 0, "type", _A_TYPE)
    terms = {}
    for name in list(SYNONYMS)[1:]:
        users = [members[cls] for cls in present if any(field.name == name for field in fields_of(cls))]
        if users and (column := table.find(SYNONYMS[name])) is not None:
            columns[name] = column
            parsed = table.times(column, model.valuation_date) if name in _TIMES else table.numbers(column)
            parsed = table.in_header_unit(column, parsed)
            terms[name] = parsed.values
            missing = np.isnan(parsed.values) if name in ("strike", "expiry") else parsed.unreadable
            rule = f"must be years up to {LONGEST:g}, a tenor or a date" if name in _TIMES else "must be a number"
            reject(missing & np.any(users, 0), name, rule)
            if name == "strike" and parsed.percent.any():
                levels = [members[cls] for cls in present if not issubclass(cls, Dated)]
                in_percent = parsed.percent | ("%" in table.header[column])
                reject(in_percent & np.any(levels, 0), name, "must be a level of the index, not a percentage")
    unreadable, products = len(faults), []

    for cls, member in members.items():
        given = _terms_of(cls, terms, model)
        for field in fields_of(cls):
            if field.name in terms:
                holds = field.metadata["range"].holds(given[field.name])
                reject(member & ~holds, field.name, f"must be {field.metadata['range']}")
        for bad, name, rule in _conflicts(cls, given, terms, model, simulated):
            reject(member & bad, name, rule)
        rows, is_call = np.flatnonzero(member & good), np.array([flag for _, flag in kinds])[codes]
        given |= {flag: is_call for flag in ("is_call", "is_cap") if hasattr(cls, flag)}
        if model.spot is None:
            given.pop("base", None)
        for some in _by_length(rows, given):
            products.append((some, cls(**{name: v[some] if np.ndim(v) else v for name, v in given.items()})))
    return Trades(table, products, faults, unreadable, columns, model)


def _terms_of(cls: type[Product], terms: dict[str, np.ndarray], model: Model) -> dict[str, Any]:
    given = {}
    for field in fields_of(cls):
        if "range" in field.metadata:
            default = model._spot if field.name == "base" else field.default
            default = np.nan if default is dataclasses.MISSING else default
            cells = terms.get(field.name)
            given[field.name] = default if cells is None else np.where(np.isnan(cells), default, cells)
    return given


def _conflicts(
    cls: type[Product], given: dict[str, Any], terms: dict[str, np.ndarray], model: Model, simulated: bool
) -> Iterator[tuple[Any, str, str]]:
    no_base = np.isnan(terms.get("base", np.nan))
    if issubclass(cls, Dated):
        yield given["start"] > given["expiry"], "start", "must not be after the expiry"
        yield (given["start"] < 0) & no_base, "start", "a seasoned trade must give base"
    if "period" in given:
        with np.errstate(all="ignore"):
            count = inflation.count_periods(given["start"], given["expiry"], given["period"])
        yield count > inflation.MAX_PERIODS, "period", f"must give at most {inflation.MAX_PERIODS} periods"
    if cls._form.payoff == "path":
        yield np.bool_(not simulated), "type", "it depends on the path, so it needs the method 'mc'"
        yield np.greater(given["floor"], given["cap"]), "floor", "must not be above the cap"
    if model.spot is None:
        needs_spot = ~no_base | (not issubclass(cls, Dated) or bool(cls._form.tilt))
        yield needs_spot, "type", "it refers to a level of the index, so the model needs a spot"


def _by_length(rows: np.ndarray, given: dict[str, Any]) -> list[np.ndarray]:
    """Trades with many periods apart from those with few, which would otherwise be padded to match."""
    if "period" not in given or not len(rows):
        return [rows] * bool(len(rows))
    count = inflation.count_periods(
        *(np.broadcast_to(given[name], given["expiry"].shape)[rows] for name in ("start", "expiry", "period"))
    )
    size = np.ceil(np.log2(np.maximum(count, 32)))
    groups = [(rows[size == value], 2**value) for value in np.unique(size)]
    return [some for group, most in groups for some in np.array_split(group, np.ceil(len(group) * most / 2**21))]
