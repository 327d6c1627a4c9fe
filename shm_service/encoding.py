"""Decoding users' text files, whichever program and system saved them."""

import codecs
import locale
import re
from contextlib import suppress

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A code page leaves no mark, and a heading is too short for statistics. Its words give it away.
_WORDS = {
    "cp1251": "врем|дата|ускор|датчик|канал|темпер|частот|мост",
    "gbk": "时间|加速度|温度|通道|频率|测点|日期|桥梁",
    "cp932": "時間|時刻|加速度|温度|周波数|振動|日時|橋梁",
    "cp949": "시간|가속도|온도|채널|주파수|날짜|교량",
    "cp950": "時間|加速度|溫度|頻率|橋梁",
}


def wide_encoding(head: bytes) -> str | None:
    """Name the UTF-16 or UTF-32 of a file that begins so; None if ASCII stands for itself."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    even, odd = head[:200:2], head[1:200:2]
    if not marked and (even.count(0) > len(even) / 2) != (odd.count(0) > len(odd) / 2):
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return marked


def decode(raw: bytes) -> tuple[str, bool]:
    """Decode UTF-8 or a Windows code page. Also say whether the letters can be trusted."""
    raw = raw.removeprefix(codecs.BOM_UTF8)
    with suppress(UnicodeDecodeError):
        return raw.decode(), True
    for page, words in _WORDS.items():
        with suppress(UnicodeDecodeError):
            if re.search(words, text := raw.decode(page), re.I):
                return text, True
    if (page := locale.getencoding()).startswith("cp"):  # this machine probably wrote it
        with suppress(UnicodeDecodeError):
            return raw.decode(page), True
    # Line by line, as a file edited with two programs can be partly UTF-8.
    text = "".join(map(_western, raw.splitlines(keepends=True)))
    return text, not is_garbled(text)


def is_garbled(text: str) -> bool:
    """Western letters come one or two at a time; another script read as Western comes in runs."""
    return bool(re.search(r"[\xa1-\xff\u0152-\u02dc\u2018-\u2122]{3}|\ufffd", text))


def _western(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def with_newlines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
