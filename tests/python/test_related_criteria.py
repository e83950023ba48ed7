"""The core's criteria, gradients and modes with relations, toep and rr, against dense calculations."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
import related_terms as terms
from dense_densities import WITH_SCALE, row_log_likelihoods
from dense_joint import JointModel, Predictor, linear_criterion
from dense_model import INVERSE_LINKS, DenseModel
from dense_relations import Pedigree
from merkit import _core
from related_terms import RELATIONS, by_distance, enclosing, one_row_each, plain, related, smooth, visits
from scipy import linalg, sparse
from test_criteria import check
from test_joint_criteria import draw_response

KNOWN = ("pedigree", "singular covariance", "covariance in blocks", "precision")
BESIDE = {
    "alone": [],
    "crossed": [plain(5, 2), plain(3)],
    "crossed with a larger": [plain(30)],
    "same levels": [terms.same_levels],
    "inside a factor": [enclosing(2)],
    "around a factor": [terms.enclosed],
    "smooth": [smooth, plain(4)],
}
LAYOUTS = {
    **{
        f"{name}, {where}": [related(RELATIONS[name]), *BESIDE[where]]
        for name in RELATIONS
        for where in BESIDE
    },
    **{f"{name}, slopes": [related(RELATIONS[name], 2), plain(4)] for name in KNOWN},
    **{f"{name}, twice": [related(RELATIONS[name]), terms.same_relation] for name in ("ar1", "pedigree")},
    **{
        f"{first} and {second}": [related(RELATIONS[first]), related(RELATIONS[second])]
        for first, second in [("ar1", "pedigree"), ("ou", "mat"), ("exp", "precision"), ("covariance", "ou")]
    },
    "pedigree, cs": [related(RELATIONS["pedigree"], 3, "cs")],
    "pedigree, rr": [related(RELATIONS["pedigree"], 3, "rr", rank=1)],
    "precision, diag": [related(RELATIONS["precision"], 2, "diag", True)],
    "singular covariance, toep": [related(RELATIONS["singular covariance"], 3, "toep")],
    "a factor, then a series": [plain(20, 2), related(RELATIONS["ar1"])],
    "toep": [plain(6, 4, "toep"), plain(4)],
    "homogeneous toep": [visits(5, "toep", True)],
    "rr": [plain(6, 5, "rr", rank=2), plain(4)],
    "rr of indicators": [visits(7, "rr", rank=3), smooth],
    "rr of full rank": [plain(6, 3, "rr", rank=3)],
    "smooths": [smooth, smooth],
}
RESIDUALS = {
    **{name: visits(4, name) for name in ("us", "diag", "cs", "ar1", "toep")},
    **{f"homogeneous {name}": visits(4, name, True) for name in ("cs", "ar1", "toep")},
    **{f"{name} relation": one_row_each(name) for name in ("ar1", "ou", "exp", "mat")},
}
# Each family with its link, its intercept and its dispersion.
FAMILIES = [
    ("poisson", "log", 1, None),
    ("binomial", "logit", -0.3, None),
    ("binomial", "probit", -0.3, None),
    ("Gamma", "log", 1, 0.3),
    ("nbinom2", "log", 1.2, 0.3),
]
GAUSSIAN = ("gaussian", "identity", 1, 0.6)


def seed_of(*key):
    return zlib.crc32(repr(key).encode())


class Devfun:
    """A criterion that can be called, with the predictor and the response that it works on."""

    def __init__(self, make, pp, resp, *options):
        self.pp, self.resp, self.criterion = pp, resp, make(pp, resp, *options)
        self.value_and_gradient = self.criterion.value_and_gradient

    def __call__(self, par):
        return self.criterion.value(par)


class RandomModel:
    """Data, and a point at which to evaluate. Unless `weights` lists them, the seed chooses the weights."""

    def __init__(self, seed, family, layout, n=60, weights=None):
        rng = np.random.default_rng(seed)
        self.family, self.link, intercept, self.d = family
        intercepts = {"cond": intercept, "zi": -0.8, "disp": 0.1}
        self.predictors = {}
        for component, recipes in (layout if isinstance(layout, dict) else {"cond": layout}).items():
            drawn = []
            for recipe in recipes:
                drawn.append(recipe(rng, n, drawn))
            size = 0.25 if component == "disp" else 0.5
            self.predictors[component] = Predictor(
                terms.columns(rng, n, 2),
                np.array([intercepts[component], 0.2]),
                rng.uniform(-0.2, 0.2, n),
                [(term, terms.draw_theta(rng, term, size)) for term in drawn],
            )
        self.cond = self.predictors["cond"]
        self.w = rng.choice(weights or [(1.0,), (1.0, 2, 4), (0.0, 1, 1, 2, 3)][rng.integers(3)], n)
        mu = INVERSE_LINKS[self.link](self.cond.fixed + rng.normal(0, 0.5, n))
        self.y = draw_response(rng, self.family, mu, self.w.clip(1).astype(int)).astype(float)
        if "zi" in self.predictors:
            self.y[rng.random(n) < 0.3] = 0
        self.kept = self.w > 0

    @property
    def pairs(self):
        return [pair for part in self.predictors.values() for pair in part.terms]

    @property
    def theta(self):
        return np.concatenate([theta for _, theta in self.pairs])

    def par(self, nAGQ):
        betas = [part.beta for name, part in self.predictors.items() if nAGQ or name != "cond"]
        has_own = self.d is not None and "disp" not in self.predictors
        return np.concatenate([self.theta, *betas, [self.dispersion] * has_own])

    @property
    def dispersion(self):
        return (self.d or 1) ** (0.5 if self.family in WITH_SCALE else 1)

    def predictor(self, is_sparse=False, **options):
        parts, drawn = list(self.predictors.values()), [term for term, _ in self.pairs]
        X = np.hstack([part.X for part in parts])
        options["relations"] = [terms.core_relation(term.relation) for term in drawn]
        if is_sparse:
            Z = sparse.coo_array(np.hstack([term.Z for term in drawn]))
            shapes = [(term.levels, terms.core_structure(term)) for term in drawn]
            return _core.merPredictor.from_sparse(X, (Z.row, Z.col, Z.data, Z.shape[1]), shapes, **options)
        if len(parts) > 1:
            options["widths"] = [part.X.shape[1] for part in parts]
            options["predictors"] = [place for place, part in enumerate(parts) for _ in part.terms]
        described = [(term.codes, term.levels, term.values, terms.core_structure(term)) for term in drawn]
        return _core.merPredictor(X, described, **options)

    @property
    def rows(self):
        offset = np.concatenate([part.offset for part in self.predictors.values()])
        return {"weights": self.w, "offset": offset, "components": list(self.predictors)}

    def glmer(self, nAGQ, observed=True, sigma=None, **options):
        is_nbinom = self.family == "nbinom2"
        family = _core.negative_binomial(None) if is_nbinom else _core.builtin_family(self.family)
        resp = _core.glmResp(self.y, family, _core.builtin_link(self.link), sigma=sigma, **self.rows)
        return Devfun(_core.glmer_criterion, self.predictor(**options), resp, nAGQ, observed, 1e-10)

    def lmer(self, reml, sigma=None, **options):
        resp = _core.lmerResp(self.y, reml, sigma=sigma, **self.rows)
        return Devfun(_core.lmer_criterion, self.predictor(**options), resp)

    def on_kept_rows(self, component="cond"):
        part, kept = self.predictors[component], self.kept
        pairs = [(replace(t, codes=t.codes[kept], values=t.values[kept]), theta) for t, theta in part.terms]
        return Predictor(part.X[kept], part.beta, part.offset[kept], pairs)

    def dense(self, observed=True):
        cond, family = self.on_kept_rows(), self.family.replace("nbinom2", "negative_binomial")
        drawn = [term for term, _ in cond.terms]
        return DenseModel(
            self.y[self.kept], cond.X, drawn, family, self.link, self.w[self.kept], cond.offset, observed
        )

    def dense_laplace(self, nAGQ, observed=True):
        if len(self.predictors) == 1:
            dense = self.dense(observed)
            return (dense.laplace if nAGQ else dense.profiled)(self.theta, self.cond.beta, self.dispersion)
        y, w = self.y[self.kept], self.w[self.kept]
        return JointModel(
            {component: self.on_kept_rows(component) for component in self.predictors},
            lambda etas: row_log_likelihoods(self.family, self.link, y, w, etas, self.d or 1, ()),
        ).laplace(profiled=not nAGQ)

    def dense_linear(self, reml, sigma):
        variances = (sigma**2 / np.where(self.kept, self.w, 1))[self.kept]
        return linear_criterion(self.y[self.kept], self.on_kept_rows(), variances, reml)

    def matrices(self):
        """Return Z and some root of the covariance of b."""
        Z = np.hstack([term.Z for term, _ in self.pairs])
        return Z, linalg.block_diag(*(term.Lambda(theta) for term, theta in self.pairs))


def close(expected):
    return pytest.approx(expected, abs=1e-7, rel=1e-7)


def check_algebra(model, pp, weights):
    """What follows from a factorization, in terms that do not depend on which root Lambda is."""
    Z, dense_root = model.matrices()
    identity, X = np.eye(pp.q), model.cond.X
    Lambda = pp.timesLambda(identity)
    np.testing.assert_allclose(Lambda @ Lambda.T, dense_root @ dense_root.T, atol=1e-8)
    np.testing.assert_allclose(pp.timesLambda(identity, True), Lambda.T, atol=1e-10)
    np.testing.assert_allclose(pp.Lambda().toarray(), Lambda, atol=1e-10)
    assert pp.b() == close(Lambda @ pp.u())
    assert pp.linPred() == close(X @ pp.beta() + Z @ pp.b())

    pp.updateDecomp(weights)
    U = Z @ Lambda
    H = U.T @ (weights[:, None] * U) + identity
    variances = Lambda @ np.linalg.solve(H, Lambda.T)
    cross = U.T @ (weights[:, None] * X)
    assert pp.ldL2() == close(np.linalg.slogdet(H)[1])
    np.testing.assert_allclose(pp.solveH(H), identity, atol=1e-7)
    assert pp.leverages() == close(((Z @ variances) * Z).sum(axis=1))
    assert pp.unsc() == close(
        np.linalg.inv(X.T @ (weights[:, None] * X) - cross.T @ np.linalg.solve(H, cross))
    )
    ones = [np.ones((term.values.shape[1],) * 2) for term, _ in model.pairs for _ in range(term.levels)]
    found = pp.condVar().toarray()
    is_given = (linalg.block_diag(*ones) > 0) | (found != 0)
    np.testing.assert_allclose(found[is_given], variances[is_given], atol=1e-7)


def check_modes(model, devfun):
    """The modes are where b = Cov(b) Z' score."""
    Z, Lambda = model.matrices()
    eta = model.cond.offset + model.cond.X @ devfun.pp.beta() + Z @ devfun.pp.b()
    score, weights = np.zeros((2, len(eta)))
    score[model.kept], _, weights[model.kept] = model.dense().score_and_weights(
        eta[model.kept], model.dispersion
    )
    assert devfun.pp.b() == close(Lambda @ (Lambda.T @ (Z.T @ score)))
    check_algebra(model, devfun.pp, weights)


def check_glmm(model, nAGQ, observed=True, **options):
    devfun = model.glmer(nAGQ, observed, **options)
    check(devfun, model.par(nAGQ), model.dense_laplace(nAGQ, observed))
    devfun(model.par(nAGQ))
    return devfun


def family_for(seed):
    return FAMILIES[seed % len(FAMILIES)]


def test_the_dense_pedigree_on_a_selfed_line_and_a_mating_of_full_sibs():
    selfed = Pedigree(np.array([-1, 0, 1]), np.array([-1, 0, 1])).matrix
    assert selfed.tolist() == [[1, 1, 1], [1, 1.5, 1.5], [1, 1.5, 1.75]]
    sibs = Pedigree(np.array([1, 3, 3, -1, -1]), np.array([2, 4, 4, -1, -1])).matrix
    assert sibs[0].tolist() == [1.25, 0.75, 0.75, 0.5, 0.5]


@pytest.mark.parametrize("name", RELATIONS)
def test_a_relation_and_its_root(name):
    rng = np.random.default_rng(seed_of(name))
    term = related(RELATIONS[name])(rng, 1, [])
    parameters, relation = terms.draw_theta(rng, term, 1)[1:], terms.core_relation(term.relation)
    expected, identity = term.relation.covariance(parameters), np.eye(relation.levels)
    root = relation.times(parameters, identity)
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-10)
    np.testing.assert_allclose(relation.times(parameters, identity, True), root.T, atol=1e-12)
    assert relation.variances() == close(np.diag(expected))


@pytest.mark.parametrize("nAGQ", [0, 1])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_laplace(layout, nAGQ):
    seed = seed_of(layout, nAGQ)
    model = RandomModel(seed, family_for(seed), LAYOUTS[layout])
    check_modes(model, check_glmm(model, nAGQ, observed=bool(seed & 64)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_linear_model(layout):
    model = RandomModel(seed_of(layout), GAUSSIAN, LAYOUTS[layout])
    for reml in (False, True):
        check(model.lmer(reml), model.theta, model.dense().linear(model.theta, reml))
        known = model.lmer(reml, model.dispersion)
        check(known, model.theta, model.dense_linear(reml, model.dispersion))
    known(model.theta)
    assert known.resp.dispersion == pytest.approx(model.d)
    check_modes(model, known)


@pytest.mark.parametrize("nAGQ", [0, 1])
@pytest.mark.parametrize("layout", ["smooths", "ou, crossed", "pedigree, slopes"])
def test_known_sigma_in_a_glmm(layout, nAGQ):
    model = RandomModel(seed_of(layout), GAUSSIAN, LAYOUTS[layout])
    check(model.glmer(nAGQ, sigma=model.dispersion), model.par(nAGQ)[:-1], model.dense_laplace(nAGQ))


@pytest.mark.parametrize("layout", [*(f"{name}, crossed" for name in RELATIONS), "pedigree, slopes", "rr"])
def test_a_general_sparse_z(layout):
    seed = seed_of(layout, "sparse")
    model = RandomModel(seed, family_for(seed), LAYOUTS[layout])
    check_modes(model, check_glmm(model, 1, is_sparse=True))


def in_components(name):
    term = related(RELATIONS[name])
    return {
        "cond": {"cond": [term], "zi": [], "disp": []},
        "zi": {"cond": [plain(6)], "zi": [term]},
        "disp": {"cond": [plain(6, 2)], "disp": [term]},
        "all": {"cond": [term, plain(4)], "zi": [term], "disp": [smooth]},
    }


@pytest.mark.parametrize("where", ["cond", "zi", "disp", "all"])
@pytest.mark.parametrize("name", ["ar1", "ou", "mat", "pedigree", "singular covariance", "precision"])
def test_further_components(name, where):
    seed = seed_of(name, where)
    check_glmm(RandomModel(seed, FAMILIES[-1], in_components(name)[where], n=48), seed % 2)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("layout", ["ar1, inside a factor", "exp, alone", "pedigree, slopes", "rr"])
def test_linear_model_with_a_dispformula(layout, reml):
    model = RandomModel(seed_of(layout, reml), GAUSSIAN, {"cond": LAYOUTS[layout], "disp": []})
    check(model.lmer(reml), model.par(0), model.dense_linear(reml, np.exp(model.predictors["disp"].fixed)))


def check_without_residual(model, devfun):
    """Generalized least squares, and the equivalent LMM that the predictor holds."""
    devfun(model.theta)
    cond, pp = model.on_kept_rows(), devfun.pp
    V = sum(term.among_rows(theta) for term, theta in cond.terms)
    y, vcov = model.y[model.kept] - cond.offset, np.linalg.inv(cond.X.T @ np.linalg.solve(V, cond.X))
    beta = vcov @ cond.X.T @ np.linalg.solve(V, y)
    assert pp.beta() == close(beta)
    assert devfun.criterion.profiled_covariance() == close(vcov)

    c, (Z, Lambda) = pp.workingVariance(), model.matrices()
    assert devfun.resp.dispersion == pytest.approx(c)
    U = (Z @ pp.timesLambda(np.eye(pp.q)))[model.kept]
    np.testing.assert_allclose(U @ U.T + c * np.eye(len(V)), V, atol=1e-8)
    for found, (term, theta) in zip(pp.templates(), model.pairs, strict=True):
        assert found @ found.T == close(term.template(theta) @ term.template(theta).T)
    others = slice(model.pairs[0][0].Z.shape[1], None)
    modes = Lambda @ Lambda.T @ Z[model.kept].T @ np.linalg.solve(V, y - cond.X @ beta)
    assert pp.b()[others] == close(modes[others])
    pp.updateDecomp(model.w / c)
    assert pp.unsc() == close(vcov)


BESIDE_RESIDUAL = {
    "alone": [],
    "inside a factor": [enclosing(2)],
    "crossed": [plain(5), smooth],
    "pedigree": [related(RELATIONS["pedigree"])],
}


@pytest.mark.parametrize("beside", BESIDE_RESIDUAL)
@pytest.mark.parametrize("residual", RESIDUALS)
def test_no_residual(residual, beside):
    seed = seed_of(residual, beside)
    weights, reml = [(1.0,), (0.0, 1, 1, 1)][seed & 1], bool(seed & 2)
    model = RandomModel(seed, GAUSSIAN, [RESIDUALS[residual], *BESIDE_RESIDUAL[beside]], 48, weights)
    devfun = model.lmer(reml, 0, residual=0, is_sparse=seed & 12 == 0)
    check(devfun, model.theta, model.dense_linear(reml, 0), step=3e-4)
    check_without_residual(model, devfun)


@pytest.mark.parametrize("residual", ["us", "ou relation"])
def test_no_residual_in_a_glmm(residual):
    """Profiles take this way, in which beta is a parameter."""
    model = RandomModel(seed_of(residual), GAUSSIAN, [RESIDUALS[residual], plain(5)], 48, (1.0,))
    V = sum(term.among_rows(theta) for term, theta in model.pairs)
    r = model.y - model.cond.fixed
    expected = np.linalg.slogdet(2 * np.pi * V)[1] + r @ np.linalg.solve(V, r)
    check(model.glmer(1, sigma=0, residual=0), model.par(1)[:-1], expected, step=3e-4)


# A layout, the place of a parameter in its first term, a bound, and the way inward. That is 0 where
# the criterion is even in the parameter, and so has no slope.
BOUNDS = [
    *((f"ar1, {where}", 1, rho, -rho) for where in ("alone", "crossed") for rho in (-1, 1)),
    *((f"{name}, {where}", 1, 0, 1) for name in ("ou", "exp") for where in ("alone", "inside a factor")),
    *((f"{name}, crossed", 0, 0, 0) for name in RELATIONS),
    ("mat, alone", 2, 0.1, 1),
    ("mat, alone", 2, 20, -100),
    ("pedigree, slopes", 0, 0, 1),
    ("pedigree, slopes", 2, 0, 0),
    *(("toep", place, end, -end) for place in (4, 5, 6) for end in (-1, 1)),
    ("rr", 0, 0, 1),
]


@pytest.mark.parametrize("is_linear", [False, True])
@pytest.mark.parametrize(("layout", "place", "bound", "inward"), BOUNDS)
def test_value_and_slope_on_a_bound(layout, place, bound, inward, is_linear):
    model = RandomModel(seed_of(layout, bound), GAUSSIAN if is_linear else FAMILIES[0], LAYOUTS[layout])
    theta, h, values = model.pairs[0][1], 1e-5 * inward, []
    for steps in (3, 2, 1, 0):
        theta[place] = bound + steps * h
        values.append(model.dense_linear(True, model.dispersion) if is_linear else model.dense_laplace(1))
    devfun = model.lmer(True, model.dispersion) if is_linear else model.glmer(1)
    value, gradient = devfun.value_and_gradient(model.theta if is_linear else model.par(1))
    assert value == pytest.approx(values[-1], abs=1e-6)
    slope = np.dot([2, -9, 18, -11], values) / (6 * h) if inward else 0
    assert gradient[place] == pytest.approx(slope, rel=1e-4, abs=1e-5)
    check_modes(model, devfun)


EXTREMES = [
    *(("ar1", [rho]) for rho in (0, 1e-9, 1 - 1e-6, 1 - 1e-12, -1 + 1e-9)),
    *((name, [rate]) for name in ("ou", "exp") for rate in (1e-12, 1e-6, 50, 1e6)),
    *(("mat", own) for own in ([0, 1.5], [1e-4, 0.2], [0.01, 15], [1, 0.5], [1, 1], [1, 2], [300, 4])),
]


@pytest.mark.parametrize(("name", "own"), EXTREMES, ids=str)
def test_correlations_near_0_and_1(name, own):
    model = RandomModel(seed_of(name, own), FAMILIES[0], LAYOUTS[f"{name}, crossed"])
    model.pairs[0][1][1:] = own
    devfun, par = model.glmer(1), model.par(1)
    value, gradient = devfun.value_and_gradient(par)
    assert value == pytest.approx(model.dense_laplace(1), abs=1e-6)
    check_modes(model, devfun)
    values = []
    for step in (1e-4, -2e-4):
        model.pairs[0][1][0] += step
        values.append(model.dense_laplace(1))
    assert gradient[0] == pytest.approx((values[0] - values[1]) / 2e-4, abs=1e-4)


IN_BLOCKS = {
    "ar1": [related(by_distance("ar1", 25)), enclosing(2)],
    "mat": [related(by_distance("mat", 25))],
    "pedigree": [related(terms.pedigree(10, 14), 2)],
    "covariance": [related(terms.covariance(*[(9, 4), (6, 8)] * 12)), terms.same_levels],
    "precision": [related(terms.precision(20))],
    "one block of many rows": [related(by_distance("ou", 2, 60)), plain(40)],
}


@pytest.mark.parametrize("layout", IN_BLOCKS)
def test_several_blocks_of_rows(layout):
    model = RandomModel(seed_of(layout), FAMILIES[0], IN_BLOCKS[layout], 5500, (0.0, 1, 1, 1, 2))
    devfun = check_glmm(model, 1, threads=1)
    check_modes(model, devfun)
    alone, shared = (model.glmer(1, threads=count).value_and_gradient(model.par(1)) for count in (1, 2))
    assert alone[0] == shared[0]
    assert alone[1].tolist() == shared[1].tolist()


@pytest.mark.parametrize("residual", ["toep", "ou relation"])
def test_no_residual_in_several_blocks_of_rows(residual):
    """Rows of weight 0 fill the blocks, and keep the dense calculation small."""
    recipe = one_row_each("ou", 4) if "ou" in residual else RESIDUALS[residual]
    model = RandomModel(seed_of(residual), GAUSSIAN, [recipe], 4400, (0.0, 0, 0, 1))
    check(model.lmer(True, 0, residual=0), model.theta, model.dense_linear(True, 0), step=3e-4)


@pytest.mark.parametrize("rho", [-1, -0.4, 0.8, 1])
def test_a_series_has_the_parameters_and_modes_of_the_ar1_template(rho):
    model = RandomModel(1, FAMILIES[0], [visits(5, "ar1", True)])
    term, theta = model.pairs[0]
    theta[1] = rho
    by_template = model.glmer(1)
    groups, times = np.divmod(np.arange(5 * term.levels), 5)
    relation = terms.ByDistance("ar1", groups, times[:, None].astype(float))
    series = terms.Term(5 * term.codes + term.values.argmax(axis=1), np.ones((60, 1)), relation=relation)
    model.cond.terms[0] = series, theta
    by_relation = model.glmer(1)
    assert by_relation(model.par(1)) == close(by_template(model.par(1)))
    assert by_relation.pp.u() == close(by_template.pp.u())
    assert by_relation.pp.b() == close(by_template.pp.b())


@pytest.mark.parametrize("layout", ["ar1 and pedigree", "ou and mat"])
def test_value_depends_on_the_parameters_alone(layout):
    model = RandomModel(seed_of(layout), FAMILIES[2], LAYOUTS[layout])
    devfun, par, values = model.glmer(1), model.par(1), []
    for detour in (1, 30, 0, 1e-3):
        devfun(np.clip(detour * par, devfun.criterion.lower(), devfun.criterion.upper()))
        values.append(devfun(par))
    assert np.ptp(values) < 1e-9
