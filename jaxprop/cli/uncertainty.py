"""`jaxprop profile` and `jaxprop sample`."""

from functools import partial
from pathlib import Path

import click

from jaxprop.cli import options
from jaxprop.cli.fit import FIT_FILES, NOT_CONVERGED, announce_analysis, run_fit, run_with_fit
from jaxprop.cli.flags import assignments, config_from, values_in
from jaxprop.cli.scan import grid_option, write_map
from jaxprop.cli.setup import output_folder, start_jax
from jaxprop.errors import require_name
from jaxprop.inference import profile as profiles
from jaxprop.inference import sample as sampling
from jaxprop.inference.checkpoints import ChainStore
from jaxprop.inference.profile_result import ONE_SIGMA, write_profiles
from jaxprop.inference.profiler import profiles_in_turn
from jaxprop.inference.samplers import SAMPLERS, require_sampler
from jaxprop.parameters.naming import canonical, normal_key
from jaxprop.runtime.folders import UNFINISHED_CHAINS, prepare_folder
from jaxprop.runtime.storage import csv_text, write_text
from jaxprop.typing import Given

_PROFILE_FILES = ("profiles.json", "profiles.png")
_MAP_FILES = ("map.csv", "map.png")
_SAMPLE_FILES = ("chains.nc", "summary.csv", "corner.png", "posterior.png")


@click.command()
@options.config_argument
@options.repeatable(
    "--parameter", "-p", metavar="NAME", help="Profile this one; by default all free."
)
@grid_option
@click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="The intervals' confidence level; 0.683 by default.",
)
@options.output_options
@options.analysis_options
def profile(config: Path | None, out: Path | None, overwrite: bool, **flags: Given) -> int:
    """Fit, then give profile-likelihood intervals; with two --grid axes, also contours."""
    folder = output_folder(out, "profile", FIT_FILES + _PROFILE_FILES + _MAP_FILES, overwrite)
    start_jax(flags["float32"])
    from jaxprop.plots.parameter_space import plot_profile_likelihoods
    from jaxprop.plots.style import save

    loaded, grid = config_from(config, flags), values_in(assignments("--grid", flags["grid"]))
    analysis = announce_analysis(loaded)
    names = [normal_key(name) for name in flags["parameter"]] or list(analysis.free)
    for name in names:
        require_name("free parameter", canonical(name), analysis.free)
    if grid:
        profiles.checked_grid(analysis, grid)
    result = run_fit(loaded, analysis, folder, overwrite)
    level, wanted = flags["level"] or ONE_SIGMA, list(dict.fromkeys(map(canonical, names)))
    make = partial(profiles.profile, result, level=level, progress=True)

    def write_all(new: Path) -> None:
        if found := profiles_in_turn(result, lambda: wanted, make):
            result.keep(found if level == ONE_SIGMA else ())
            click.echo("\n".join(map(str, found)))
            write_profiles(found, new / "profiles.json")
            save(plot_profile_likelihoods(found, result), new / "profiles.png")

    with run_with_fit(result, folder, overwrite) as new:
        fitted = result.chi2
        write_all(new)
        if grid:
            profiled = result.chi2
            write_map(profiles.profile_map(result, grid, progress=True), new, "map")
            if result.chi2 != profiled:
                write_all(new)
        if result.chi2 != fitted:
            click.echo(f"\n{result}\n")
    click.echo(f"Wrote the fit and its profiles to {folder}")
    return 0 if result.converged else NOT_CONVERGED


@click.command()
@options.config_argument
@click.option(
    "--chains",
    type=click.IntRange(2, 64),
    default=4,
    show_default=True,
    help="They run in parallel.",
)
@click.option("--draws", type=click.IntRange(10), default=500, show_default=True, help="Per chain.")
@click.option(
    "--warmup", type=click.IntRange(20), default=200, show_default=True, help="Per chain."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the random numbers."
)
@click.option(
    "--sampler",
    type=click.Choice(SAMPLERS, case_sensitive=False),
    help="By default tempering for a slow model, such as a halo, or for limits alone; else NUTS.",
)
@options.output_options
@options.analysis_options
def sample(config: Path | None, out: Path | None, overwrite: bool, **flags: Given) -> int:
    """Fit, then sample the posterior. Needs the 'sample' extra.

    To resume a stopped run, repeat the command with its folder as --out.
    """
    unfinished = out is not None and (out / UNFINISHED_CHAINS).is_dir()
    folder = output_folder(
        out, "sample", () if unfinished else FIT_FILES + _SAMPLE_FILES, overwrite
    )
    start_jax(flags["float32"])
    settings = sampling.checked_settings(*(flags[k] for k in ("chains", "draws", "warmup", "seed")))
    loaded = config_from(config, flags)
    analysis = announce_analysis(loaded)
    require_sampler(flags["sampler"], analysis.likelihood)
    result = run_fit(loaded, analysis, folder, overwrite)
    from jaxprop.plots.parameter_space import plot_corner
    from jaxprop.plots.spectra import plot_fit
    from jaxprop.plots.style import save

    store = ChainStore(folder, result, settings | {"sampler": flags["sampler"]}, overwrite)
    overwrite = overwrite or bool(store.stored)
    prepare_folder(folder, FIT_FILES + _SAMPLE_FILES, overwrite)
    store.open()
    # The draws stay in the store until the figures are made too.
    with run_with_fit(result, folder, overwrite, obsolete=[UNFINISHED_CHAINS]) as new:
        click.echo(f"Sampling into {folder}; the same command with --out {folder} resumes it.")
        posterior = sampling.draw_posterior(result, settings, store, True, flags["sampler"])
        click.echo(f"\n{posterior}\n")
        posterior.save(new / sampling.CHAINS_FILE)
        write_text(new / "summary.csv", csv_text(posterior.summary_columns()))
        save(plot_corner(posterior), new / "corner.png")
        save(plot_fit(posterior), new / "posterior.png")
    click.echo(f"Wrote the fit and {', '.join(_SAMPLE_FILES)} to {folder}")
    return 0 if posterior.converged else NOT_CONVERGED
