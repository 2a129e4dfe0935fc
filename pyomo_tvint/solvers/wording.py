"""The sentences that say why a model is infeasible, and why an answer is cut short."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from numbers import Integral
from operator import itemgetter
from typing import Any

from ..reading.locator import Locator
from ..reading.requirements import Kind, Member
from ..runtime.clock import Clock

COMPILED = (
    "Part of the time went into compiling, which is needed only once: solve again, or run "
    "'python -m pyomo_tvint compile' beforehand."
)

_GROUPS_SHOWN = 8
_MISSES_SHOWN = 3
_SERIES_SHOWN, _RUNS_SHOWN, _VALUES_SHOWN = 4, 3, 3  # of a family, and of one series
_NOUNS = {
    Kind.ROW: "rows",
    Kind.ORDERED_SET: "ordered sets",
    Kind.FIXED: "fixed values",
    Kind.LOWER: "lower bounds",
    Kind.UPPER: "upper bounds",
    Kind.BOUNDS: "bounds",
}


def describe_conflict(
    members: list[Member], locate: Locator, time: Any, missed: set[str], is_early: bool
) -> str:
    """Rules and rows come first, and then the bounds and fixed values within which they conflict.

    The names in `missed` are those that the closest plan violates. If the conflict `is_early`, a
    rule is given with the state before the horizon.
    """
    if [member.kind for member in members] == [Kind.ROW]:
        return f"{members[0].name} cannot hold by itself, whatever values the integers take."
    groups: dict[Any, dict[str, Member]] = defaultdict(dict)
    for member in members:
        family = member.subject.name if member.kind is Kind.RULE else _family(member.subject)
        groups[member.kind, family][member.name] = member
    ordered = sorted(groups.items(), key=lambda item: (item[0][0].value, len(item[1])))
    phrases: dict[bool, list[str]] = {True: [], False: []}
    for (kind, family), own in ordered:
        is_main = kind in (Kind.RULE, Kind.ROW, Kind.ORDERED_SET)
        alike = [*own.values()]
        if kind is Kind.RULE:
            phrases[True].append(_rules(alike[0].subject, [m.keyword for m in alike], is_early))
        else:
            phrases[is_main].append(_phrase(kind, family, alike, locate, missed))
    main, limits = (_joined(phrases[is_main]) for is_main in (True, False))
    owners = {id(_control_of(member)): _control_of(member) for member in members}
    (owner, *others) = owners.values()
    opening = "These" if time is None else f"At time {time}, these"
    if owner is not None and not others:
        opening = f"{owner.name} is infeasible by itself. {opening}"
    parts = [f"{opening} cannot all hold: {main or limits}."]
    if main and limits:
        parts.append(f"They conflict together with {limits}.")
    return " ".join(parts)


def describe_doubts(doubtful: list[Member]) -> str:
    """Of a conflict that may be reducible. Not even the family of these was shown to be needed."""
    names = [*dict.fromkeys(m.name if m.keyword else _family(m.subject) for m in doubtful)]
    if not names:
        return "The conflict may list more entries than it needs."
    unsure = ", ".join(names[:_GROUPS_SHOWN]) + ", ..." * (len(names) > _GROUPS_SHOWN)
    return f"The conflict may list more than it needs: {unsure} may play no part."


def describe_end(has_conflict: bool, clock: Clock) -> str:
    """What has ended an explanation early, and what to do."""
    goal = "the conflict was reduced" if has_conflict else "a conflict was found"
    if clock.interrupted:
        return f"The explanation was interrupted before {goal}."
    if clock.is_over:
        return f"The time limit ended the explanation before {goal}; raise time_limit."
    if has_conflict:
        return "The work ran out before each was tested; a larger effort may reduce it."
    return "No conflict was found; a larger effort may find one."


def describe_failure(time: Any, misses: list[tuple[Member, float]], is_first: bool) -> str:
    """`misses` are the least in the first cell that no schedule gets through."""
    phrases = [f"{member.name} by {amount:.3g}" for member, amount in misses[:_MISSES_SHOWN]]
    rest = f" and {len(misses) - len(phrases)} more" * (len(misses) > len(phrases))
    lack = f"misses {' and '.join(phrases)}{rest}" + ", all at once" * (len(misses) > 1)
    if is_first:
        return f"Already at time {time}, the best schedule for that time alone {lack}."
    ending = f": the best for that time alone {lack}" if misses else ""
    return f"Some schedules meet everything before time {time}, and none gets further{ending}."


def _phrase(
    kind: Kind, family: str, members: list[Member], locate: Locator, missed: set[str]
) -> str:
    """Of the members of one kind and one family, series by series."""
    count, first = len(members), members[0].subject
    if kind is Kind.LOWER and all(member.subject.lb == 0 for member in members):
        return f"{first.name} >= 0" if count == 1 else f"{family} >= 0 in {count} entries"
    series: dict[Any, list[tuple[int, Member]]] = defaultdict(list)
    for member in members:
        key, step = _place(member.subject, locate)
        series[key].append((step, member))
    if len(series) > _SERIES_SHOWN:
        value = f" ({_relation(members[0])})" if _is_uniform(members) else ""
        text = f"{count} {_NOUNS[kind]} of {family}{value}, such as {first.name}"
    else:
        in_time = (sorted(own, key=itemgetter(0)) for own in series.values())
        text = ", ".join(part for own in in_time for part in _of_series(kind, own))
    lead = [member.name for member in members if kind is Kind.ROW and member.name in missed]
    is_hidden = len(lead) == 1 and lead[0] not in text
    return f"{text}, among them {lead[0]}" if is_hidden else text


def _place(subject: Any, locate: Locator) -> tuple[Any, int]:
    """Its series, and its step in that: by time, and failing that by a last index that counts."""
    series, _, order = locate(subject)
    if order > -math.inf and locate.has_time_index(subject):
        return series, locate.step(order)
    index = subject.index() if type(subject.index()) is tuple else (subject.index(),)
    if isinstance(index[-1], Integral):
        return (id(subject.parent_component()), index[:-1]), int(index[-1])
    return id(subject), 0


def _of_series(kind: Kind, steps: list[tuple[int, Member]]) -> Iterator[str]:
    """A phrase for each value, or one for all if there are many. The `steps` are in order."""
    by_value: dict[str, list[tuple[int, Member]]] = defaultdict(list)
    for step, member in steps:
        by_value[_relation(member)].append((step, member))
    for relation, own in by_value.items() if len(by_value) <= _VALUES_SHOWN else [("", steps)]:
        groups = groupby(enumerate(own), key=lambda pair: pair[1][0] - pair[0])
        runs = [[member.subject for _, (_, member) in run] for _, run in groups]
        first, last, counted = runs[0][0].name, runs[-1][-1].name, f"{len(own)} {_NOUNS[kind]}"
        if len(runs) > _RUNS_SHOWN:
            yield f"{counted}{relation and f' ({relation})'} with gaps from {first} to {last}"
        elif relation or (len(own) <= 2 and kind is not Kind.BOUNDS):
            yield f"{' and '.join(map(_span, runs))} {relation}".strip()
        elif len(runs) == 1 and len(own) > 1:
            yield f"{counted} from {first} to {last}"
        else:
            yield f"the {_NOUNS[kind]} of " * (kind is not Kind.ROW) + " and ".join(
                map(_span, runs)
            )


def _span(run: list[Any]) -> str:
    ends = [run[0].name, run[-1].name][: len(run)]
    return (" to " if len(run) > 2 else " and ").join(ends)


def _is_uniform(members: list[Member]) -> bool:
    relations = set(map(_relation, members))
    return len(relations) == 1 and "" not in relations


def _relation(member: Member) -> str:
    """What a bound or a fixed value says of its variable."""
    kind, subject, _ = member
    if kind is Kind.FIXED:
        return f"fixed at {subject.value:g}"
    if kind is Kind.LOWER:
        return f">= {subject.lb:g}"
    return f"<= {subject.ub:g}" if kind is Kind.UPPER else ""


def _rules(block: Any, keywords: list[str], is_early: bool) -> str:
    context = ", ".join(_context(block, keywords, is_early))
    return f"{block.name}'s {', '.join(keywords)}" + (f" (with {context})" if context else "")


def _context(block: Any, keywords: list[str], is_early: bool) -> Iterator[str]:
    """The keywords that are no rules by themselves, but say where these stand."""
    names = ["switch_window"] if {"max_switches", "max_starts"} & {*keywords} else []
    has_dwell = bool({"min_dwell", "max_dwell"} & {*keywords})
    names += ["previous", *["held_for"] * has_dwell] * is_early + ["cyclic"]
    for name in names:
        if (value := getattr(block, name)) is not None and value is not False:
            yield f"{name}={value() if callable(value) else value}"


def _family(component: Any) -> str:
    """Its name without any index, its blocks' included."""
    names = []
    while (block := component.parent_block()) is not None:
        names.append(component.parent_component().local_name)
        component = block
    return ".".join(reversed(names))


def _control_of(member: Member) -> Any:
    block = member.subject if member.kind is Kind.RULE else member.subject.parent_block()
    return block if hasattr(block, "_declaration") else None


def _joined(phrases: list[str]) -> str:
    rest = "; and more, which extra_info.conflict lists" * (len(phrases) > _GROUPS_SHOWN)
    return "; ".join(phrases[:_GROUPS_SHOWN]) + rest
