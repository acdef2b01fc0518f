"""Results that show as a table, in a terminal and in a notebook."""

from abc import ABC, abstractmethod
from html import escape


class Tabular(ABC):
    @abstractmethod
    def cells(self) -> list[list[str]]:
        """The header, and then the rows. Each row begins with its name."""

    def notes(self) -> list[str]:
        """Lines to show under the table."""
        return []

    def __repr__(self) -> str:
        rows = self.cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
            for name, *rest in rows
        ]
        return "\n".join(lines + self.notes())

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        header, *rows = self.cells()
        body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
        head = f"<thead><tr>{tagged('th', header)}</tr></thead>"
        return f"<table>{head}<tbody>{body}</tbody></table>{tagged('p', self.notes())}"
