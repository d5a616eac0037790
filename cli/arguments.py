"""The command's arguments. Each subcommand names the function that runs it."""

import argparse
import difflib
import re
import sys
from typing import Any, NoReturn

PLOTS = ("policy", "grid", "errors", "convergence", "paths", "impulse", "events", "distribution", "lorenz")


class _Once(argparse.Action):
    """Refuses an empty value, as from an unset shell variable. Of two values the last is kept, with a warning."""

    def __call__(self, parser: argparse.ArgumentParser, given: Any, value: Any, flag: str | None = None) -> None:
        if value == "":
            parser.error(f"{flag or self.metavar} is empty")
        earlier = vars(given).setdefault("earlier", {})
        if earlier.setdefault(self.dest, value) != value:
            print(f"warning: {flag} is given twice; {value} is used, and not {earlier[self.dest]}", file=sys.stderr)
        setattr(given, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.register("action", None, _Once)

    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*?)' \(choose from (.*)\)", message):
            for nearest in difflib.get_close_matches(wrong[1].lower(), re.findall(r"[\w-]+", wrong[2]), n=1):
                message = f"{message[: wrong.start()]}unknown choice {wrong[1]!r}; did you mean {nearest!r}?"
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from importlib.metadata import version

        print("sparsegrid", version("sparsegrid"))
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sparsegrid",
        description="Solve dynamic economic models globally, on adaptive sparse grids.",
        epilog="Exit status: 0 solved, 1 not converged or not accurate, 2 bad input. "
        "Under mpiexec, solve, sweep and estimate run in parallel.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: str, text: str, reads: str = "") -> Any:
        sub = commands.add_parser(name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False)
        sub.set_defaults(run=run)
        add = sub.add_argument
        if reads == "model":
            add(
                "model",
                metavar="MODEL",
                help="a built-in name, my_model.py, my_model.py:ClassName, or Dynare's my_model.mod",
            )
            add("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter; wins over --params")
            add("--params", action="append", default=[], metavar="FILE", help="in TOML or JSON; a later file wins")
            add("--define", action="append", default=[], metavar="NAME=VALUE", help="a macro variable of a .mod file")
            add("--shock-scale", metavar="FACTOR", help="multiplies a .mod file's shocks; 0.01 if `stderr 1` is 1%%")
        elif reads:
            add("file", metavar="FILE", help="a saved solution")
        return add

    add = command("new", "modelling:new", "write a small, working model to start from")
    add("file", metavar="FILE")
    add("--kind", choices=("equilibrium", "bellman", "hjb"), default="equilibrium")
    add = command("check", "modelling:check", "look for mistakes in a model, without solving it", "model")
    add("--json", action="store_true", help="print the steady state and the first-order standard deviations")
    _solver_options(add := command("solve", "solving:solve", "solve a model, and report its errors", "model"))
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists")
    add("--checkpoint-every", type=float, metavar="SECONDS")
    add("--start-from", metavar="FILE", help="a solution on another grid, or of a nearby calibration")
    add("--out", metavar="FILE", help="save the solution")
    add("--json", action="store_true", help="print the result as one JSON object")

    add = command("sweep", "sweeping:sweep", "print a model's moments at many calibrations, as CSV", "model")
    add("--vary", action="append", required=True, metavar="NAME=VALUES", help="FIRST:LAST:COUNT, or a list: 1,2,5")
    add("--variables", action="extend", nargs="+", metavar="NAME", help="those whose moments to print")
    add("--periods", type=int, metavar="T", help="by default 1,000, or the horizon")
    add("--paths", type=int, default=20, metavar="N")
    add("--burn-in", type=int, metavar="T", help="periods to drop first; by default 500, or none under a horizon")
    add("--seed", type=int, default=0, help="all calibrations get the same draws")
    add("--judge", action="store_true", help="add each solution's estimated true error, which takes far longer")
    add("--checkpoint", metavar="FOLDER", help="keep each finished row here, and resume from those that it holds")
    add("--part", metavar="I/N", help="take only part I of N, from 0, as a task of a job array does")
    add("--save", metavar="FOLDER", help="save each solution here")
    add("--out", metavar="FILE", help="instead of standard output")
    _solver_options(add)

    add = command("estimate", "estimating:estimate", "estimate a model's parameters from data", "model")
    add("--data", required=True, metavar="DATA.csv", help="its header names the model's variables")
    add("--free", action="append", default=[], metavar="NAME=LOWER:UPPER", help="in place of estimated_params")
    add("--measurement-error", action="append", default=[], metavar="SERIES=STD", help="or LOWER:UPPER, to estimate it")
    add("--observed", action="extend", nargs="+", metavar="SERIES", help="by default varobs, or all in the data")
    add("--start", action="append", default=[], metavar="STATE=VALUE", help="in the first period, if it is known")
    add("--method", choices=("particle", "gaussian", "bootstrap"), help="the filter; by default particle")
    add("--particles", type=int, metavar="N", help="by default as many as are needed")
    add("--seed", type=int)
    add("--accuracy", type=float, metavar="ERROR", help="of the solution, as for solve")
    add("--effort", type=float, metavar="TIMES", help="as for solve")
    add("--threads", type=int, metavar="T", help="of each rank; by default its share of the cores")
    add("--checkpoint", metavar="FILE", help="save the trials here, and resume from them if it exists")
    add("--quiet", dest="verbose", action="store_false", default=None, help="show no progress")
    add("--out", metavar="FILE", help="save the solution at the estimate")
    add("--smoothed", metavar="FILE", help="write the smoothed variables and shocks, as CSV")
    add("--json", action="store_true", help="print the result as one JSON object")

    add = command("evaluate", "analysis:evaluate", "print the outputs at the states in a table, as CSV", "file")
    add("states", metavar="STATES.csv", help="its header names the states; - is standard input")
    add("--markov-state", type=int, metavar="I", help="from 0, for all rows; by default the column markov_state")
    add("--period", type=int, metavar="T", help="with a finite horizon, for all rows; by default the column period")
    add("--resolve", action="store_true", help="solve each state's problem: slower, and more accurate at kinks")
    add("--derived", action="store_true", help="add the model's derived variables")
    add("--errors", action="store_true", help="add each column's estimated relative error, as NAME_error")
    add("--out", metavar="FILE", help="instead of standard output")

    add = command("judge", "analysis:judge", "estimate the true error, as for a grid that you named", "file")
    add("--accuracy", type=float, metavar="ERROR", help="the target; by default the solve's, or the usual one")
    add("--json", action="store_true")

    add = command("errors", "analysis:errors", "report each equation's errors off the grid", "file")
    add("--sample", choices=("simulation", "box"), help="where to look; the model has a default")
    add("--samples", type=int, default=10_000, metavar="N")
    add("--resolve", action="store_true", help="judge the re-solved policy, not the interpolated one")
    add("--period", type=int, default=0, metavar="T")
    add("--seed", type=int, default=0)
    add("--json", action="store_true")
    add("--out", metavar="FILE", help="write the table as CSV too")

    add = command(
        "simulate", "analysis:simulate", "print simulated paths, their moments or an impulse response, as CSV", "file"
    )
    add("--periods", type=int, metavar="T", help="by default 1,000, the horizon, or 40 for an impulse")
    add("--paths", type=int, metavar="N")
    add("--burn-in", type=int, metavar="T", help="periods to drop first; an impulse waits until the paths settle")
    add("--start", action="append", default=[], metavar="STATE=VALUE", help="by default the steady state")
    add("--markov-state", type=int, metavar="I", help="the first; by default it is drawn")
    add("--moments", action="store_true", help="print only the moments of each variable")
    add("--impulse", metavar="SHOCK", help="print the generalized impulse response to this shock")
    add("--size", type=float, help="of the impulse, in standard deviations; by default 1")
    add("--shocks", metavar="SHOCKS.csv", help="given shocks, and markov_state; row t moves period t to t + 1")
    add("--other-shocks", choices=("none", "random"), help="those that the file leaves out; by default none")
    add("--binding", action="store_true", help="add a column for each constraint: 1 where it binds")
    add("--correlations", nargs="?", const=True, metavar="NAME", help="print only these; with NAME, at leads and lags")
    add("--lags", type=int, metavar="T", help="of the correlations with NAME; by default 4")
    add("--variables", action="extend", nargs="+", metavar="NAME", help="those whose moments or correlations to print")
    add("--log", action="extend", nargs="*", metavar="NAME", help="take these in logs first, or all that are positive")
    add("--growth", action="extend", nargs="*", metavar="NAME", help="take these as growth rates, or all")
    add("--hp", type=float, metavar="SMOOTHING", help="take out a Hodrick-Prescott trend, such as 1600")
    add("--standard-errors", action="store_true", default=None)
    _events_and_responses(add, "--events", "print only the mean path around")
    add("--seed", type=int, default=0)
    add("--out", metavar="FILE", help="instead of standard output")

    add = command("distribution", "analysis:distribution", "summarize the long-run distribution, as CSV", "file")
    add("--variables", action="extend", nargs="+", metavar="NAME", help="by default all")
    add("--mass", action="store_true", help="print every point and its mass instead")
    add("--points", type=int, metavar="N", help="for each state; by default as many as it needs")
    add("--accuracy", type=float, metavar="ERROR", help="as a share of each state's standard deviation")
    add("--start", action="append", default=[], metavar="STATE=VALUE", help="where newborns and entrants begin")
    add("--period", type=int, metavar="T", help="with a finite horizon, only the cohort of this age")
    add("--out", metavar="FILE", help="instead of standard output")

    add = command("welfare", "analysis:welfare", "print a present value, or a gain in consumption, as CSV", "file")
    add("variable", metavar="NAME", help="the variable to add up; with --against, consumption")
    add("--against", metavar="FILE", help="another solution: print the rise in consumption that is as good as it")
    add("--risk-aversion", type=float, metavar="GAMMA", help="of the utility that --against uses; 1 is log")
    add("--discount", type=float, help="the factor or, in continuous time, the rate; by default the model's own")
    add("--states", metavar="STATES.csv", help="print it at these states, and not its long-run mean")
    add("--out", metavar="FILE", help="instead of standard output")

    add = command("transition", "analysis:transition", "print the means under dated parameters, as CSV", "model")
    add("file", metavar="FILE", help="the saved solution of MODEL, which holds after the last period")
    add("states", metavar="PARAMETERS.csv", help="a column for each dated parameter, and a row for each period")
    add("--start", action="append", default=[], metavar="STATE=VALUE", help="where one agent or economy begins")
    add("--start-from", metavar="FILE", help="begin in the long run of this solution; by default in FILE's")
    add("--out", metavar="FILE", help="instead of standard output; a png, pdf or svg gets a figure")

    add = command("plot", "analysis:plot", "draw a solution", "file")
    add("--kind", choices=PLOTS, default="policy")
    add("--x", metavar="STATE", help="on the horizontal axis")
    add("--y", metavar="STATE", help="on the vertical axis of a grid, or with a line for each of three values")
    add("--variables", action="extend", nargs="+", metavar="NAME", help="by default the first six")
    add("--at", action="append", metavar="STATE=VALUE", help="where the other states are held")
    add("--markov-state", type=int, metavar="I")
    add("--period", type=int, metavar="T")
    add("--periods", type=int, metavar="T")
    add("--shock", help="for an impulse; by default the first")
    add("--size", type=float)
    add("--linear", action=argparse.BooleanOptionalAction, help="add the linear response; the default for .mod files")
    add("--start", action="append", metavar="STATE=VALUE", help="where paths and impulses begin")
    _events_and_responses(add, "--condition", "for --kind events, draw the mean path around")
    add("--compare", action="extend", nargs="+", metavar="FILE", help="further solutions to draw beside it")
    add("--labels", action="extend", nargs="+", metavar="TEXT", help="of all the solutions; by default their files")
    add("--markov-labels", action="extend", nargs="+", metavar="TEXT", help="one for each Markov state")
    add("--region", choices=("visited", "box"), help="the states to draw a policy over; by default those visited")
    add("--title", metavar="TEXT")
    add("--seed", type=int)
    add("--out", metavar="PICTURE", help="png, pdf or svg; by default FILE's name, the kind, and .png")

    command("info", "analysis:info", "describe a saved file", "file")("--json", action="store_true")
    add = command("models", "modelling:models", "list the built-in models, with their parameters, states and outputs")
    add("name", nargs="?", metavar="MODEL", help="only this one")
    command(
        "doctor", "doctor:doctor", "show which vector instructions, OpenMP, MPI, Ipopt, compiler and GPU are in use"
    )
    return parser


def _events_and_responses(add: Any, flag: str, what: str) -> None:
    add(flag, metavar="CONDITION", help=f"{what} each period that meets this, such as 'mu > 0 and y < 1'")
    add("--before", type=int, metavar="T", help="periods before an event; by default 4")
    add("--after", type=int, metavar="T", help="periods after it; by default 4")
    add("--onset", action="store_true", default=None, help="count only the first period of each spell as an event")
    add("--bands", type=float, metavar="SHARE", help="enclose this share of the responses or events, such as 0.9")
    add("--percent", action="extend", nargs="*", metavar="NAME", help="give these responses in percent, or all")


def _solver_options(add: Any) -> None:
    add("--accuracy", type=float, metavar="ERROR", help="the mean relative error to reach, such as 1e-5")
    add("--effort", type=float, metavar="TIMES", help="multiplies the work that may be spent on reaching it")
    add("--level", type=_levels, metavar="L", help="from 1; or one for each state, as 5,3 or k=5,z=3")
    add("--refine", type=float, metavar="EPS", help="add points where a surplus is at least this")
    add("--max-level", type=int, metavar="L", help="the limit of refinement")
    add("--max-points", type=int, metavar="N", help="refine up to this many points for each Markov state")
    add("--criterion", choices=("surplus", "error", "difference", "relative", "product"), help="the rule of refinement")
    add("--basis", choices=("boundary", "modified", "interior", "smolyak", "leja"))
    add("--degree", type=int, choices=(1, 2, 3))
    add("--tol", type=float, metavar="T", help="stop when a step changes no value by this share of its size")
    add("--max-iterations", type=int, metavar="K")
    add("--point-solver", choices=("newton", "ipopt"))
    add("--accelerate", action=argparse.BooleanOptionalAction, help="without it, only plain steps are taken")
    add("--bounds", action="append", default=[], metavar="STATE=LOWER:UPPER", help="in place of the model's own")
    add("--log-scale", action="extend", nargs="+", metavar="NAME", help="take in logs; k=-1 gives log(k + 1)")
    add("--region", choices=("box", "linear"), help="cover the declared bounds, or where the linearized model goes")
    add("--integer-states", action="extend", nargs="+", metavar="NAME", help="states that stay on whole numbers")
    add("--combine-states", action=argparse.BooleanOptionalAction, help="solve in fewer states, such as net worth")
    add("--endogenous-points", action=argparse.BooleanOptionalAction, help="insist on that method, or rule it out")
    add("--interpolate", choices=("policy", "expectation"), help="with expectation, constraints hold exactly")
    add("--quadrature", metavar="RULE", help="for the normal shocks, such as 'GaussHermite(9)'")
    add("--keep-bounds", action=argparse.BooleanOptionalAction, help="hold tomorrow's unknowns within their bounds")
    add("--fit-bounds", action=argparse.BooleanOptionalAction, help="solve again, on a box fitted to a simulation")
    add("--threads", type=int, metavar="T", help="of each rank; by default its share of the cores")
    add("--device", choices=("cpu", "gpu", "auto"))
    add("--quiet", dest="verbose", action="store_false", default=None, help="show no progress")


def _levels(text: str) -> int | list[int] | dict[str, int]:
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        levels = [int(level) for _, _, level in parts]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no whole number, or list of them") from None
    if "=" not in text:
        return levels[0] if len(levels) == 1 else levels
    if len(named := {name.strip(): int(level) for name, _, level in parts if name}) < len(levels):
        raise argparse.ArgumentTypeError(f"in {text!r}, name each state once")
    return named
