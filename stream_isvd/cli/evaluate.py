"""`stream-isvd evaluate`."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_isvd.cli import values
from stream_isvd.cli.config import setting, together
from stream_isvd.cli.files import file_arguments, file_source, reading_options
from stream_isvd.cli.options import event_options, process_options, start_logging
from stream_isvd.cli.queries import json_option
from stream_isvd.cli.replay import replay
from stream_isvd.events.kinds import Kind
from stream_isvd.model.options import MAX_RANK, Center, Tuning
from stream_isvd.pipeline.settings import BatchSize, Settings
from stream_isvd.svd import METHODS

if TYPE_CHECKING:
    from stream_isvd.evaluation.trials import Result

EXAMPLES = """\b
Examples:
  stream-isvd evaluate ratings.csv --rank 8,16,64
  stream-isvd evaluate edges.tsv --method auto,gkl,rpi --no-refine
  stream-isvd evaluate clicks.jsonl --split time --holdout 0.1 --json
"""


def _several(name: str, parse: Callable[[str], object]) -> values.Parsed:
    return values.Parsed(f"{name},...", lambda text: [parse(part.strip()) for part in text.split(",")])


def _method(text: str) -> str:
    if text not in METHODS:
        raise ValueError(f"{text!r} is not one of {', '.join(METHODS)}.")
    return text


def _share(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a number between 0 and 1, such as 0.2.")


# fmt: off
_trial_options = together(
    setting("--rank", type=_several("N", values.whole(1, MAX_RANK).parse), multiple=True,
            default=[str(Tuning.rank)], help="The ranks to try."),
    setting("--method", type=_several("NAME", _method), multiple=True, default=[Tuning.method],
            help=f"The methods to try, of {', '.join(METHODS)}."),
    setting("--split", type=click.Choice(["random", "time"]), default="random",
            help="Test on random pairs, or on the new pairs among the latest events."),
    setting("--holdout", type=values.Parsed("X", _share), default=0.2, help="The share to hold out."),
    setting("--batch-size", type=values.whole(), default=1000, help="Events to apply at a time."),
    setting("--seed", type=values.whole(0, 2**63 - 1), default=0, help="One seed gives one result."),
)
_AS_IN_REPLAY = ("subspace", "iterations", "max_drift", "no_refine", "undirected", "center", "half_life",
                 "max_reject_ratio")
# fmt: on


@click.command(epilog=EXAMPLES)
@file_arguments
@event_options
@_trial_options
@json_option
@reading_options
@process_options
def evaluate(**options: Any) -> None:
    """Find which rank and method suit your data.

    It holds events out, streams the rest as `replay` would, and reports accuracy beside a fresh SVD and a
    popularity or mean baseline.
    """
    from stream_isvd.evaluation.reading import read_all
    from stream_isvd.evaluation.split import hold_out
    from stream_isvd.evaluation.trials import compare
    from stream_isvd.pipeline.meaning import new_meaning

    start_logging(options)
    logging.getLogger("stream_isvd.pipeline.job").setLevel(logging.WARNING)  # its snapshots are not kept
    settings, seed = _settings(options), options["seed"]
    events, kind, rejected = read_all(file_source(options), settings.kind, options["max_reject_ratio"])
    undirected, by_time = new_meaning(settings, kind).undirected, options["split"] == "time"
    split = hold_out(
        events, kind, fraction=options["holdout"], by_time=by_time, undirected=undirected, seed=seed
    )
    results = list(compare(split, settings, _distinct(options["rank"]), _distinct(options["method"]), seed))
    facts = {
        "kind": kind.value,
        "split": options["split"],
        "events": len(events),
        "rejected": rejected,
        "train_events": len(split.train),
        "test_pairs": len(split.test.rows),
        "cold_pairs": split.cold,
    }
    if options["as_json"]:
        click.echo(json.dumps(facts | {"results": [asdict(result) for result in results]}))
    else:
        click.echo("\n".join([*_summary(facts), "", *_table(results)]))


evaluate.params += [param for param in replay.params if param.name in _AS_IN_REPLAY]


def _distinct(lists: Sequence[Sequence[Any]]) -> list[Any]:
    return list(dict.fromkeys(item for items in lists for item in items))


def _settings(options: dict[str, Any]) -> Settings:
    shared = {name: options[name] for name in ("subspace", "iterations", "max_drift", "seed")}
    return Settings(
        Path(),
        kind=options["kind"] and Kind(options["kind"]),
        center=options["center"] and Center(options["center"]),
        undirected=options["undirected"],
        half_life=options["half_life"],
        tuning=Tuning(refine=not options["no_refine"], **shared),
        policy=BatchSize(options["batch_size"]),
    )


def _summary(facts: dict[str, Any]) -> Iterator[str]:
    yield (
        f"{facts['events']:,} events ({facts['kind']}), {facts['split']} split: "
        f"trained on {facts['train_events']:,}, tested on {facts['test_pairs']:,} pairs."
    )
    if facts["cold_pairs"]:
        yield f"Pairs not tested, as training never saw one of their ids: {facts['cold_pairs']:,}."
    if facts["rejected"]:
        yield f"Bad records skipped: {facts['rejected']:,}."


def _table(results: Sequence["Result"]) -> Iterator[str]:
    lines = [["model", "rank", *results[0].accuracy, "seconds"]]
    for result in results:
        accuracy = [f"{x:.4f}" if x == 0 or 1e-3 <= x < 1e6 else f"{x:.3e}" for x in result.accuracy.values()]
        seconds = "" if result.seconds is None else f"{result.seconds:.2f}"
        lines.append([result.model, str(result.rank or ""), *accuracy, seconds])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for model, *numbers in lines:
        yield "  ".join([model.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]).rstrip()
