"""Lines of delimited text that were cut short or run together, which a parser reads as wrong numbers."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable

from koetc_learn.logs.formats.text_layout import COMMENT_MARKS, NUMBER, split

FEW, RARE = 3, 0.03  # lines, and their share. If more are short, the writer leaves out empty cells
COMPARED = 200  # lines, with whose last cells that of an unfinished last line is compared


def broken_lines(lines: Iterable[str], delimiter: str, named: int) -> list[int]:
    """Their indices among the rows. `named` is the number of columns that the header gives a name."""
    counts: Counter[int] = Counter()
    rows: dict[int, list[tuple[int, str]]] = defaultdict(list)
    recent: deque[str] = deque(maxlen=COMPARED)
    row, usual, inside_quotes = -1, 0, False
    for line in lines:
        row += not inside_quotes
        if '"' in line or inside_quotes:
            continued, inside_quotes = inside_quotes, inside_quotes ^ (line.count('"') % 2 == 1)
            if continued or inside_quotes:
                continue
            count = len(split(line.rstrip("\n"), delimiter))
        else:
            count = len(line.split()) if delimiter == " " else line.count(delimiter) + 1
        if count != usual or not line.endswith("\n"):
            if not line.strip(delimiter + " \n\0") or line.lstrip().startswith(COMMENT_MARKS):
                continue
            rows[count].append((row, line))
            usual = count if counts[count] >= counts[usual] else usual
        counts[count] += 1
        recent.append(line)
    broken = []
    for count, odd in rows.items():
        if count < usual and counts[count] <= max(FEW, RARE * counts[usual]):
            broken += [row for row, _ in odd]
        elif count > max(usual, named):
            broken += [row for row, line in odd if any(map(NUMBER.fullmatch, split(line.rstrip(), delimiter)[usual:]))]
    if len(recent) > COMPARED // 10 and not recent[-1].endswith("\n"):
        *others, last = (len(["", *split(line.rstrip("\n\0"), delimiter)][-1]) for line in recent)
        broken += [row] * (last < min(others))
    return sorted(set(broken))
