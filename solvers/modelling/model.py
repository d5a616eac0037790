"""The base of every kind of model, and the one way in which a user's method is called."""

from __future__ import annotations

import difflib
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING, Any, ClassVar, Unpack

from sparsegrid.solvers.iteration.options import SolveOptions
from sparsegrid.solvers.messages import ModelError
from sparsegrid.solvers.modelling.parameters import check_parameters
from sparsegrid.solvers.results.solution import Solution
from sparsegrid.solvers.specification.markov import MarkovChain
from sparsegrid.solvers.specification.quadrature import Quadrature
from sparsegrid.solvers.specification.specification import Specification, show_line
from sparsegrid.solvers.tracing.refusals import advice_for
from sparsegrid.solvers.tracing.tables import traced_take
from sparsegrid.solvers.tracing.traced import is_users_file

if TYPE_CHECKING:
    from sparsegrid.solvers.estimation.estimate import Estimate
    from sparsegrid.solvers.estimation.moments import Calibration

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Model:
    """What all kinds of model declare. Derive from one of the kinds, as a frozen dataclass of parameters."""

    kind: ClassVar[str]
    criteria: ClassVar[tuple[str, ...]] = ("surplus",)  # the rules of refinement that its solver knows by name

    def __post_init__(self) -> None:
        check_parameters(self)

    def states(self) -> Mapping[str, Any]:
        """The continuous states, each with `(lower, upper)` or a `State`."""
        raise NotImplementedError

    def shocks(self) -> Mapping[str, Any]:
        """The shocks, each a `Normal` or a `Discrete`."""
        return {}

    def markov(self) -> MarkovChain | None:
        """The discrete state, if there is one."""
        return None

    def markov_probabilities(self, s: Any, x: Any) -> Any:
        """The probabilities of tomorrow's Markov state, for a `MarkovChain` that has no matrix. In discrete time only.

        Parameters
        ----------
        s
            Today's state, by name: `s.debt`.
        x
            Today's unknowns, or controls, by name: `x.effort`.

        Returns
        -------
        array_like, (n, n) or (n,)
            A matrix whose row i holds the probabilities of moving from Markov state i; or just today's row.
        """
        raise NotImplementedError

    def quadrature(self) -> Quadrature | None:
        """The rule for the normal shocks. By default Gauss-Hermite for up to three, and monomial for more."""
        return None

    def derived(self, s: Any, x: Any) -> Mapping[str, Any]:
        """Further variables to report in simulations and plots, such as consumption or output.

        Parameters
        ----------
        s
            The state, by name: `s.k`.
        x
            The unknowns, or the controls, by name.

        Returns
        -------
        dict
            A number or a vector under each name that you choose.
        """
        return {}

    def default_options(self) -> Mapping[str, Any]:
        """Solver options that suit this model. Those given to the solver win over them.

        To let an option depend on the call, give a function that takes the call's options as a dict. That does not work
        for `criterion`, which may itself be a function.

        A grid that is named here turns the verdict off. Options in a dict under "named_grid" apply only when the
        caller names a grid.
        """
        return {}

    def outer_parameters(self) -> Sequence[str]:
        """The parameters that `outer_loop` changes. A checkpoint brings back their last values."""
        return ()

    def outer_loop(self, solve: Callable[[Any], Any]) -> Mapping[str, Any]:
        """Search for prices or a law of motion, by solving the model several times.

        The last solution is the result. To give up, raise `NotSettled`.

        Parameters
        ----------
        solve : function
            `solve(model)` solves a copy with other parameters, starting from the last solution, and returns its
            solution.

        Returns
        -------
        dict
            What was found, as numbers and lists. Each entry becomes an attribute of the solution.
        """
        solve(self)
        return {}

    def solve(self, **options: Unpack[SolveOptions]) -> Solution:
        """Solve the model. Under `mpiexec`, every rank takes part and gets the solution.

        Most calls need no option, or only `accuracy`. The solver chooses its own grid, and enlarges it until the
        solution is close to the exact one. The first five options below are the usual ones, and the next five are for
        long solves. The rest overrule the solver's choices.

        A call that names its grid (`level`, `refine`, `max_level`, `max_points`, `criterion`, `basis`, `degree` or
        `grids`) and no `accuracy` gets just that grid, unchecked. `solution.judge()` then estimates its error.

        Parameters
        ----------
        accuracy : float
            The target for the mean relative distance from the exact solution, in the worst variable. By default it is
            1e-4 for equilibrium conditions, 2e-3 for a Bellman equation, and 1e-3 for an HJB equation.
        effort : float
            Multiplies the work that may be spent on reaching it. Work is counted, not timed.
        bounds : dict
            `(lower, upper)` for some states, in place of those that the model declares.
        start_from : Solution or path
            An earlier solution to start from. It may have other parameters, and another grid.
        verbose : bool
            Report progress on stderr.
        checkpoint : path
            Save progress there, and resume from it if it exists.
        checkpoint_every : float
            Seconds between saves. By default, so that saving takes 1% of the time.
        threads : int
            For each rank. By default, the cores that it has.
        device : str
            "cpu", "gpu" or "auto".
        comm : mpi4py communicator
            The ranks that solve together. By default, all.
        level : int, list or dict
            The level of the grid, from 1; or one for each state, in order or by name.
        refine : float
            Add points wherever the last ones changed the solution by at least this much.
        max_level : int
            Refine no deeper than this.
        max_points : int
            The most points for each Markov state.
        criterion : str or function
            What guides the refinement: "surplus", another that this kind of model knows, or a function as in
            `approximate`.
        basis : str
            "boundary", "modified" or "interior" for piecewise functions; "smolyak" or "leja" for polynomials.
        degree : int
            Of the piecewise functions: 1, 2 or 3.
        grids : list
            The exact grids of an earlier solve, as `solution.options` has them.
        fit_bounds : bool
            Fit the bounds to a simulation, and solve again.
        log_scale : list or dict
            The names of states or unknowns to take in logs; or for each state an origin, for log(state - origin).
            An equilibrium model also takes (low, high): the scale is then even in between, and in logs far outside.
        region : str or dict
            "box" covers the declared bounds. "linear" covers where the linearized model goes, along the principal axes
            of its distribution. A dict gives that distribution's "mean" and "covariance".
        quadrature : rule
            For the normal shocks, in place of the model's: `GaussHermite(9)`, say.
        interpolate : str
            "policy"; or "expectation", to solve for the unknowns at each query, so that constraints hold exactly.
        keep_bounds : bool
            Hold tomorrow's interpolated unknowns within their bounds during the solve too, and not only after it.
            Also solve the equations at a state just beyond the grid, in place of extrapolating.
        integer_states : list
            In a Bellman model, states to solve on whole numbers alone, as if they were declared so.
        combine_states : bool
            Put the grid on fewer expressions, such as net worth, if the states matter only through those. By default
            that is done unless you name the grid. With True, the other options name the grid's states.
        endogenous_points : bool
            By default, endogenous grid points are used where they apply, unless an option is for a sparse grid. False
            rules them out. True raises an error, with the reason, where they do not apply.
        tol : float
            Stop when an iteration changes no value by this share of its size.
        max_iterations : int
            Give up after this many.
        point_solver : str
            "newton", or "ipopt", which is slower.
        accelerate : bool
            False gives the plain iteration.

        Returns
        -------
        Solution
            If it did not converge, or missed the accuracy, the solve warns, and `converged` or `accurate` is False.
        """
        raise NotImplementedError

    def check(self, **options: Unpack[SolveOptions]) -> str:
        """Look for mistakes in the model without solving it. A mistake raises `ModelError`.

        Parameters
        ----------
        **options
            As for `solve`.

        Returns
        -------
        str
            A description of the model, with its steady state if it has one.
        """
        raise NotImplementedError

    def match_moments(
        self,
        function: Callable[[Any], Mapping[str, float]],
        targets: Mapping[str, float],
        free: Mapping[str, Any] | Sequence[str],
        *,
        weights: Any = None,
        covariance: Any = None,
        stationary: bool = False,
        periods: int | None = None,
        paths: int | None = None,
        burn_in: int | None = None,
        start: Any = None,
        seed: int | None = None,
        checkpoint: Any = None,
        verbose: bool = True,
        **options: Any,
    ) -> Calibration:
        """Find the parameters at which the model's moments hit their targets, or else come nearest to them.

        Parameters
        ----------
        function : function
            Takes a simulation, and gives a dict with a number for each target.
        targets : dict
            The value that each moment should have.
        free : dict or list
            `(lower, upper)` for each parameter to find, or just their names. The search starts at the model's values.
        weights : matrix, data frame or dict, optional
            Of the squared misses. By default the inverse of `covariance`, or else one over each target's square.
        covariance : matrix, data frame or dict, optional
            Of the targets, or each one's variance. It gives the parameters standard errors.
        stationary : bool
            Hand `function` the stationary distribution instead, and simulate nothing.
        periods, paths, burn_in, start, seed : optional
            As in `simulate`. Every trial has the same draws.
        checkpoint : path, optional
            Save the trials there, and resume from them if it exists.
        verbose : bool
            Report progress on stderr.
        **options
            For `solve`, such as `accuracy`.

        Returns
        -------
        Calibration
            With `parameters`, the tables `moments` and `sensitivity`, and the `solution` there.
        """
        from sparsegrid.solvers.estimation.moments import match_moments, sampler

        source = sampler(
            stationary, {"periods": periods, "paths": paths, "burn_in": burn_in, "start": start, "seed": seed}
        )
        return match_moments(self, function, source, targets, free, weights, covariance, checkpoint, verbose, options)

    def estimate(
        self,
        data: Any,
        free: Mapping[str, Any] | Sequence[str] | None = None,
        measurement_error: Mapping[str, Any] | None = None,
        *,
        observed: Sequence[str] | None = None,
        start: Any = None,
        method: str | None = None,
        particles: int | None = None,
        sampling_error: float = 0.15,
        seed: int = 0,
        checkpoint: Any = None,
        verbose: bool = True,
        **options: Any,
    ) -> Estimate:
        """Find the maximum of the likelihood or, with priors, of the posterior. Under `mpiexec`, ranks share trials.

        Parameters
        ----------
        data : data frame, dict or path of a CSV file
            As for `solution.filter`.
        free : dict or list
            For each parameter to find, `(lower, upper)` or a prior from `scipy.stats`. The search starts at the model's
            values. A `.mod` file's own are those of its `estimated_params`.
        measurement_error : dict, optional
            For each series, its error's standard deviation; or bounds or a prior, to estimate that too.
        observed, start, method, particles, sampling_error, seed : optional
            As for `solution.filter`.
        checkpoint : path, optional
            Save the trials there, and resume from them if it exists.
        verbose : bool
            Report progress on stderr.
        **options
            For `solve`, such as `accuracy`.

        Returns
        -------
        Estimate
            With `parameters`, `standard_errors`, the `solution` there, and `log_posterior` for a sampler.
        """
        from sparsegrid.solvers.estimation.estimate import estimate

        filtering = method, particles, sampling_error, seed
        return estimate(self, data, free, measurement_error, observed, start, filtering, checkpoint, verbose, options)

    def _specify(self) -> Specification:
        """Trace the model into plain data."""
        raise NotImplementedError


def call(model: Model, method: str, *arguments: Any) -> Any:
    """Call one of the user's methods. Whatever it raises comes back as a ModelError that shows the user's line."""
    with blame(model, method), traced_take():
        if not callable(getattr(model, method)):
            raise ModelError(f"the solver calls this method, and your {method!r} hides it; rename it, or write `def`")
        try:
            return getattr(model, method)(*arguments)
        except NotImplementedError:
            nearest = difflib.get_close_matches(method, own_methods(model), n=1, cutoff=0.75)
            advice = f"is {nearest[0]}() a misspelling of it?" if nearest else "the model must define it"
            raise ModelError(f"this method is missing; {advice}") from None


def own_methods(model: Model) -> list[str]:
    base = next(kind for kind in type(model).__mro__ if "kind" in vars(kind))
    return [name for name in dir(type(model)) if not hasattr(base, name) and first_line(model, name)]


def first_line(model: Model, method: str) -> str:
    code = getattr(getattr(type(model), method, None), "__code__", None)
    return f"{code.co_filename}:{code.co_firstlineno}" if code and is_users_file(code.co_filename) else ""


def call_for_dict(model: Model, method: str, *arguments: Any) -> Mapping[str, Any]:
    result = call(model, method, *arguments)
    with blame(model, method):
        if not isinstance(result, Mapping):
            found = "nothing" if result is None else f"a {type(result).__name__}"
            raise ModelError(f"it returns {found}; return a dict, with an entry for each name")
    return result


@contextmanager
def blame(model: Model, method: str) -> Iterator[None]:
    """Report an error as one line: at the user's line that raised it, or else at the method's first line."""
    try:
        yield
    except Exception as error:
        lines = [
            f"{frame.f_code.co_filename}:{line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if _is_the_models(model, frame)
        ]
        place = show_line(lines[-1]) if lines else first_line(model, method)
        cause = error.__cause__ if isinstance(error.__cause__, TypeError) else error  # NumPy wraps our own advice
        text = str(cause) if isinstance(cause, ValueError | TypeError | AttributeError) else repr(cause)
        text = advice_for(error) or text
        where = f"{type(model).__name__}.{method}()" + (f", {place}" if place else "")
        raise ModelError(f"{where}: {' '.join(text.split())}") from error


def _is_the_models(model: Model, frame: FrameType) -> bool:
    """Not a library's code, unless the model itself comes from that library."""
    filename, package = frame.f_code.co_filename, frame.f_globals.get("__name__", "").split(".")
    if package[0] == "sparsegrid":
        return package[1:2] == ["models"]
    installed = filename.startswith((*_LIBRARIES, "<frozen")) or "-packages/" in filename
    return not installed or package[0] == type(model).__module__.partition(".")[0]
