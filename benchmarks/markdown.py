"""Markdown tables, and putting them between a page's `<!-- name -->` and `<!-- /name -->`."""

import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs" / "measurements"


def table(header: Sequence[object], rows: Sequence[Sequence[object]]) -> str:
    """Padded, so that it also reads well in a terminal."""
    if not rows:
        return "Not measured."
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def duration(seconds: float) -> str:
    unit, scale = (
        ("s", 1) if seconds >= 0.9995 else ("ms", 1e3) if seconds >= 9.995e-4 else ("µs", 1e6)
    )
    return f"{seconds * scale:.3g} {unit}"


def factor(ratio: float) -> str:
    """Two figures, which is all that a time on a shared machine is good for."""
    return f"{ratio:.{0 if ratio >= 9.95 else 1 if ratio >= 0.995 else 2}f}x"


def mean_factor(ratios: Sequence[float]) -> str:
    return factor(statistics.geometric_mean(ratios)) if ratios else "-"


def version_key(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def caption(
    counted: Sequence[Mapping[str, str]] = (), timed: Sequence[Mapping[str, str]] = ()
) -> str:
    """Where stored rows come from."""

    def versions(rows: Iterable[Mapping[str, str]]) -> str:
        return " and ".join(sorted({row["jax"] for row in rows}, key=version_key))

    timed = [row for row in timed if row["value"]]
    machines = " and ".join(sorted({row["machine"] for row in timed}))
    sentences = [f"Counted with JAX {versions(counted)}."] * bool(counted)
    return " ".join(sentences + [f"Timed with JAX {versions(timed)} on {machines}."] * bool(timed))


def fill(docs: Path, blocks: Mapping[str, str]) -> None:
    """Rewrite each marked block that `blocks` names, on whichever page in `docs` has it."""

    def replace(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- {name} -->\n{blocks[name]}\n<!-- /{name} -->" if name in blocks else match[0]

    for page in docs.glob("*.md"):
        old = page.read_text(encoding="utf-8")
        new = re.sub(r"<!-- ([\w-]+) -->.*?<!-- /\1 -->", replace, old, flags=re.DOTALL)
        if new != old:
            page.write_text(new, encoding="utf-8")
