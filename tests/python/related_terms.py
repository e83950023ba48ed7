"""Seeded random terms with each relation and template, and the core's objects for them."""

from dataclasses import replace

import numpy as np
from dense_model import Term
from dense_relations import ByDistance, Known, KnownPrecision, Pedigree
from merkit import _core
from scipy import linalg


def by_distance(name, groups=3, length=8):
    """Groups of unequal sizes, one with a single level, and with the levels in no order."""

    def draw(rng):
        sizes = [*rng.integers(length // 2 + 1, length + 3, groups), 1]
        if name == "ar1":
            positions = [rng.choice([1, 1, 1, 2, 3], (size, 1)).cumsum(axis=0) - 4.0 for size in sizes]
        else:
            positions = [rng.uniform(-2, 3, (size, 1 if name == "ou" else 2)) for size in sizes]
        order = rng.permutation(sum(sizes))
        return ByDistance(name, np.repeat(np.arange(len(sizes)), sizes)[order], np.vstack(positions)[order])

    return draw


def pedigree(families=1, size=24):
    """Small closed families, so inbred, with selfing, unknown parents, and offspring before parents."""

    def draw(rng):
        total = families * size
        first, birth = np.arange(total) // size * size, np.arange(total) % size
        parents = first + (birth * rng.random((2, total))).astype(int)
        parents[1] = np.where(birth % 7 == 6, parents[0], parents[1])
        parents[(birth < 3) | (rng.random((2, total)) < 0.12)] = -1
        code = np.r_[rng.permutation(total), -1]
        return Pedigree(*code[parents][:, np.argsort(code[:-1])])

    return draw


def covariance(*blocks):
    """Independent blocks, each given by its size and rank, with their levels shuffled together."""

    def draw(rng):
        roots = [rng.normal(size=(size, rank)) / np.sqrt(max(rank, 1)) for size, rank in blocks]
        whole = rng.permutation(linalg.block_diag(*roots))
        return Known(whole @ whole.T)

    return draw


def precision(parts=2, size=10):
    """Separate graphs with loops, so that the factor fills in."""

    def draw(rng):
        links = [
            rng.normal(size=(size, size)) * (rng.random((size, size)) < 1.5 / size) for _ in range(parts)
        ]
        whole = rng.permutation(linalg.block_diag(*(part + part.T for part in links)))
        return KnownPrecision(whole @ whole.T + 0.5 * np.eye(len(whole)))

    return draw


RELATIONS = {
    **{name: by_distance(name) for name in ("ar1", "ou", "exp", "mat")},
    "pedigree": pedigree(),
    "covariance": covariance((14, 20)),
    "singular covariance": covariance((16, 5)),
    "covariance in blocks": covariance((6, 9), (7, 3), (1, 1), (2, 1), (1, 0)),
    "precision": precision(),
}


def columns(rng, n, width):
    return np.column_stack([np.ones(n), rng.uniform(-1, 1, (n, width - 1))])


def related(relation, width=1, structure="us", hom=False, rank=0):
    """A term in which some levels have several rows, and one in five has none."""

    def draw(rng, n, earlier):
        drawn = relation(rng)
        codes = rng.choice(rng.permutation(drawn.levels)[drawn.levels // 5 :], n)
        return Term(codes, columns(rng, n, width), structure, hom, rank, drawn)

    return draw


def plain(levels, width=1, structure="us", hom=False, rank=0):
    def draw(rng, n, earlier):
        return Term(rng.permutation(np.arange(n) % levels), columns(rng, n, width), structure, hom, rank)

    return draw


def visits(count, structure, hom=False, rank=0):
    """Indicator columns, with at most one row for each effect: subjects miss visits at random."""

    def draw(rng, n, earlier):
        subject, visit = np.divmod(rng.permutation(n * 4 // 3)[:n], count)
        return Term(np.unique(subject, return_inverse=True)[1], np.eye(count)[visit], structure, hom, rank)

    return draw


def one_row_each(name, length=8):
    """A series or field with at most one row at each level."""

    def draw(rng, n, earlier):
        drawn = by_distance(name, n // (length // 2 + 1) + 1, length)(rng)
        kept = rng.permutation(np.argsort(drawn.groups, kind="stable")[: n + 5])
        relation = ByDistance(name, drawn.groups[kept], drawn.positions[kept])
        return Term(rng.permutation(relation.levels)[:n], np.ones((n, 1)), relation=relation)

    return draw


def smooth(rng, n, earlier):
    x = rng.uniform(0, np.pi, (n, 1))
    return Term(np.zeros(n, int), np.cos(x * np.arange(1, 7)) / np.arange(1, 7), "diag", True)


def same_levels(rng, n, earlier):
    """Independent effects on the first term's factor, as a permanent environment is."""
    return Term(np.unique(earlier[0].codes, return_inverse=True)[1], np.ones((n, 1)))


def same_relation(rng, n, earlier):
    """The first term's relation through other rows, as a maternal effect is."""
    return replace(earlier[0], codes=rng.permutation(earlier[0].codes))


def enclosing(width=1):
    """A factor in which the first term's series are nested, or else its levels."""

    def draw(rng, n, earlier):
        inner = earlier[0]
        outer = (
            inner.relation.groups[inner.codes] if isinstance(inner.relation, ByDistance) else inner.codes // 4
        )
        return Term(np.unique(outer, return_inverse=True)[1], columns(rng, n, width))

    return draw


def enclosed(rng, n, earlier):
    """A factor with more levels than the first term's, and nested in it."""
    return Term(
        np.unique(2 * earlier[0].codes + rng.integers(2, size=n), return_inverse=True)[1], np.ones((n, 1))
    )


def draw_theta(rng, term, size):
    theta = size * rng.uniform(0.5, 1, term.n_theta)
    sds = 1 if term.hom else term.values.shape[1]
    if term.structure in ("cs", "ar1", "toep"):
        theta[sds : term.n_template] = rng.uniform(
            -0.2 if term.structure == "cs" else -0.6, 0.7, term.n_template - sds
        )
    if term.structure == "rr":
        theta[1 : term.values.shape[1] : 2] *= -1
    if isinstance(term.relation, ByDistance):
        rho, rate = rng.choice([-1, 1]) * rng.uniform(0.3, 0.9), rng.uniform(0.3, 1.5)
        own = {"ar1": [rho], "mat": [rate, rng.uniform(0.3, 3)]}
        theta[term.n_template :] = own.get(term.relation.name, [rate])
    return theta


def core_relation(relation):
    if isinstance(relation, ByDistance):
        if relation.name in ("ar1", "ou"):
            return _core.series_relation(relation.name, relation.groups, relation.positions[:, 0])
        return _core.field_relation(relation.name, relation.groups, relation.positions)
    if isinstance(relation, Pedigree):
        return _core.pedigree_relation(relation.sires, relation.dams)
    if isinstance(relation, KnownPrecision):
        entries = np.nonzero(relation.precision)
        return _core.precision_relation(*entries, relation.precision[entries], relation.levels)
    return relation and _core.covariance_relation(relation.matrix)


def core_structure(term):
    return _core.covariance_structure(term.structure, term.values.shape[1], term.hom, term.rank)
