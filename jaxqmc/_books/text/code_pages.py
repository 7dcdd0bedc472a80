"""Which code page a file that is not Unicode has.

A book is ASCII but for a few names, which is too little for the detectors that are made for prose. So each code page
is scored by how likely the words that it gives are, in the log of a chance.
"""

import itertools
import math
import re
import unicodedata

WESTERN = "cp1252"
# Letters from the most to the least frequent, and the vowels among them.
_CYRILLIC = "оеаинтсрвлкмдпуяыьгзбчйхжшюцщэфіїєъёґў", "оеаиуяыюэіїєё"
_GREEK = "αοιτενρηςσπκμλυάίόέωγδήύχθφώβξζψϊϋΐΰ", "αοιεηυάίόέωήύώϊϋΐΰ"
_ALPHABETS = {"cp1251": _CYRILLIC, "cp1253": _GREEK, "koi8-r": _CYRILLIC, "cp866": _CYRILLIC}
_JAPANESE = ("cp932", "euc-jp")
_SIGNS = "€£¥§©®°±«»·½¼¾×™№…•\u00a0\u2013\u2014\u2018\u2019\u201c\u201d\u201e"  # noqa: RUF001
_UNLIKELY = -14.0
# What another code page must gain over Windows-1252, which is by far the most common.
_MARGIN = 3.0
# And what one that Windows does not use must gain over those that it does.
_RARE = {"koi8-r": 8.0, "cp866": 4.0, "euc-jp": 4.0}
_MOST_WORDS = 500


def guess_code_page(data: bytes) -> str:
    words = re.finditer(rb"(?<![@-~\x80-\xff])[@-~]*+[\x80-\xff][@-~\x80-\xff]*", data)
    sample = b" ".join(dict.fromkeys(word[0][:200] for word in itertools.islice(words, _MOST_WORDS)))
    scores = {WESTERN: _western(sample.decode(WESTERN, "replace")) + _MARGIN}
    for name in (*_ALPHABETS, *_JAPANESE):
        text = sample.decode(name, "replace")
        scores[name] = _japanese(text) if name in _JAPANESE else _alphabetic(text, *_ALPHABETS[name])
        scores[name] -= _RARE.get(name, 0)
    for name in sorted(scores, key=scores.__getitem__, reverse=True):
        if name == WESTERN or "\ufffd" not in data.decode(name, "replace"):
            break
    return name


def _neighbours(text: str) -> list[tuple[str, str, str]]:
    """Each character that is not ASCII, between those before and after it."""
    padded = f" {text} "
    return [(padded[i], char, padded[i + 2]) for i, char in enumerate(text) if not char.isascii()]


def _western(text: str) -> float:
    """Accented letters stand alone among plain ones."""
    score = 0.0
    for before, char, _ in _neighbours(text):
        if char.isalpha() and char not in "ªºƒˆ":
            score -= 3.0 + 4 * (before.isalpha() and not before.isascii()) + 4 * (before.islower() and char.isupper())
        else:
            score += -4.0 - 3 * (not before.isascii()) if char in _SIGNS else _UNLIKELY
    return score


def _alphabetic(text: str, letters: str, vowels: str) -> float:
    """Words keep to one alphabet and one letter case, and vowels alternate with consonants."""
    score = 0.0
    for before, char, after in _neighbours(text):
        letter = char.lower()
        # Greek capitals carry no accent, and have one sigma.
        if (rank := letters.find(letter)) < 0:
            score += -4.0 if char in _SIGNS else _UNLIKELY
            continue
        score += math.log(0.1) - rank / 10 - 0.3 * char.isupper()
        score -= 6 * any(other.isascii() and other.isalpha() for other in (before, after))
        score -= 5 * (before.islower() and char.isupper()) + 3 * (not before.isalpha() and not after.isalpha())
        score -= 6 * ((letter in "ьъы" and not before.isalpha()) or char == ("ς" if after.isalpha() else "σ"))  # noqa: RUF001
        score -= 2 * (letter == "й" and before.lower() not in vowels)
        if before.isalpha():
            score += 0.3 if (before.lower() in vowels) != (letter in vowels) else -0.6
    if letters == _GREEK[0]:  # A word of small letters has one accent.
        for word in re.findall(r"[^\W\d_a-zA-Z]{3,}", text):
            score -= 0 if word.isupper() else 3 * abs(unicodedata.normalize("NFD", word).count("\u0301") - 1)
    return score


def _japanese(text: str) -> float:
    """A character takes two bytes, and most are kana or among the 2,965 kanji of the first level of JIS X 0208."""
    score = 0.0
    for before, char, after in _neighbours(text):
        code = char.encode("euc-jp", "ignore")
        if "\uff61" <= char <= "\uff9f":  # half-width katakana, of one byte
            score -= 4.5
        elif len(code) == 2 and code[0] in (0xA1, 0xA3, 0xA4, 0xA5):
            score -= 4.5 if char.isalnum() or char in "\u3000・" else 8.0
        else:
            score += -7.0 if len(code) == 2 and 0xB0 <= code[0] <= 0xCF else 1.5 * _UNLIKELY
        score -= 3 * any(other.isascii() and other.islower() for other in (before, after))
    return score
