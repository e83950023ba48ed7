"""The fit that `glmer` and `lmer` return for a Dask DataFrame."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from merkit.api.mermod import MerMod
from merkit.distributed.answers import Remains, without_modes
from merkit.distributed.cluster import is_dask_frame
from merkit.distributed.fitting import fit_on_cluster
from merkit.distributed.learning import require_row_by_row
from merkit.distributed.reading import Request, require_expressions
from merkit.distributed.record import refusal
from merkit.errors import DataError, FitError
from merkit.estimands.rows import chosen_effects, new_table
from merkit.estimands.uncertainty import model_based
from merkit.fit.concerns import announce
from merkit.fit.record import Fit
from merkit.formula import update_formula
from merkit.inference.prediction import predict
from merkit.model.arguments import Seed, flag
from merkit.model.builtin_families import as_family
from merkit.model.keywords import explains_methods, require_keywords
from merkit.stages.deviance import check_nodes
from merkit.stages.refitting import GLMER_KEYWORDS

# The methods that need only the estimates and the totals. Any other that is not written below is refused.
_INHERITED = (
    *(
        "fixef",
        "family_params",
        "vcov",
        "VarCorr",
        "rePCA",
        "sigma",
        "logLik",
        "AIC",
        "AICc",
        "BIC",
        "deviance",
    ),
    *("nobs", "npar", "df_residual", "ngrps", "isREML", "isLMM", "isGLMM", "isSingular"),
    *("summary", "tidy", "glance", "anova", "emmeans", "emtrends", "hypothesis", "vif", "plot_fixef"),
)
_COMPONENTS = ("theta", "par", "beta", "fixef", "cnms", "lower", "sigma")


def fit_dask_frame(request: Request, start: Any, verbose: int) -> MerMod:
    """Fit a model over the current Dask client's cluster, and warn of anything that its user should know."""
    record, remains = fit_on_cluster(request, start, verbose)
    return DistributedMerMod(announce(record), request, remains)


@explains_methods
class DistributedMerMod(MerMod):
    """A `MerMod` whose rows are on a Dask cluster.

    What has an entry for each row or group comes as a lazy Dask collection. What needs all the rows in one
    place raises `FitError`.
    """

    def __init__(self, record: Fit, request: Request | None = None, remains: Remains | None = None) -> None:
        super().__init__(record)
        self._request, self._remains = request, remains

    def __reduce__(self) -> tuple[Any, ...]:
        return DistributedMerMod, (self._record,)

    def predict(
        self,
        newdata: Any = None,
        type: str = "link",
        re_form: str | None = None,
        allow_new_levels: bool = False,
        se_fit: bool = False,
        *,
        interval: str | None = None,
        level: float = 0.95,
        population_average: bool = False,
        offset: Any = None,
        weights: Any = None,
        seed: Seed = 0,
        ddf: str | None = None,
    ) -> Any:
        """Predict as `MerMod.predict` does: lazily for the fitted rows or a Dask DataFrame, else at once."""
        fit = self._record
        answer = partial(
            predict,
            uncertainty=model_based(fit, ddf),
            kind=type,
            re_form=re_form,
            allow_new_levels=allow_new_levels,
            se_fit=se_fit,
            interval=interval,
            level=level,
            population_average=population_average,
            offset=offset,
            weights=weights,
            seed=seed,
        )
        if newdata is None:
            return self._on_workers().by_row(fit, partial(answer, newdata=None))
        is_averaged = flag(population_average, "population_average")
        chosen = chosen_effects(fit.examples.problem, "~0" if is_averaged and re_form is None else re_form)
        groups = {fit.part(name).problem.random.terms[n].group for name, own in chosen.items() for n in own}
        if groups or is_dask_frame(newdata):
            arguments = {"offset": offset, "weights": weights}
            require_expressions(arguments)
            require_row_by_row(arguments, new_table(newdata._meta if is_dask_frame(newdata) else newdata))
        if not groups:
            return without_modes(fit, newdata, answer)
        may_be_new = flag(allow_new_levels, "allow_new_levels")
        return self._on_workers().by_new_row(fit, newdata, answer, groups, may_be_new)

    def fitted(self) -> Any:
        """Return the fitted means, as a lazy Series."""
        return self._on_workers().by_row(self._record, _local("fitted"))

    def residuals(self, type: str | None = None, *, scaled: bool = False) -> Any:
        """Return `MerMod.residuals`, as a lazy Series."""
        return self._on_workers().by_row(self._record, _local("residuals", type, scaled=scaled))

    def weights(self, type: str = "prior") -> Any:
        """Return `MerMod.weights`, as a lazy Series."""
        return self._on_workers().by_row(self._record, _local("weights", type))

    def ranef(self, condVar: bool = True, *, labels: str = "text", component: str = "cond") -> Any:
        """Return a dict with a lazy DataFrame of modes for each grouping factor, its levels in no order."""
        flag(condVar, "condVar")
        if labels != "text":
            raise DataError("Over a cluster the modes are labelled by text alone. Leave labels= out.")
        return self._on_workers().by_level(self._record, component, _local("ranef", component=component))

    def confint(self, method: str = "profile", level: float = 0.95, **options: Any) -> Any:
        """Return `MerMod.confint`'s Wald limits. The other methods are refused."""
        if isinstance(method, str) and method.lower() in ("profile", "boot"):
            raise FitError(f"{refusal(f'confint({method!r})')} confint('Wald') needs no rows.")
        return super().confint(method, level, **options)

    def getME(self, name: str | list[str], *, component: str = "cond") -> Any:
        """Return those of `MerMod.getME`'s parts that have no entry for each row or group."""
        for own in [name] if isinstance(name, str) else name:
            if own not in _COMPONENTS:
                raise FitError(f"{refusal(f'getME({own!r})')} It has {', '.join(_COMPONENTS)}.")
        return super().getME(name, component=component)

    def update(self, formula: str | None = None, **changes: Any) -> MerMod:
        """Fit again with changes, as `MerMod.update` does. The data are read and shuffled anew."""
        require_keywords("update", changes, ("formula", "data", "family", "REML", "sigma", *GLMER_KEYWORDS))
        if (old := self._request) is None:
            raise FitError("This fit was pickled, and has lost its data. Call glmer or lmer again.")
        data, family = changes.get("data", old.data), as_family(changes.get("family", old.family))
        if not is_dask_frame(data):
            raise DataError("A fit over a cluster is updated with a Dask DataFrame. Call glmer or lmer.")
        if "REML" in changes and not family._is_linear:
            raise DataError(f"REML applies to linear mixed models alone, and this one's family is {family}.")
        present = self._record.problem.design.formula
        request = old._replace(
            formula=present if formula is None else update_formula(present, formula),
            data=data,
            data_name=None if "data" in changes else old.data_name,
            family=family,
            REML=(flag(changes.get("REML", self.isREML()), "REML") or None) if family._is_linear else None,
            nAGQ=check_nodes(changes.get("nAGQ", old.nAGQ)),
            control=changes.get("control", old.control),
            priors=changes.get("priors", old.priors),
            arguments=old.arguments._replace(
                **{name: changes[name] for name in changes.keys() & old.arguments._fields}
            ),
        )
        return fit_dask_frame(request, changes.get("start"), changes.get("verbose", 0))

    def refitML(self) -> MerMod:
        """Return the maximum-likelihood fit of an REML one, and any other as it is."""
        return self.update(REML=False, start=self) if self.isREML() else self

    def _on_workers(self) -> Remains:
        if self._remains is None:
            raise FitError(
                "This fit was pickled, and its rows and modes stayed on the cluster. Estimates, tests and "
                "predictions with re_form='~0' need neither."
            )
        return self._remains


def _local(method: str, *arguments: Any, **keywords: Any) -> Callable[[Fit], Any]:
    """Return an ordinary fit's method, as a function of a shard's record."""
    return lambda record: getattr(MerMod(record), method)(*arguments, **keywords)


def _refusing(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def refuse(*_: Any, **__: Any) -> Any:
        raise refusal(f"{method.__name__}()")

    return refuse


for _name, _method in inspect.getmembers(MerMod, inspect.isfunction):
    if not (_name.startswith("_") or _name in _INHERITED or _name in vars(DistributedMerMod)):
        setattr(DistributedMerMod, _name, _refusing(_method))
