"""Keep users' text from acting on a terminal."""


def printable(text: str) -> str:
    """Control characters, escape sequences among them, are spelled out."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
