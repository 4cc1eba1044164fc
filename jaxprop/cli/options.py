"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxprop.components.kinds import keyed_components
from jaxprop.datasets.bundled import SUMMARIES, TABLES
from jaxprop.typing import Given

Decorator = Callable[[Any], Any]
Flags = dict[str, Given]  # the value of each option, by its name


class _NumberOrText(click.ParamType):
    """A number; or a text such as 1.6kpc, which is converted where its unit is known."""

    name = "float"

    def convert(self, value: Any, *_: Any, **__: Any) -> float | str:
        try:
            return float(value)
        except ValueError:
            return str(value)


QUANTITY = _NumberOrText()


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def repeatable(*names: str, metavar: str, help: str) -> Decorator:
    return click.option(*names, multiple=True, metavar=metavar, help=f"{help} Repeatable.")


float32_option = click.option(
    "--float32", is_flag=True, help="Compute in float32, as suits most GPUs; by default, float64."
)
config_argument = click.argument("config", required=False, type=click.Path(path_type=Path))
intervals_option = click.option(
    "--no-intervals",
    is_flag=True,
    help="Do not profile the parameters whose symmetric errors mislead.",
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace earlier results.")
aperture_option = click.option(
    "--aperture",
    metavar="ANGLE",
    help="Only the photons within this radius; or 'whole' for the luminosity over 4π d².",
)
solver_option = click.option(
    "--solver",
    metavar="NAME",
    help="characteristics (default), precise, energygrid, wavegrowth, or splitting (the paper's).",
)
output_options = _together(
    click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Folder for the results; by default a new jaxprop-COMMAND folder.",
    ),
    overwrite_option,
)
model_options = _together(
    click.option(
        "--preset", metavar="NAME", help="geminga (default), monogem, or both as geminga,monogem."
    ),
    repeatable(
        "--set",
        "values",
        metavar="NAME=VALUE",
        help="A value or a free parameter's start, such as e_max=2PeV; or a part, such as "
        "history=SpinDown.",
    ),
    repeatable("--fix", metavar="NAME[=VALUE]", help="Hold a parameter."),
    solver_option,
    click.option(
        "--interpolate/--no-interpolate",
        default=None,
        help="Interpolate the flux in energy; by default only where that pays.",
    ),
    float32_option,
)
analysis_options = _together(
    repeatable(
        "--data",
        metavar="NAME_OR_FILE",
        help=f"A file; a source such as '1LHAASO J0634+1741u'; or {', '.join(TABLES | SUMMARIES)}. "
        "By default, ams02-2021.",
    ),
    model_options,
    repeatable("--free", metavar="NAME", help="Free a further parameter."),
    repeatable("--bound", "bounds", metavar="NAME=LOW,HIGH", help="Bound a free parameter."),
    repeatable("--prior", "priors", metavar="NAME=MEAN,SIGMA[,SIGMA_UP]", help="A Gaussian prior."),
    click.option(
        "--min-energy", type=QUANTITY, metavar="GEV", help="Lowest bin edge to fit; 10 by default."
    ),
    click.option("--max-energy", type=QUANTITY, metavar="GEV", help="Highest bin edge to fit."),
    repeatable("--range", "ranges", metavar="DATA=LOW,HIGH", help="One data set's own range, GeV."),
    click.option(
        "--upper-limits",
        metavar="LEVEL",
        help="Fit upper limits, at a level such as 0.95; or 'file' for the one that each states.",
    ),
    *(
        click.option(f"--{flag.name.replace('_', '-')}", metavar=flag.metavar, help=flag.help)
        for kind in keyed_components().values()
        for flag in kind.flags
    ),
    click.option("--background", metavar="FILE", help="A table of secondary positrons."),
    click.option("--background-columns", metavar="A,B,...", help="Such as energy,skip,value."),
    click.option("--background-energy-unit", metavar="UNIT", help="Such as MeV."),
    click.option("--background-flux-unit", metavar="UNIT", help="Such as 'MeV cm-2 s-1 sr-1'."),
    click.option("--background-experiment", metavar="NAME", help="Which of its tables to take."),
    click.option(
        "--quantity", metavar="NAME", help="What --data holds, such as positrons or all-electrons."
    ),
    click.option("--experiment", metavar="NAME", help="Which data set to take from --data."),
    click.option(
        "--columns",
        metavar="A,B,...",
        help="The columns of --data, such as e_low,e_high,value,error.",
    ),
    click.option("--energy-unit", metavar="UNIT", help="Of --data, such as TeV."),
    click.option("--flux-unit", metavar="UNIT", help="Of --data, such as 'GeV-1 m-2 s-1 sr-1'."),
    click.option(
        "--band", metavar="GEV[,GEV]", help="A surface-brightness profile's photon energy or band."
    ),
    click.option(
        "--aperture", metavar="ANGLE", help="Of --data, in degrees or as 10arcmin; or 'whole'."
    ),
    click.option("--psf", metavar="ANGLE", help="The σ of the point-spread function of --data."),
    click.option("--longitude", metavar="LOW,HIGH", help="Of diffuse --data, in degrees."),
    click.option("--latitude", metavar="LOW,HIGH", help="Of diffuse --data, in degrees."),
    click.option("--pulsar", metavar="NAME", help="Whose photons --data holds, in a population."),
    click.option("--covariance", metavar="FILE", help="The covariance matrix of --data."),
    click.option(
        "--correlation-length",
        type=float,
        metavar="DECADES",
        help="Correlate the systematic errors.",
    ),
    click.option("--starts", type=int, help="Descents from different starts; 3 by default."),
    click.option("--max-steps", type=int, help="Steps per descent; 200 by default."),
)
