"""Users' text in a CSV file that a spreadsheet will open."""


def as_text(text: str) -> str:
    """Keep a spreadsheet from running a text as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula else text
