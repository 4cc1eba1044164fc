"""What output says of a pulsar's spin-down power."""

from collections.abc import Mapping

from jaxprop.model.population import Population, Source


def implied_values(source: Source) -> dict[str, float]:
    """The energy of each pulsar that holds its edot, and the edot of each other continuous one."""
    if isinstance(source, Population):
        models = {f"{name}.": source.member(name) for name in source.names}
    else:
        models = {"": source}
    values = {}
    for prefix, model in models.items():
        if model.holds_edot:
            values[f"{prefix}log10_energy"] = float(model.log10_energy)
        elif model.history.is_continuous:
            values[f"{prefix}log10_edot"] = float(model.implied("log10_edot"))
    return values


def power_note(values: Mapping[str, float], implied: Mapping[str, float]) -> list[str]:
    """One line on a single pulsar's power and energy, or none where neither is implied."""
    both = {**values, **implied}
    if not implied.keys() & {"log10_edot", "log10_energy"}:
        return []
    power = f"edot = {10 ** both['log10_edot']:.3g} erg/s today"
    energy = f"energy = {10 ** both['log10_energy']:.3g} erg released"
    given, follows = (energy, power) if "log10_edot" in implied else (power, energy)
    return [f"Spin-down: {given}, which implies {follows}"]
