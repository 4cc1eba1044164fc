"""Two-zone diffusion and cooling of electrons and positrons around pulsars, in JAX.

docs/reference.md lists the public names: those below and in `jaxprop.parts`. All else is internal.
"""

from importlib import import_module as _import_module

__version__ = "0.2.0"

# Names load on first use, so that the command line can start without importing JAX.
# __init__.pyi repeats them for type checkers and editors.
_EXPORTS = {
    "errors": ["InputError"],
    "model.model": ["Model"],
    "model.presets": ["preset"],
    "model.population": ["Population"],
    "model.diffusion": ["TwoZone", "OneZone", "MultiZone"],
    "model.continuous_diffusion": ["SmoothTransition", "CustomDiffusion"],
    "model.transport.anisotropic": ["Anisotropic"],
    "model.transport.superdiffusion": ["Superdiffusion"],
    "model.transport.ballistic": ["QuasiBallistic"],
    "model.galaxy": ["Unbounded", "Slab"],
    "model.history": ["Burst", "SpinDown"],
    "model.spectrum": ["PowerLaw", "ExponentialCutoff", "BrokenPowerLaw"],
    "model.losses": ["SchlickeiserRuppel", "KleinNishina"],
    "model.motion": ["AtRest", "Moving"],
    "solvers.characteristics.solver": ["Characteristics"],
    "solvers.splitting": ["OperatorSplitting"],
    "observables.pairs": ["positron_flux", "density"],
    "observables.dipole": ["anisotropy", "dipole"],
    "observables.gamma": ["gamma_flux", "surface_brightness", "diffusion_angle"],
    "observables.synchrotron": ["synchrotron_flux", "synchrotron_brightness"],
    "observables.for_gammapy": ["gammapy_model"],
    "observables.template": ["write_template"],
    "data.measurement": ["Measurement"],
    "data.summary": ["HaloSummary"],
    "data.tables.read": ["read_data"],
    "data.catalogues.catalogue": ["read_catalogue"],
    "likelihood.analysis": ["Analysis"],
    "config.config": ["read_config"],
    "inference.fitting.fit": ["fit"],
    "inference.fitting.result": ["load_result"],
    "inference.profiles.intervals": ["profile"],
    "inference.profiles.maps": ["profile_map"],
    "inference.scanning.scan": ["scan"],
    "inference.scanning.files": ["load_scan"],
    "inference.sampling.sample": ["sample"],
    "inference.comparing": ["compare"],
    "inference.simulation": ["simulate"],
    "plots.fits": ["plot_fit"],
    "plots.maps": ["plot_map"],
    "plots.sky": ["plot_sky"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = list(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxprop' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(f"jaxprop.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
