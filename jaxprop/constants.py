"""Physical constants. Inside the package, lengths are in pc, times in yr and energies in GeV."""

import math

CM_PER_PC = 3.0856775814913673e18
SECONDS_PER_YEAR = 3.15576e7
GEV_PER_ERG = 624.1509074460763
LIGHT_SPEED = 2.99792458e10  # cm/s
LIGHT_SPEED_PC_PER_YEAR = LIGHT_SPEED * SECONDS_PER_YEAR / CM_PER_PC
PC_PER_YEAR_IN_KM_S = CM_PER_PC / SECONDS_PER_YEAR / 1e5
ELECTRON_MASS = 0.51099895e-3  # GeV
PROTON_MASS_IN_MG = 1.67262192e-21
THOMSON_CROSS_SECTION = 6.6524587321e-25  # cm²
BOLTZMANN = 8.617333262e-14  # GeV/K
MOMENT_OF_INERTIA = 1e45  # g cm², of a neutron star
# From pairs per cm³ to positrons per m², s and sr. Half the pairs are positrons.
FLUX_PER_DENSITY = 0.5 * LIGHT_SPEED / (4 * math.pi) * 1e4
SYNCHROTRON_BELOW = 1e-2  # GeV; softer photons are X-rays or radio, and partly synchrotron light
