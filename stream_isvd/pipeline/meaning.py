"""Settles what the entries mean, from the options and the stored model."""

from stream_isvd.errors import UsageError
from stream_isvd.events.kinds import Kind
from stream_isvd.model.options import Center, Meaning
from stream_isvd.pipeline.settings import Settings


def new_meaning(settings: Settings, kind: Kind) -> Meaning:
    center = settings.center or (Center.USER_ITEM if kind is Kind.RATINGS else Center.NONE)
    check_decay(settings.half_life, center)
    if settings.undirected and kind is not Kind.EDGES:
        raise UsageError(f"--undirected mirrors edges between nodes, but these events are {kind}.")
    return Meaning(kind, center, bool(settings.undirected), settings.half_life)


def check_decay(half_life: float | None, center: Center) -> None:
    if half_life and center is not Center.NONE:
        raise UsageError(
            f"--half-life cannot go with --center {center}: a rating does not fade towards zero, and its "
            "baseline would not fade with it. Pass --center none, or leave out --half-life."
        )


def check_agrees(settings: Settings, stored: Meaning) -> None:
    """An option that was left out follows the stored model. One that was given must match it."""
    for flag, given, held in (
        ("--kind", settings.kind, stored.kind),
        ("--center", settings.center, stored.center),
        ("--undirected", settings.undirected, stored.undirected),
        ("--half-life", settings.half_life, stored.half_life),
    ):
        if given is not None and given != held:
            raise UsageError(
                f"The model in {settings.out} was built with {_spelled(flag, held)}, which contradicts "
                f"{_spelled(flag, given)}. Leave the option out, or choose another --out."
            )


def _spelled(flag: str, value: object) -> str:
    if value is None or value is False:
        return f"no {flag}"
    if value is True:
        return flag
    return f"{flag} {value:g}s" if isinstance(value, float) else f"{flag} {value}"
