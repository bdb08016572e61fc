"""What is done to the words of a command line before they are parsed."""

from collections.abc import Iterable, Sequence

from analysis.settings.declaring import Declared


def with_hyphens(flag: str) -> str:
    """BIDS Apps spell their options with underscores too."""
    return flag.replace("_", "-")


def spelled_out(words: Sequence[str], settings: Iterable[Declared]) -> list[str]:
    """With the flag before each of several labels, as the parser needs it.

    Raises ValueError where an option that takes one value is given two. The parser would keep the
    last, and say nothing.
    """
    settings = list(settings)
    options = {flag: each for each in settings for flag in _flags(each)}
    missing_arguments = sum(each.is_required and not _flags(each) for each in settings)
    values: dict[str, str] = {}
    result: list[str] = []
    list_flag = None
    remaining = iter(words)
    for word in remaining:
        if word == "--":
            return [*result, word, *remaining]
        flag, value = _split(word)
        if (option := options.get(flag)) is None:
            is_label = list_flag and not missing_arguments and not word.startswith("-")
            result.append(f"{list_flag}={word}" if is_label else word)
            if missing_arguments and not word.startswith("-"):
                missing_arguments -= 1
                list_flag = None
            continue
        result.append(word)
        if not option.metavar:
            value = flag if "/" in option.flag else ""
        elif value is None and (value := next(remaining, None)) is not None:
            result.append(value)
        list_flag = flag if option.metavar.endswith(" ...") else None
        if value is None or option.is_repeatable:
            continue
        if (first := values.setdefault(option.name, value)) != value:
            raise ValueError(
                f"{option.long_flag} is given twice, as {first} and as {value}, and takes only "
                "one. Leave one out."
            )
    return result


def _flags(setting: Declared) -> list[str]:
    spellings = setting.flag.replace("/", " ").split()
    return [with_hyphens(each) for each in spellings if each.startswith("-")]


def _split(word: str) -> tuple[str, str | None]:
    """The flag, and the value that is joined to it, as in --radius=8 and -oDIR."""
    if word.startswith("--"):
        flag, equals, value = word.partition("=")
        return with_hyphens(flag), value if equals else None
    if word.startswith("-"):
        return word[:2], word[2:] or None
    return "", None
