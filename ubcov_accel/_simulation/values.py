"""What a replicate gives: arrays by name. Our own figures and the user's statistic are alike.

NaN marks a value that does not exist, and so does a name that is missing.
"""

from typing import TypeAlias

from .._backend.arrays import Array, device, fails, is_traced, namespace

Values: TypeAlias = dict[str, Array]

SUCCEEDED = "succeeded"  # 1, or NaN for a failure; the one name that every replicate has
USERS = "statistic "  # goes before the user's names, which may also be ours


def masked(ok: Array, x: Array, fill: float) -> Array:
    """`x` where `ok`, which has its leading axes, and `fill` elsewhere. Free if all is well."""
    if not (is_traced(ok) or fails(ok)):
        return x
    return namespace(x).where(ok[(..., *[None] * (x.ndim - ok.ndim))], x, fill)


def concatenated(batches: list[Values]) -> Values:
    """Batches of replicates as one, with NaN where a batch lacks a name."""
    examples = {name: x for batch in batches for name, x in batch.items()}
    xp = namespace(examples[SUCCEEDED])

    def part(batch: Values, name: str) -> Array:
        if name in batch:
            return batch[name]
        like, count = examples[name], batch[SUCCEEDED].shape[0]
        return xp.full((count, *like.shape[1:]), xp.nan, dtype=like.dtype, device=device(like))

    return {name: xp.concat([part(batch, name) for batch in batches]) for name in examples}


def stacked(replicates: list[Values]) -> Values:
    """Single replicates as a batch."""
    return concatenated([{name: x[None, ...] for name, x in one.items()} for one in replicates])
