"""Classifying the end of a descent as one of the paper's three cases, and archiving it.

An end that is good enough gets a hill-valley test against each of its nearest minima in turn. It is
new if there is a hill towards all of them. A descent that is only NEARING a minimum gets one test,
and goes on if that meets a hill. If there is an invariant, that is measured and compared first.

Other descents may change the archive meanwhile. So the tests go back to a nearer minimum that has
been added, and one that has been dropped proves nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rsjax._core.archive import table
from rsjax._core.archive.table import Archive
from rsjax._core.lengths import RESOLVED
from rsjax._core.loop.criteria import Neighbour
from rsjax._core.loop.portfolio import IMAGE, SEGMENT, Portfolio
from rsjax._core.loop.state import Restart
from rsjax._core.restarts.interface import Case, Outcome
from rsjax._core.solvers.interface import Context, Job, LocalResult, Reason
from rsjax._ops.control import Scalar, choose, row, when
from rsjax._ops.linalg import squared_norm
from rsjax._ops.order import nearest


class Classified(NamedTuple):
    """The finding on an end."""

    context: Context  # without the minima that the end has beaten
    restart: Restart  # with the end, and the minimum that it is or may be at
    case: Scalar  # a `Case`
    probes: Job  # that are needed, if the case is UNDECIDED
    runner_up: Scalar  # whether it is a LOCAL minimum that nearly ties with the best, and is new
    is_copy: Scalar | bool = False  # as in `Outcome`


def classify(
    portfolio: Portfolio, context: Context, restart: Restart, report: LocalResult
) -> Classified:
    """Go on with the classification, after a descent or a test has stopped with this `report`."""
    criteria, probed = portfolio.criteria, restart.solver == SEGMENT
    if portfolio.problem.invariants:
        report = choose(restart.solver == IMAGE, restart.end._replace(image=report.image), report)
    untested = restart._replace(
        end=report,
        neighbour=report.entry,
        squared_distance=jnp.array(-1.0),
        neighbours=jnp.array(0),
    )
    restart = choose(probed, restart, untested)
    end, nearing = restart.end, restart.end.reason == Reason.NEARING
    one_place = criteria.is_one_place(context, end, _neighbour(context, restart), report.value)
    known = choose(
        probed, (report.reason == Reason.NO_HILL) | one_place, end.reason == Reason.MERGED
    )

    context, good, runner_up = criteria.admit(context, end)
    distances = squared_norm(context.archive.steps_from(portfolio.problem.geometry, end.point))
    most = 0 if portfolio.problem.projected else criteria.neighbours  # probes could miss a hill
    untried, due = distances > restart.squared_distance, restart.neighbours < most
    if portfolio.problem.parallel > 1:
        added = np.arange(len(distances)) >= restart.rows_used
        gone = known & ~row(context.archive.live, restart.neighbour)
        known, due, untried = known & ~gone, due | gone | jnp.any(added & ~untried), untried | added
        restart = restart._replace(rows_used=context.archive.used)
    left = jnp.where(untried, distances, jnp.inf)
    entry = nearest(left)
    more = due & (row(left, entry) < jnp.inf)
    entry = choose(nearing, end.entry, entry)
    onward = restart._replace(
        neighbour=entry, squared_distance=row(distances, entry), neighbours=restart.neighbours + 1
    )
    restart = choose(known, restart, onward)

    case = choose(good, choose(more, Case.UNDECIDED, Case.NEW), Case.LOCAL)
    case = choose(known, Case.KNOWN, choose(nearing, Case.UNDECIDED, case))
    probes = portfolio.job("segment", size=criteria.probes)._replace(
        point=end.point,
        value=criteria.hill(context, end, _neighbour(context, restart)),
        width=choose(nearing, 1 / criteria.probes, 0.0),
        entry=entry,
    )
    case = choose(end.reason == Reason.NO_DESCENT, Case.NO_DESCENT, case)
    found = Classified(context, restart, case, probes, runner_up & (case == Case.LOCAL))
    return _by_invariant(portfolio, found, good) if portfolio.problem.invariants else found


def _by_invariant(portfolio: Portfolio, found: Classified, good: Scalar) -> Classified:
    """A `good` end that is not known by its place has its invariant measured, and compared."""
    (archive, *_), restart, end = found.context, found.restart, found.restart.end
    matches, open_ = archive.with_image(end.image), good & (found.case != Case.KNOWN)
    entry = jnp.argmax(matches)
    way = portfolio.problem.geometry.steps_to(end.point, row(archive.points, entry)[None])[0]
    matched = found._replace(
        restart=restart._replace(neighbour=entry, squared_distance=jnp.zeros(())),
        case=jnp.array(Case.KNOWN),
        is_copy=squared_norm(way) > RESOLVED**2,
    )
    job = portfolio.job("image")._replace(point=end.point, width=end.uncertainty.error)
    unmeasured = open_ & (restart.solver != IMAGE) & (restart.solver != SEGMENT)
    found = found._replace(runner_up=jnp.array(False))  # which may be a copy, or have many
    found = choose(open_ & jnp.any(matches), matched, found)
    return choose(unmeasured, found._replace(case=jnp.array(Case.UNDECIDED), probes=job), found)


def archived(portfolio: Portfolio, classified: Classified) -> tuple[Context, Outcome]:
    """Archive the end if it is new, improves on a known minimum or is a runner-up; count a hit."""
    context, restart, case, _, runner_up, is_copy = classified
    archive, end, now = context.archive, restart.end, context.evaluations
    known, same = case == Case.KNOWN, _neighbour(context, restart)
    is_same = known & (jnp.arange(len(archive.values)) == restart.neighbour)
    # Coming back to the minimum beside which it began says nothing of how many more there are.
    hit = is_same & (restart.neighbour != restart.beside)
    if portfolio.finish is not None:
        # Nor does a merge from high up, until a second descent has come all the way.
        hit &= (end.reason != Reason.NEARING) | (archive.hits > 1)
    archive = archive._replace(hits=jnp.where(hit, jnp.maximum(archive.hits, 1) + 1, archive.hits))
    if archive.noise is not None:  # one end of a multiple root may see more of it than another
        seen = is_same[:, None] * end.noise[None]
        archive = archive._replace(noise=jnp.fmax(archive.noise, seen))
    better = known & portfolio.criteria.improves(context, end, same)
    added = (case == Case.NEW) | better | runner_up

    def add(archive: Archive) -> Archive:
        taboo_distance, hits = choose(
            known,
            row((archive.taboo_distances, archive.hits), restart.neighbour),
            (table.default_taboo_distance(archive, portfolio.taboo_percentile), 1),
        )
        history = taboo_distance, now, runner_up * now, hits
        noise, image = None if archive.noise is None else end.noise, end.image
        if archive.images is not None:
            image = jnp.where(jnp.isnan(image), row(archive.images, restart.neighbour), image)
        minimum = Archive(end.point, end.value, *history, end.uncertainty, end.luck, noise, image)
        return table.append(table.drop(archive, is_same, now), minimum)

    flat = context.stats.flat | (known & portfolio.criteria.is_continuum(context, end, same))
    entry = choose(added, archive.used, restart.neighbour)
    # No taboo region could have kept it from a copy.
    outcome = Outcome(end, case, entry, restart.repelled & jnp.logical_not(is_copy), is_copy)
    context = context._replace(
        archive=when(added, add, archive), stats=context.stats._replace(flat=flat)
    )
    return context, outcome


def _neighbour(context: Context, restart: Restart) -> Neighbour:
    columns = context.archive.values, context.archive.uncertainty, context.archive.noise
    value, uncertainty, noise = row(columns, restart.neighbour)
    return Neighbour(value, uncertainty, restart.squared_distance, noise)
