"""The code uses the field's terms, and not the words that this project once coined for them."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

STANDARD_TERMS = {
    r"doubts?": "uncertainty",
    r"grains?": "noise correlation",
    r"cautions?": "coefficients",
    r"adaptations?": "noise conditioning",
    r"halvings": "pyramid levels",
    r"stand[-_]?ins?": "custom autograd function",
    r"lean": "checkpointed",
    r"listeners?": "reporter",
    r"enlarge[dr]": "interpolated",
    r"holds[ _]back": "filters less",
}

FORMER_NAMES = "adaptation|caution|doubt|grain|halvings"
"""Public arguments and attributes that still work, and are the keys in stored files."""

EXCEPTIONS = re.compile(
    rf"""
    "(given_)?({FORMER_NAMES})"  # as a key
    | ``({FORMER_NAMES})``       # where a docstring mentions the former name
    | event\.Listener            # Numba's class
    """,
    re.VERBOSE,
)
EXEMPT_FILES = {"test_former_names.py", "test_wording.py"}


def coined_words(text: str) -> list[str]:
    """Return a line of advice for each coined word in the text, within names too."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", EXCEPTIONS.sub("", text)).lower()
    found = re.finditer(rf"(?<![a-z])(?:({')|('.join(STANDARD_TERMS)}))(?![a-z])", text)
    terms = list(STANDARD_TERMS.values())
    return [f"{word[0]}: write {terms[word.lastindex - 1]}" for word in found]


@pytest.mark.parametrize("folder", ["torchdiff", "scripts", "tests"])
def test_no_coined_word_is_in_a_name_or_in_prose(folder):
    paths = [path for path in (ROOT / folder).rglob("*.py") if path.name not in EXEMPT_FILES]
    found = [
        f"{path.relative_to(ROOT)}: {advice}"
        for path in paths
        for advice in coined_words(f"{path.stem}\n{path.read_text('utf-8')}")
    ]
    assert paths
    assert not found, "\n".join(found)


def test_the_search_finds_words_within_names_and_skips_stored_keys():
    assert coined_words('QuietListener(MOST_DOUBT, clean, options["caution"])') == [
        "listener: write reporter",
        "doubt: write uncertainty",
    ]
