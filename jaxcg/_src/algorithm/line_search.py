"""A strong-Wolfe bracket and zoom that sees only scalars and has no branches.

The caller evaluates the steps that `trial_steps` names and hands them to `advance`, then calls
`propose` if the search goes on.
"""

import dataclasses
import enum
import functools
import numbers
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm.interpolation import Trial, minimiser
from jaxcg._src.support.vectors import select

# How far an extrapolation may go, by the model and without one. Both grow with each round.
MODEL_GROWTH = 100.0
BLIND_GROWTH = 8.0
# A blind search begins with a tiny trial, so its first model may go further. It is also held to
# more of the decrease, which a leap onto a distant plateau does not deliver.
FIRST_GROWTH = 1e4
FIRST_C1 = 0.1
# The share of the slope that its early trials may keep, since later steps build on this one.
CAREFUL = 0.1
# In its first rounds, a trial that changes the slope by less than this is judged by slope alone.
TINY_ROUNDS, TINY_BEND = 8, 1e-3
# A share of the slope that is too large to leave to rounding.
ROUGH = 4e-6
# f may stay the same along a step that promises this many roundings of the first value.
HIDDEN = 64
# A search is not narrowed below this share of the grain.
FINEST = 0.25
# Backing off from a non-finite trial.
BLIND_SHRINK = 0.1
# How near to an end of the bracket a trial may fall: while the model is trusted, and later.
FIRST_MARGIN = 1e-4
MARGIN = 0.1
# A search that grew its step this much and met no upturn has found no bottom.
ENDLESS_GROWTH = 1e15


@dataclasses.dataclass(frozen=True, kw_only=True)
class StrongWolfe:
    """Find a step `a` with `f(a) <= f(0) + c1 a f'(0)` and `|f'(a)| <= c2 |f'(0)|`.

    Attributes:
        c1: The share of the predicted decrease that a step must deliver.
        c2: How far the slope must flatten.
        probe: A stricter `c2` for the first trial of each search, because conjugacy needs
            near-exact steps. None is 1e-3, relaxed to `c2` where memory makes up for it.
        approximate: Judge by slopes alone where values differ only by rounding (Hager and
            Zhang, 2005), and stop the solve once nothing improves.
        first_step: The first trial. "scaled" predicts it from the last step; "unit" is 1.
        step_bounds: Clip the accepted step to this interval, even if that undoes the conditions.
        max_trials: Give up after this many rounds of trials, and keep the best.
        width: Evaluate this many steps per round, in one vmapped call.
    """

    c1: float = 1e-4
    c2: float = 0.7
    probe: float | None = None
    approximate: bool = True
    first_step: Literal["scaled", "unit"] = "scaled"
    step_bounds: tuple[float, float] | None = None
    max_trials: int = 30
    width: int = 1

    def __post_init__(self) -> None:
        if not 0 < self.c1 < self.c2 < 1:
            raise ValueError(
                f"StrongWolfe needs 0 < c1 < c2 < 1, got c1={self.c1} and c2={self.c2}. "
                "Try c1=1e-4 and c2=0.7."
            )
        if self.probe is not None and not 0 <= self.probe < 1:
            raise ValueError(f"probe must be None or lie in [0, 1), got {self.probe}.")
        if self.first_step not in ("scaled", "unit"):
            raise ValueError(f'first_step must be "scaled" or "unit", got {self.first_step!r}.')
        if self.step_bounds is not None:
            object.__setattr__(self, "step_bounds", tuple(self.step_bounds))
            if len(self.step_bounds) != 2 or not 0 <= self.step_bounds[0] < self.step_bounds[1]:
                raise ValueError(
                    f"step_bounds must be (low, high) with 0 <= low < high, got {self.step_bounds}."
                )
        for name in ("max_trials", "width"):
            count = getattr(self, name)
            if not isinstance(count, numbers.Integral) or count < 1:
                raise ValueError(f"{name} must be a positive integer, got {count!r}.")


class Verdict(enum.IntEnum):
    """How a search ended."""

    OPEN = 0
    FOUND = 1
    FAILED = 2
    NOT_FINITE = 3
    UNBOUNDED = 4


class Line(NamedTuple):
    """What stays fixed during one search."""

    value: Array
    slope: Array
    first_step: Array
    noise: Array
    """Values closer than this cannot be told apart."""
    ceiling: Array
    """No step may end above this value."""
    grain: Array
    """How much f changes when x is rounded, or zero to search on below that."""
    is_blind: Array
    """Whether nothing is known of how long the step should be."""


class Search(NamedTuple):
    """What a search has learnt so far."""

    step: Array
    """The next step to try."""
    flatness: Array
    """The share of the starting slope that it may keep."""
    low: Trial
    """The longest step known to be too short."""
    other: Trial
    """The shortest step known to be too long; until there is one, the previous `low`."""
    best_step: Array
    best_value: Array
    rounds: Array
    verdict: Array
    """Not OPEN when the search has ended and `step` only remains to be evaluated."""


class Finding(NamedTuple):
    """A trial, and what else the search needs to know of it."""

    trial: Trial
    is_solved: Array
    """Whether it passes the solver's stopping test."""
    is_bent: Any = None
    """Whether a bound has clipped the step. None without bounds."""
    forecast: Any = None
    """The change in f that the old gradient predicts for the clipped move."""


class Outcome(NamedTuple):
    """The result of one round of trials."""

    verdict: Array
    moves: Array
    """Whether to take the chosen trial. Even a failed search takes its best."""
    choice: Array
    trial: Trial


def begin(value: Array, slope: Array, step: Array, probe: Array) -> Search:
    origin = Trial(jnp.zeros_like(step), value, slope)
    rounds, verdict = jnp.int32(0), _code(Verdict.OPEN)
    return Search(step, probe, origin, origin, origin.step, value, rounds, verdict)


def trial_steps(search: Search, width: int) -> Array:
    """The model's step, then `width - 1` more, alternately above and below it."""
    rank = np.arange(width)
    factors = jnp.asarray(2.0 ** np.where(rank % 2, (rank + 1) // 2, -rank // 2), search.step.dtype)
    # Spread by odds, so that every step stays inside a bracket.
    reach = search.step - search.low.step
    share = jnp.where(_is_bracketed(search), reach / (search.other.step - search.low.step), 0)
    spread = search.low.step + reach * factors / (1 + share * (factors - 1))
    return jnp.where((rank == 0) | (search.verdict != Verdict.OPEN.value), search.step, spread)


def advance(
    options: StrongWolfe,
    line: Line,
    search: Search,
    findings: list[Finding],
    rounds_left: Array,
) -> tuple[Search, Outcome]:
    """Take in one round of trials. The budget of evaluations allows `rounds_left` more."""
    trials, merits = [finding.trial for finding in findings], []
    for trial, is_solved, is_bent, bent_forecast in findings:
        forecast = trial.step * line.slope
        is_flat = jnp.abs(trial.slope) <= -search.flatness * line.slope
        is_flat &= ~_is_rough(line, search.rounds, trial)
        if is_bent is not None:
            forecast = jnp.where(is_bent, jnp.minimum(bent_forecast, 0), forecast)
            # Past a bend the minimum may be a kink, where no step is flat. And the slope has lost
            # the clipped variables' share, so a blind search goes on for as long as f falls.
            least = jnp.where(line.is_blind, 0, options.c2 * line.slope)
            is_flat = jnp.where(is_bent, (trial.slope >= least) | _is_bracketed(search), is_flat)
        decreases = _decreases(options, line, trial, forecast)
        merits.append(jnp.where(decreases & (is_flat | is_solved), jnp.abs(trial.slope), jnp.inf))
        search = _absorb(line, search, trial, decreases)
    found = functools.reduce(jnp.minimum, merits) < jnp.inf

    choice, chosen = jnp.int32(0), trials[0]
    for index, trial in enumerate(trials[1:], 1):
        is_flattest = merits[index] < functools.reduce(jnp.minimum, merits[:index])
        wins = jnp.where(found, is_flattest, trial.step == search.best_step)
        choice, chosen = select(wins, (jnp.int32(index), trial), (choice, chosen))

    has_best = search.best_step > 0
    resolution = 4 * jnp.finfo(search.step.dtype).eps * search.other.step
    resolution = jnp.maximum(resolution, FINEST * line.grain / -line.slope)
    has_room = ~_is_bracketed(search) | (search.other.step - search.low.step > resolution)
    fails = ~has_room | ~(line.slope < 0) | (search.rounds + 1 >= options.max_trials)
    # The last evaluation is kept for going back to the best trial.
    is_spent = rounds_left <= has_best.astype(jnp.int32)
    verdict = jnp.where(fails, _diagnose(search, line), _code(Verdict.OPEN))
    verdict = jnp.where(found | is_spent, _code(Verdict.FOUND), verdict)

    last_step = jnp.where(found, chosen.step, search.best_step)
    if options.step_bounds is not None:
        last_step = jnp.where(found, jnp.clip(last_step, *options.step_bounds), last_step)
    # No vector is kept for a rejected trial, so ending on one takes another evaluation.
    returns = (last_step > 0) & (last_step != chosen.step) & (rounds_left > 0)
    has_returned = search.verdict != Verdict.OPEN.value
    is_usable = is_finite(chosen) & (chosen.value <= line.ceiling)
    outcome = Outcome(
        verdict=jnp.where(
            has_returned,
            jnp.where(is_usable, search.verdict, _code(Verdict.FAILED)),
            jnp.where(returns, _code(Verdict.OPEN), verdict),
        ),
        moves=is_usable & (has_returned | found | (last_step == chosen.step)),
        choice=choice,
        trial=chosen,
    )
    return search._replace(step=last_step, rounds=search.rounds + 1, verdict=verdict), outcome


def propose(options: StrongWolfe, line: Line, search: Search) -> Search:
    """Choose the next trial. It is apart from `advance` because most rounds need none."""
    step, is_modelled = _next_step(search, line)
    # Where a safeguard overruled the first interpolation, the next trial is a probe too.
    relaxes = is_modelled | (search.rounds > 1)
    careful = jnp.maximum(search.flatness, min(CAREFUL, options.c2))
    relaxed = jnp.where(line.is_blind & (search.rounds <= 2), careful, options.c2)
    return search._replace(
        step=jnp.where(search.verdict == Verdict.OPEN.value, step, search.step),
        flatness=jnp.where(relaxes, relaxed, search.flatness),
    )


def _code(verdict: Verdict) -> Array:
    return jnp.int32(verdict.value)


def is_finite(trial: Trial) -> Array:
    return jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)


def _is_bracketed(search: Search) -> Array:
    return search.other.step > search.low.step


def _is_rough(line: Line, rounds: Array, trial: Trial) -> Array:
    """Whether a blind search's second trial missed the minimum only by the rounding of its first.

    In float32 that is in the fourth digit, which is worth one more trial.
    """
    most, miss = (
        FIRST_GROWTH * float(jnp.finfo(trial.slope.dtype).eps),
        jnp.abs(trial.slope / line.slope),
    )
    if most < ROUGH:
        return jnp.bool_(False)
    return line.is_blind & (rounds == 1) & (miss > ROUGH) & (miss < most)


def _decreases(options: StrongWolfe, line: Line, trial: Trial, forecast: Array) -> Array:
    """Armijo's condition, up to rounding. A non-finite trial is a step too long."""
    c1 = max(options.c1, min(FIRST_C1, options.c2 / 2))
    limit = line.value + jnp.where(line.is_blind, c1 * forecast, options.c1 * forecast) + line.noise
    if options.approximate:
        # Terms that cancel, as at a minimum of zero, can hide a decrease far above the noise.
        is_hidden = -forecast < HIDDEN * jnp.finfo(limit.dtype).eps * jnp.abs(line.ceiling)
        limit = jnp.where(is_hidden & (trial.value == line.value), line.value, limit)
    return is_finite(trial) & (trial.value <= jnp.minimum(limit, line.ceiling))


def _absorb(line: Line, search: Search, trial: Trial, decreases: Array) -> Search:
    """Narrow the bracket so that it still holds a Wolfe step, and remember the best trial."""
    low, other = search.low, search.other
    is_bracketed = _is_bracketed(search)
    is_inside = (trial.step > low.step) & (~is_bracketed | (trial.step < other.step))
    is_short = decreases & (trial.slope < 0) & (trial.value <= low.value + line.noise)
    is_best = is_finite(trial) & (trial.value < search.best_value)
    # A blind trial can be too short for f to show it, as when f is a difference that starts at 0.
    is_tiny = line.is_blind & ~is_bracketed & (search.rounds < TINY_ROUNDS) & is_finite(trial)
    is_tiny &= jnp.abs(trial.slope - line.slope) < -TINY_BEND * line.slope
    by_slopes = line.value + 0.5 * trial.step * (line.slope + trial.slope)
    seen = trial._replace(value=jnp.where(is_tiny, by_slopes, trial.value))
    is_short |= is_tiny
    return search._replace(
        low=select(is_inside & is_short, seen, low),
        other=select(is_inside & ~(is_short & is_bracketed), select(is_short, low, trial), other),
        best_step=jnp.where(is_best, trial.step, search.best_step),
        best_value=jnp.where(is_best, trial.value, search.best_value),
    )


def _next_step(search: Search, line: Line) -> tuple[Array, Array]:
    """Interpolate in a bracket, else extrapolate. Also tell whether the model had its way."""
    is_bracketed = _is_bracketed(search)
    near, far = select(is_bracketed, (search.low, search.other), (search.other, search.low))
    fraction = minimiser(near, far, line.noise)
    boldness = 1 + (search.rounds - 1).astype(fraction.dtype) ** 2

    # The model is trusted at first. Later a margin makes sure that the bracket shrinks.
    margin = jnp.where(search.rounds == 1, FIRST_MARGIN, MARGIN)
    last = select(is_bracketed, search.other, search.low)
    margin = jnp.where(_is_rough(line, search.rounds - 1, last), 0, margin)
    blind = jnp.where(near.step > 0, 0.5, BLIND_SHRINK / boldness)
    inside = jnp.clip(fraction, jnp.where(near.step > 0, margin, FIRST_MARGIN), 1 - margin)
    inside = jnp.where((fraction > 0) & (fraction < 1) & is_finite(far), inside, blind)

    growth = jnp.where(line.is_blind & (search.rounds == 1), FIRST_GROWTH, MODEL_GROWTH * boldness)
    beyond = jnp.clip(fraction, 1 + margin * boldness, growth)
    beyond = jnp.where((fraction > 1) & (fraction < jnp.inf), beyond, BLIND_GROWTH * boldness)
    guarded = jnp.where(is_bracketed, inside, beyond)
    return near.step + guarded * (far.step - near.step), guarded == fraction


def _diagnose(search: Search, line: Line) -> Array:
    """Why the search failed, supposing that it did."""
    is_endless = ~_is_bracketed(search) | ~is_finite(search.other)
    is_endless &= search.best_step > ENDLESS_GROWTH * line.first_step
    cause = jnp.where(is_finite(search.other), _code(Verdict.FAILED), _code(Verdict.NOT_FINITE))
    return jnp.where(is_endless | (search.other.value == -jnp.inf), _code(Verdict.UNBOUNDED), cause)
