"""The components of the flux at Earth: pulsars, backgrounds and the rest of the Galaxy."""
