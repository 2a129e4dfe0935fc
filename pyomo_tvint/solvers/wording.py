"""The sentences that say why a model is infeasible."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ..reading.requirements import Kind, Member

_GROUPS_SHOWN = 8
_MISSES_SHOWN = 3
_SIDES = {Kind.LOWER: "lower", Kind.UPPER: "upper"}


def describe_conflict(members: list[Member], time: Any, missed: set[str], is_early: bool) -> str:
    """Rules and rows come first, and then the bounds and fixed values within which they conflict.

    The names in `missed` are those that the closest plan violates. If the conflict `is_early`, a
    rule is given with the state before the horizon.
    """
    groups: dict[Any, dict[str, Member]] = defaultdict(dict)
    for member in members:
        family = member.subject.name if member.kind is Kind.RULE else _family(member.subject)
        groups[member.kind, family][member.name] = member
    ordered = sorted(groups.items(), key=lambda item: (item[0][0].value, len(item[1])))
    phrases: dict[bool, list[str]] = {True: [], False: []}
    for (kind, family), own in ordered:
        is_main = kind in (Kind.RULE, Kind.ROW, Kind.ORDERED_SET)
        phrases[is_main].append(_phrase(kind, family, [*own.values()], missed, is_early))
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
    if not (
        names := [*dict.fromkeys(m.name if m.keyword else _family(m.subject) for m in doubtful)]
    ):
        return "Each kind of these is needed; the work ran out before each entry was tested."
    unsure = ", ".join(names[:_GROUPS_SHOWN]) + ", ..." * (len(names) > _GROUPS_SHOWN)
    return f"Some of these may play no part: the work ran out before {unsure} had been tested."


def describe_failure(time: Any, misses: list[tuple[Member, float]], is_first: bool) -> str:
    """`misses` are the least in the first cell that no schedule gets through."""
    phrases = [f"{member.name} by {amount:.3g}" for member, amount in misses[:_MISSES_SHOWN]]
    rest = f" and {len(misses) - len(phrases)} more" * (len(misses) > len(phrases))
    lack = f"misses {', '.join(phrases)}{rest}"
    if is_first:
        return f"Already at time {time}, the best schedule {lack}."
    ending = f": the best of them {lack}" if misses else ""
    return f"Some schedules meet everything before time {time}, and none gets further{ending}."


def _phrase(
    kind: Kind, family: str, members: list[Member], missed: set[str], is_early: bool
) -> str:
    first, last, count = members[0].subject, members[-1].subject, len(members)
    if kind is Kind.RULE:
        keywords = [member.keyword for member in members]
        context = ", ".join(_context(first, keywords, is_early))
        return f"{family}'s {', '.join(keywords)}" + (f" (with {context})" if context else "")
    if kind is Kind.LOWER and all(member.subject.lb == 0 for member in members):
        return f"{first.name} >= 0" if count == 1 else f"{family} >= 0 in {count} entries"
    if count <= 2:
        return " and ".join(map(_single, members))
    if kind in (Kind.ROW, Kind.ORDERED_SET):
        lead = [member.name for member in members if member.name in missed]
        if len(lead) == 1:
            return f"{lead[0]} and {count - 1} more rows of {family}"
        return f"{count} rows from {first.name} to {last.name}"
    what = "fixed values" if kind is Kind.FIXED else f"{_SIDES.get(kind, '')} bounds".strip()
    return f"{count} {what} from {first.name} to {last.name}"


def _single(member: Member) -> str:
    kind, subject, _ = member
    if kind is Kind.FIXED:
        return f"{subject.name} fixed at {subject.value:g}"
    if kind in _SIDES:
        sign, bound = (">=", subject.lb) if kind is Kind.LOWER else ("<=", subject.ub)
        return f"{subject.name} {sign} {bound:g}"
    return member.name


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
