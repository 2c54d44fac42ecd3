"""Tables as people save them: CSV, TSV, xlsx and Parquet, in and out."""

from jaxpricer.files.tables.margins import is_value, without_margins
from jaxpricer.files.tables.reader import as_plain_text, read_file, read_table
from jaxpricer.files.tables.table import Reading, Table, describe_lines, header_key, unique_names
from jaxpricer.files.tables.writer import write_table

__all__ = [
    "Reading",
    "Table",
    "as_plain_text",
    "describe_lines",
    "header_key",
    "is_value",
    "read_file",
    "read_table",
    "unique_names",
    "without_margins",
    "write_table",
]
