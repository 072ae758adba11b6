"""Make one transition of the No-U-Turn Sampler (NUTS; Hoffman and Gelman 2014), in JAX.

The trajectory is a binary tree of the steps of `leapfrog.py`. It doubles, forwards or backwards at random, until it
makes a U-turn, diverges, or has used up its work. The next draw is chosen among its points by multinomial sampling
(Betancourt 2017, "A Conceptual Introduction to Hamiltonian Monte Carlo"). U-turns are also looked for between
neighbouring subtrees, as in Stan.

This is written by hand because NumPyro's tree, with JAX's random numbers, takes longer to compile and to run than a
small model's gradient does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt64

from calib.limits import TREE_DEPTH
from calib.sampling import random
from calib.sampling.leapfrog import (
    MAX_ENERGY_ERROR,
    MAX_HALVINGS,
    Count,
    Flag,
    Hamiltonian,
    Point,
    Scalar,
    Vector,
    adaptive_step,
    energy,
    select,
)

_MAX_LOG_WEIGHT = 600.0
"""A cap that keeps a point's weight, and the sum of a tree's weights, from overflowing."""

Key = UInt64[Array, ""]
Spans = Float[Array, "level 3 unknown"]
"""For each level of the tree, the `_Span` of the last subtree that was completed there, stacked."""


class Tree(NamedTuple):
    """A trajectory, or the subtree that is being added to one."""

    edge: Point
    """The end at which it grows."""
    proposal: Point
    """The point that has been sampled from it so far."""
    weight: Scalar
    """The sum of its points' densities, relative to that of the starting point."""
    spans: Spans
    steps: Count
    """The number of steps in the whole transition."""
    gradients: Count
    """The number of gradients that those steps evaluated."""
    work: Count
    """The number of leapfrog steps between the points of the whole tree."""
    subtree_work: Count
    """The same for the newest subtree, without the step that joins it to the rest."""
    acceptance_sum: Scalar
    """The sum of the steps' Metropolis acceptance probabilities. A step that had to be halved adds nothing."""
    is_dropped: Flag
    """Whether the newest subtree has a U-turn inside it, a step that is not reversible, or too much work."""
    tree_turned: Flag
    """Whether the whole tree makes a U-turn."""
    energy_error: Scalar
    """The rise in energy from the start to the last step. It is infinite where the density is not finite."""


class _Span(NamedTuple):
    """The momenta of a run of consecutive points, which are all that the U-turn criterion needs."""

    first: Vector
    last: Vector
    total: Vector


class _Doubling(NamedTuple):
    """The state of the loop that doubles the tree."""

    tree: Tree
    far_edge: Point
    """The end opposite to `tree.edge`."""
    step: Scalar
    """The step size, which is negative while the tree grows backwards in time."""
    depth: Count


class _Merging(NamedTuple):
    """The state of the loop that merges the subtree that ends at the newest point with those before it."""

    level: Count
    first_momentum: Vector
    total_momentum: Vector
    turned_earlier: Flag
    """Whether any merge before the last one showed a U-turn."""
    turned_last: Flag


def transition(
    hamiltonian: Hamiltonian, start: Point, step_size: Scalar, max_depth: Count, key: Key
) -> tuple[Tree, Count]:
    """Build a trajectory from `start` with a fresh momentum, and return it with its depth.

    The next draw is the tree's `proposal`. With a step size of 0, that is the start, with its potential and gradient.
    """
    # Each random choice has an index of its own under `key`: 0 for the momentum, the step's number for each step, and
    # two negative numbers for each doubling.
    start = start._replace(momentum=random.normal(random.fold(key, 0), len(start.position)))
    start_energy = energy(start)
    max_halvings = jnp.where(step_size > 0, MAX_HALVINGS, 0)
    # Like a U-turn, too much work ends a tree and drops a subtree. Both depend on the points alone, and not on which of
    # them was the start, so the transition stays reversible.
    max_work = 1 << max_depth

    def add_step(subtree: Tree, length: Scalar, depth: Count) -> Tree:
        """Extend a subtree by one step, and sample the new point in proportion to its weight."""
        step = adaptive_step(hamiltonian, subtree.edge, length, max_halvings)
        point = step.end
        steps = subtree.steps + 1
        work = 1 << step.halvings
        joins_subtree = steps == 1 << depth
        subtree_work = jnp.where(joins_subtree, 0, subtree.subtree_work + work)

        has_diverged = (step.error > MAX_ENERGY_ERROR) & (step.halvings > 0)
        energy_error = jnp.where(has_diverged, step.error, energy(point) - start_energy)
        energy_error = jnp.where(jnp.isfinite(energy_error), energy_error, jnp.inf)
        weight = jnp.exp(jnp.minimum(-energy_error, _MAX_LOG_WEIGHT))
        take_point = random.uniform(random.fold(key, steps)) * (subtree.weight + weight) < weight

        spans, subtree_turned, tree_turned = _merge_subtrees(subtree.spans, point.momentum, steps, depth)
        return Tree(
            edge=point,
            proposal=select(take_point, point, subtree.proposal),
            weight=subtree.weight + weight,
            spans=spans,
            steps=steps,
            gradients=subtree.gradients + step.gradients,
            work=subtree.work + work,
            subtree_work=subtree_work,
            acceptance_sum=subtree.acceptance_sum + jnp.where(step.halvings > 0, 0.0, jnp.minimum(weight, 1.0)),
            is_dropped=subtree_turned | ~step.is_reversible | (subtree_work >= max_work),
            tree_turned=tree_turned,
            energy_error=energy_error,
        )

    def double(doubling: _Doubling) -> _Doubling:
        """Add a subtree as large as the tree itself, at an end chosen at random."""
        tree, far_edge, step, depth = doubling

        reverse = random.uniform(random.fold(key, -1 - 2 * depth)) < 0.5
        edge, far_edge = _swap_if(reverse, tree.edge, far_edge)
        step = jnp.where(reverse, -step, step)
        span = _Span(*_get_row(tree.spans, depth))
        first, last = _swap_if(reverse, span.first, span.last)
        oriented_span = jnp.stack(_Span(first=first, last=last, total=span.total))

        empty = tree._replace(edge=edge, weight=jnp.zeros(()), spans=set_row(tree.spans, oriented_span, depth))
        subtree = jax.lax.while_loop(
            # The doubled tree has 2^(depth + 1) points: the start, and one for each step.
            lambda subtree: _is_valid(subtree) & (subtree.steps + 1 < 2 << depth),
            lambda subtree: add_step(subtree, step, depth),
            empty,
        )

        # Biased progressive sampling: a subtree that outweighs the old tree always supplies the proposal.
        is_valid = _is_valid(subtree)
        is_favoured = random.uniform(random.fold(key, -2 - 2 * depth)) * tree.weight < subtree.weight
        proposal = select(is_valid & is_favoured, subtree.proposal, tree.proposal)
        doubled = subtree._replace(proposal=proposal, weight=tree.weight + subtree.weight)
        return _Doubling(tree=doubled, far_edge=far_edge, step=step, depth=depth + 1)

    def can_double(doubling: _Doubling) -> Flag:
        tree = doubling.tree
        return _is_valid(tree) & ~tree.tree_turned & (tree.work < max_work) & (doubling.depth < max_depth)

    initial = _Doubling(tree=_tree_of_one_point(start), far_edge=start, step=step_size, depth=jnp.zeros((), int))
    final = jax.lax.while_loop(can_double, double, initial)
    return final.tree, final.depth


def _tree_of_one_point(start: Point) -> Tree:
    spans = jnp.zeros((TREE_DEPTH + 1, len(_Span._fields), len(start.position)))
    span = _Span(first=start.momentum, last=start.momentum, total=start.momentum)
    spans = set_row(spans, jnp.stack(span), jnp.array(0))
    false = jnp.array(False)
    zero = jnp.zeros(())
    none = jnp.zeros((), int)
    return Tree(
        edge=start,
        proposal=start,
        weight=jnp.ones(()),
        spans=spans,
        steps=none,
        gradients=none,
        work=none,
        subtree_work=none,
        acceptance_sum=zero,
        is_dropped=false,
        tree_turned=false,
        energy_error=zero,
    )


class _Merged(NamedTuple):
    """The spans after a merge, and where it showed a U-turn."""

    spans: Spans
    subtree_turned: Flag
    tree_turned: Flag


def _merge_subtrees(spans: Spans, momentum: Vector, leaf_number: Count, depth: Count) -> _Merged:
    """Merge a new leaf into each subtree that it completes, and check each merge for a U-turn.

    A leaf completes one subtree for each 1 at the end of its number, written in binary.
    """

    def completes_a_subtree(merging: _Merging) -> Flag:
        return (leaf_number >> merging.level) & 1 == 1

    def merge(merging: _Merging) -> _Merging:
        older = _Span(*_get_row(spans, merging.level))
        newer = _Span(first=merging.first_momentum, last=momentum, total=merging.total_momentum)
        both = _Span(first=older.first, last=newer.last, total=older.total + newer.total)
        # Stan's two further checks: each half, extended by the nearest point of the other half.
        older_extended = _Span(first=older.first, last=newer.first, total=older.total + newer.first)
        newer_extended = _Span(first=older.last, last=newer.last, total=older.last + newer.total)

        turned = jnp.array(False)
        for span in (both, older_extended, newer_extended):
            turned |= _makes_u_turn(span)
        return _Merging(
            level=merging.level + 1,
            first_momentum=both.first,
            total_momentum=both.total,
            turned_earlier=merging.turned_earlier | merging.turned_last,
            turned_last=turned,
        )

    false = jnp.array(False)
    leaf = _Merging(
        level=jnp.zeros((), int),
        first_momentum=momentum,
        total_momentum=momentum,
        turned_earlier=false,
        turned_last=false,
    )
    merged = jax.lax.while_loop(completes_a_subtree, merge, leaf)

    is_whole_tree = merged.level > depth
    span = _Span(first=merged.first_momentum, last=momentum, total=merged.total_momentum)
    return _Merged(
        spans=set_row(spans, jnp.stack(span), merged.level),
        subtree_turned=merged.turned_earlier | (merged.turned_last & ~is_whole_tree),
        tree_turned=merged.turned_last & is_whole_tree,
    )


def _makes_u_turn(span: _Span) -> Flag:
    """Return whether the momentum at either end points against the total momentum."""
    return jnp.minimum((span.first * span.total).sum(), (span.last * span.total).sum()) <= 0


def _is_valid(tree: Tree) -> Flag:
    """Return whether the newest subtree has neither been dropped nor diverged."""
    return ~tree.is_dropped & (tree.energy_error <= MAX_ENERGY_ERROR)


def _swap_if(condition: Flag, first: Any, second: Any) -> tuple[Any, Any]:
    return select(condition, (second, first), (first, second))


def _get_row(rows: Array, index: Count) -> Array:
    return jax.lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)


def set_row(rows: Array, row: Array, index: Count) -> Array:
    """Return `rows` with the one at `index` replaced. The index must not be negative."""
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
