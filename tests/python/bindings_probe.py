"""Misuses the bound C++ classes. It runs in a process of its own, where a crash fails one test alone."""

import contextlib
import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from merkit import FitError, _core

N = 12
X = np.column_stack([np.ones(N), np.arange(N) / N])
Y, CODES, ONES = np.arange(N) % 5 + 1.0, np.arange(N) % 3, np.ones(N)
ENTRIES = (np.arange(N), CODES, ONES, 3)
PAR = [0.5, 1.0, 0.1]
US, POISSON, LOG = (
    _core.covariance_structure("us", 1, None),
    _core.builtin_family("poisson"),
    _core.builtin_link("log"),
)
SCALARS = [None, -1, 0, 2**31 - 1, 2**62, np.nan, np.inf, 1e300, "text"]


def spoilings(value):
    """Wrong values to stand in the place of a right one."""
    yield from SCALARS
    if isinstance(value, tuple | list) and not isinstance(value[0], float):
        yield type(value)()
        for place, entry in enumerate(value):
            for spoiled in spoilings(entry):
                yield type(value)([*value[:place], spoiled, *value[place + 1 :]])
    elif isinstance(value, np.ndarray | list):
        array = np.array(value)
        yield from (
            array[:0],
            array[:-1],
            np.concatenate([array, array]),
            array[None],
            array[..., :0],
            array[::-1],
        )
        fillings = (
            (np.nan, np.inf, -1e300, 1e300, 0.0, -1.0) if array.dtype.kind == "f" else (-1, 0, 2**31 - 1)
        )
        yield from (np.full_like(array, filling) for filling in fillings)


def attempt(function, *arguments):
    with contextlib.suppress(Exception):
        return function(*arguments)


def variations(arguments):
    for place, value in enumerate(arguments):
        for spoiled in spoilings(value):
            print(place, repr(spoiled)[:200].replace("\n", ""), flush=True)
            yield (*arguments[:place], spoiled, *arguments[place + 1 :])


def predictor():
    return _core.merPredictor(X, [(CODES, 3, None, US)])


def criterion(pp=None, resp=None, nAGQ=1):
    return _core.glmer_criterion(
        pp or predictor(), resp or _core.glmResp(Y, POISSON, LOG), nAGQ, False, 1e-10
    )


def read_everything(thing):
    for name in dir(thing):
        if not name.startswith("_"):
            attempt(attempt(getattr, thing, name))


def exercise(thing):
    read_everything(thing)
    if isinstance(thing, _core.merPredictor | _core.glmResp):
        parts = (thing, None) if isinstance(thing, _core.merPredictor) else (None, thing)
        thing = attempt(criterion, *parts)
    if isinstance(thing, _core.Criterion):
        attempt(thing.optimize, None, 1e-5, 20, False, None)


def constructors():
    diagonal = np.arange(3)
    for function, *arguments in [
        (_core.merPredictor, X, [(CODES, 3, X, None)], 1),
        (_core.merPredictor.from_sparse, X, ENTRIES, [(3, US)], 1),
        (_core.merPredictor.from_pattern, X, ENTRIES, diagonal, diagonal, 0 * diagonal, np.zeros(1), 1),
        (_core.glmResp, Y, POISSON, LOG, ONES, ONES, ONES, ONES),
        (_core.lmerResp, Y, True, ONES, ONES),
        (_core.glmer_criterion, predictor(), _core.glmResp(Y, POISSON, LOG), 3, False, 1e-10),
        (_core.lmer_criterion, predictor(), _core.lmerResp(Y)),
        (_core.pirls, predictor(), _core.glmResp(Y, POISSON, LOG), False, 1e-10),
        (_core.covariance_structure, "ar1", 3, True),
        (_core.negative_binomial, 1.0),
        (_core.builtin_family, "Gamma"),
        (_core.builtin_link, "log"),
        (_core.gauss_hermite, 3),
    ]:
        print(function)
        for spoiled in variations(arguments):
            exercise(attempt(function, *spoiled))
    short = _core.lmerResp(Y[:5])
    attempt(criterion, None, short), attempt(_core.lmer_criterion, predictor(), short)
    attempt(_core.pirls, predictor(), short)


def methods():
    for nAGQ, decomposed in ((1, True), (3, False)):
        pp, resp = predictor(), _core.glmResp(Y, POISSON, LOG)
        objective = criterion(pp, resp, nAGQ)
        for function, *arguments in [
            (pp.setTheta, [1.0]),
            (pp.setBeta, [1.0, 0.0]),
            (pp.setU, ONES[:3]),
            (pp.updateDecomp, ONES),
            (pp.solve, ONES, False),
            (pp.solveH, np.eye(3)),
            (pp.installPars, 1.0),
            (resp.updateMu, ONES),
            (lambda value, resp=resp: setattr(resp, "dispersion", value), 1.0),
            (lambda value, pp=pp: setattr(pp, "threads", value), 1),
            (objective.value_and_gradient, PAR),
            (objective.optimize, PAR, 1e-5, 20, False, None),
            (objective.assess, PAR, 1e-4),
            (objective.scaling, PAR),
            (objective.reported, PAR),
            (objective.singular_terms, PAR, 1e-4),
            (objective.profile, PAR, 1, 1.0, 0.5),
            (US.template, [1.0]),
            (LOG.mu_eta, ONES, ONES),
            (POISSON.log_density, Y, ONES, ONES, 1.0),
        ]:
            print(function)
            for spoiled in variations(arguments):
                if decomposed:
                    attempt(pp.updateDecomp, ONES)
                attempt(function, *spoiled)
                read_everything(pp), read_everything(resp)


def uninitialised():
    for kind in (value for value in vars(_core).values() if isinstance(value, type)):
        print(kind, flush=True)
        blank = attempt(kind.__new__, kind)
        exercise(blank)
        attempt(_core.glmResp, Y, blank, LOG), attempt(_core.glmResp, Y, POISSON, blank)
        attempt(_core.merPredictor, X, [(CODES, 3, None, blank)])
        for member in vars(kind).values():
            attempt(getattr(member, "fget", member), None)
    pp = predictor()
    objective = criterion(pp)
    attempt(pp.__init__, X[:6], [(CODES[:6], 3, None, US)])
    del pp
    gc.collect()
    assert np.isfinite(objective.value(PAR))


def callbacks():
    action = [lambda eta: eta]
    pp = predictor()
    link = _core.python_link("own", lambda mu, _: np.log(mu), lambda eta, _: action[0](np.exp(eta)), None)
    resp = _core.glmResp(Y, POISSON, link)
    objective = criterion(pp, resp)
    expected = objective.value(PAR)
    for action[0] in (lambda _: objective.value(PAR), lambda _: pp.setU(ONES[:3]), lambda _: resp.mu):
        try:
            objective.value([0.6, 1.0, 0.1])
        except FitError as error:
            assert "callback" in str(error)
        else:
            raise AssertionError("a callback re-entered its caller")
    for result in spoilings(ONES):
        action[0] = lambda _, result=result: result
        attempt(objective.optimize, None, 1e-5, 20, False, None)
    action[0] = lambda mu: mu
    attempt(objective.optimize, PAR, 1e-5, 20, False, lambda value, par: objective.value(par))
    assert abs(objective.value(PAR) - expected) < 1e-7
    exercise(attempt(_core.glmResp, Y, POISSON, _core.python_link("none", None, None, None)))
    exercise(attempt(_core.glmResp, Y, _core.python_family("none", True, None, None, None), LOG))


def threads():
    pp = predictor()
    objectives = [criterion(pp), criterion(pp, nAGQ=3)]
    expected = [objective.value(PAR) for objective in objectives]

    def work(number):
        for _ in range(100):
            assert abs(objectives[number].value(PAR) - expected[number]) < 1e-7
            pp.setTheta([2.0])
            attempt(pp.copy().updateDecomp, ONES), attempt(pp.condVar)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, range(2)))


if __name__ == "__main__":
    for probe in (constructors, methods, uninitialised, callbacks, threads):
        if sys.argv[1:] in ([], [probe.__name__]):
            print(probe.__name__, flush=True)
            probe()
