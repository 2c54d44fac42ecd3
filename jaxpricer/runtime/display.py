"""How results show themselves in a notebook."""

import base64
import html
import io
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure


def as_html(text: str, *tables: "pl.DataFrame", figure: "Figure | None" = None) -> str:
    parts = [f"<pre>{html.escape(text)}</pre>", *(table._repr_html_() for table in tables)]
    if figure is not None:
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=80)
        parts.append(f'<img src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">')
    return "\n".join(parts)
