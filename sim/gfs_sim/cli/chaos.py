"""`gfs-sim chaos`."""

from collections import Counter

import click

from gfs_sim.chaos.oracle import PROMISES
from gfs_sim.chaos.play import play
from gfs_sim.chaos.scenario import draw

_LEAST_COVERAGE = 0.9
_RUNS_TO_JUDGE_COVERAGE = 30  # one run's errors go together, so fewer say little
_VALUES_TO_JUDGE_COVERAGE = 300


@click.command()
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="S", help="The first seed.")
@click.option(
    "--runs", type=click.IntRange(min=1), default=1, metavar="N", help="How many seeds to play."
)
@click.option("--trace", is_flag=True, help="Print every message and every line of the log.")
def chaos(seed: int, runs: int, trace: bool) -> None:
    """Play faults against the daemon, and check its promises. It needs no broker.

    Each seed draws a fleet, options and faults, and always gives the same run. Times are in ticks.
    The exit status is 1 if a promise is broken.
    """
    scored: Counter[str] = Counter()
    held: Counter[str] = Counter()
    failures = []
    for number in range(seed, seed + runs):
        scenario = draw(number)
        click.echo("\n  ".join([f"Seed {number}", *scenario.story()]))
        outcome = play(scenario, click.echo if trace else None)
        scored += outcome.scored
        held += outcome.held
        if (breach := outcome.breach) is None:
            click.echo(f"  Every promise held. The run's digest is {outcome.digest[:12]}.")
        else:
            failure = f"Seed {number} broke at tick {breach.tick:.2f} the promise that "
            failures.append(f"{failure}{PROMISES[breach.promise]}: {breach.detail}")
            click.echo(f"  {failures[-1]}")
    click.echo(f"\n{'State':<10}{'Values':>10}  Within the 95% band")
    for state, count in scored.most_common():
        coverage = held[state] / count
        click.echo(f"{state:<10}{count:>10,}  {coverage:.1%}")
        is_judged = runs >= _RUNS_TO_JUDGE_COVERAGE and count >= _VALUES_TO_JUDGE_COVERAGE
        if is_judged and coverage < _LEAST_COVERAGE:
            failures.append(
                f"Seeds {seed} to {seed + runs - 1} broke the promise that each state's band holds "
                f"{_LEAST_COVERAGE:.0%}: that of {state} holds {coverage:.1%}"
            )
    if failures:
        click.echo("\n".join(["", *failures]), err=True)
        raise click.ClickException("a promise is broken. To replay a seed, add --seed S --trace")
